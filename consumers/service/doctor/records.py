"""What a sample of a topic shows: its format, routers, sampling, clocks and flush period."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from consumers.core.errors import printable
from consumers.core.messages.routers import Router
from consumers.core.units import HOUR, MINUTE, SECOND, Duration, counted, now_ms
from consumers.events.format import RecordFormat
from consumers.events.windows.decoding import Decoded, Decoding
from consumers.events.windows.monitor import PaneMonitor
from consumers.flows.format import Flows
from consumers.flows.routers.reports import roughly, title
from consumers.flows.routers.view import RouterView
from consumers.runtime.plan import Stream
from consumers.service.doctor.findings import Finding
from consumers.service.doctor.sample import STEP_MS, TopicSample
from sketches.extension import Array

_LISTED_ROUTERS = 20
_CLOCK_NOISE_S = 5
_STALE_MS = 10 * MINUTE
_LONGEST_GRACE_MS = 15 * MINUTE
_FOR_ATTACKS = ("packets", "proto", "src_port", "dst_port", "tcp_flags")
_ADVISED_FORMAT = re.compile(r'set the stream\'s (format = "[\w-]+")$')


def check_sample(stream: Stream, sample: TopicSample) -> Iterator[Finding]:
    if not sample.runs:
        yield Finding(
            "warning", f"{stream.topic} has no messages to read. Is its producer running?"
        )
        return
    yield from _arrivals(stream, sample)
    source = stream.format
    if not isinstance(source, RecordFormat):
        return
    recognised: list[str] = []
    source.on_recognised = recognised.append
    monitors = cast(Sequence[PaneMonitor], stream.monitors)
    fields = [name for monitor in monitors for name in monitor.fields()]
    observer = source.observer([name for monitor in monitors for name in monitor.needed_fields()])
    extra = ["bytes", "duration_ms"] if isinstance(source, Flows) else []
    decoding = Decoding(source, fields, [*extra, *observer.extra_fields(extra)])
    runs = [decoding(messages, 0) for messages in sample.runs]
    yield from _readability(recognised[0] if recognised else stream.config.format, runs)
    pairs = [(m, run.batch) for m, run in zip(sample.runs, runs, strict=True) if len(run.batch)]
    if not pairs:
        return
    for messages, batch in pairs:
        observer.note(messages, batch, now_ms())
    warnings = *source.warnings(), *observer.missing_fields()
    yield from (Finding("warning", text) for text in warnings)
    yield from _timing(source, [(b.time_ms, m.timestamps_ms[b.message]) for m, b in pairs])
    if not (isinstance(source, Flows) and isinstance(observer, RouterView)):
        return
    durations = np.concatenate([batch.columns["duration_ms"].low for _, batch in pairs])
    yield from _flushing(flush_period_ms(sample.arrivals), durations)
    yield from _routers(observer.listing(now_ms()).routers)
    if any(monitor.config.kind == "attacks" for monitor in stream.monitors):
        messages, batch = pairs[0]
        few = messages.take(np.unique(batch.message[:: len(batch) // 200 + 1]))
        if absent := sorted(source.absent_fields(few, _FOR_ATTACKS)):
            yield Finding("warning", f"no {', '.join(absent)}: some attacks cannot be told apart")
        if not source.context.networks:
            table = '# [[networks]]\n# name = "ours"\n# prefixes = ["192.0.2.0/24"]'
            text = "no [[networks]] say which addresses are yours, so flows have no direction"
            yield Finding("warning", text, table=table)


def flush_period_ms(arrivals: Array) -> int | None:
    """The time between bursts, if messages come in at least three regular ones."""
    busy = np.flatnonzero(arrivals)
    gaps = np.diff(busy[np.diff(busy, append=2**31) > 1]) * STEP_MS
    if len(gaps) < 2:
        return None
    usual = float(np.median(gaps))
    is_regular = np.mean(abs(gaps - usual) <= max(STEP_MS, usual / 10)) >= 0.8
    return round(usual / STEP_MS) * STEP_MS if is_regular else None


def _arrivals(stream: Stream, sample: TopicSample) -> Iterator[Finding]:
    text = f"{stream.topic} holds {counted(sample.held, 'message')}"
    age_ms = now_ms() - sample.newest_ms
    if sample.newest_ms and age_ms > _STALE_MS:
        yield Finding("warning", f"{text}, but none from the last {roughly(age_ms)}")
        return
    if len(sample.arrivals) > 1:
        span_s = (len(sample.arrivals) * STEP_MS + max(age_ms, 0)) / SECOND
        rate = sample.arrivals.sum() / span_s
        text += (
            f", and gets {rate:,.0f} a second"
            if rate >= 2
            else f", and gets {rate * 60:.1f} a minute"
        )
    yield Finding("ok", text)
    if sample.older and sample.newest_ms and stream.config.start_age_ms is None:
        text = f"a first run begins with {counted(sample.older, 'message')} over an hour old"
        yield Finding("ok", text, '# start = "15m"  # to skip them')


def _readability(name: str, runs: Sequence[Decoded]) -> Iterator[Finding]:
    records = sum(len(run.batch) for run in runs)
    reasons = Counter(reject.reason for run in runs for reject in run.rejects)
    if records:
        yield Finding("ok", f"the format is {name}: {counted(records, 'record')} sampled")
    elif not reasons:
        yield Finding("warning", "no sampled message has a record that the stream takes")
    for reason, _ in reasons.most_common(1):
        advised = None if records else _ADVISED_FORMAT.search(reason)
        text = (
            f"{reasons.total():,} sampled records cannot be read, as in: {printable(reason, 500)}"
        )
        yield Finding("warning" if records else "problem", text, advised[1] if advised else "")


def _timing(source: RecordFormat, runs: Sequence[tuple[Array, Array]]) -> Iterator[Finding]:
    """`runs` has each partition's record dates, and Kafka's timestamps for them."""
    stamped = [(dates, np.where(stamps > 0, stamps, now_ms())) for dates, stamps in runs]
    leads_ms = np.concatenate([dates - stamps for dates, stamps in stamped])
    refused = np.count_nonzero(leads_ms > source.stream.max_future)
    lead_ms = int(np.median(leads_ms))
    zone_ms = round(lead_ms / (HOUR / 2)) * HOUR // 2
    if 0 < abs(zone_ms) <= 14 * HOUR and abs(lead_ms - zone_ms) < 6 * MINUTE:
        way = "ahead of" if zone_ms > 0 else "behind"
        yield Finding(
            "problem" if refused == len(leads_ms) else "warning",
            f"dates are {roughly(abs(zone_ms))} {way} Kafka's clock, as if in another time zone",
            '# timezone = "Europe/Prague"  # that of the collector',
        )
    elif refused:
        text = f"{refused:,} sampled records are dated too far in the future, and would be skipped"
        yield Finding("problem" if refused == len(leads_ms) else "warning", text)
    # Dates that are ahead of Kafka's do not move time.
    kept = (dates[dates <= stamps + 2 * SECOND] for dates, stamps in stamped)
    delays_ms = np.concatenate([np.maximum.accumulate(dates) - dates for dates in kept])
    worst_ms = int(np.quantile(delays_ms, 0.99)) if len(delays_ms) else 0
    grace = Duration(source.grace_ms)
    if worst_ms > source.grace_ms:
        text = f"records are up to {roughly(worst_ms)} out of order, but the grace is {grace}"
        wanted_ms = -(-worst_ms * 5 // 4 // (10 * SECOND)) * 10 * SECOND
        line = f'grace = "{Duration(wanted_ms)}"' * (wanted_ms <= _LONGEST_GRACE_MS)
        yield Finding("warning", f"{text}, so some would be late", line)
    elif len(delays_ms):
        yield Finding("ok", f"records are in order to within the grace of {grace}")


def _flushing(period_ms: int | None, durations: Array) -> Iterator[Finding]:
    if period_ms:
        text = f"the collector flushes every {Duration(period_ms)}"
        # Sums with no times of their own all get the length that the stream assumes.
        assumed_ms = int(durations[0]) if (durations == durations[0]).all() else 0
        if assumed_ms and abs(assumed_ms - period_ms) > period_ms / 10:
            text += f", but rates assume {Duration(assumed_ms)}"
            yield Finding("warning", text, f'flush = "{Duration(period_ms)}"')
        else:
            yield Finding("ok", text)
    longest_ms = int(np.quantile(durations, 0.99, method="higher"))
    if longest_ms > 6 * MINUTE:
        yield Finding(
            "warning",
            f"flows last up to {roughly(longest_ms)}, and are seen only when they end. Lower the "
            "routers' active timeout to 60 s",
        )
    elif longest_ms >= SECOND:
        yield Finding("ok", f"a record covers up to {roughly(longest_ms)} of traffic")


def _routers(routers: Sequence[Router]) -> Iterator[Finding]:
    total = sum(router.flows for router in routers)
    troubled_first = sorted(routers, key=lambda router: (not router.warnings, -router.flows))
    for router in troubled_first[:_LISTED_ROUTERS]:
        facts = [f"{router.flows / total:.0%} of flows"]
        if router.sampling_rate > 1 or router.stated_sampling_rate:
            is_own = router.sampling_rate == router.stated_sampling_rate
            facts.append(f"samples 1 in {router.sampling_rate:,}" + " by the config" * (not is_own))
        if (offset_s := router.clock_offset_seconds) is not None:
            way = "ahead" if offset_s > 0 else "behind"
            is_off = abs(offset_s) >= _CLOCK_NOISE_S
            facts.append(f"dates {roughly(abs(offset_s) * SECOND)} {way}" if is_off else "on time")
        yield Finding("ok", f"{title(router)}: {', '.join(facts)}")
        yield from (Finding("warning", f"{title(router)}: {w.text}") for w in router.warnings)
    if len(routers) > _LISTED_ROUTERS:
        yield Finding("ok", f"and {counted(len(routers) - _LISTED_ROUTERS, 'more router')}")
    if unrated := [r for r in routers if any(w.problem == "no_sampling_rate" for w in r.warnings)]:
        pairs = ", ".join(f'"{router.address}" = 1000' for router in unrated[:_LISTED_ROUTERS])
        yield Finding("ok", "", f"# default_sampling_rate = {{ {pairs} }}  # with the true rates")
