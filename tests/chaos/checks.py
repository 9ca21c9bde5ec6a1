"""What a fault run watches, and how each monitor's output is held to the exact answer.

To watch more, add to CHECKS anything that has a `config` and a `judge(evidence)`, which yields a
verdict and a description for each thing that it judged.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

import numpy as np

from consumers.demo.traffic import VICTIM, GeneratedFlows, address
from tests.chaos.router import MAY, MUST, Ledger, select

EXACT, FLAGGED, IN_RANGE = "exact", "flagged", "within unconfirmed writes"
GAP, ALERT = "missing beside a flag", "alerts in order"
WRONG, MISSING, CHANGED = "wrong and unflagged", "missing in silence", "repeated otherwise"
VERDICTS = (EXACT, FLAGGED, GAP, IN_RANGE, ALERT, WRONG, MISSING, CHANGED)
FAILURES = (WRONG, MISSING, CHANGED)
STEP_MS, _SETTLE_S = 2000, 30
MINUTE_MS, DAY_MS = 60_000, 86_400_000


@dataclass
class Evidence:
    ledger: Ledger
    end_ms: int  # Every window that ends by then has been closed.
    results: list  # The final results, with repeats.
    alerts: list
    api: Callable  # From a path under /api/v1/ to the answer.
    past: GeneratedFlows  # Those of earlier days, which were written before the run.
    lost_ms: tuple = ()  # When the partials topic was deleted.


def iso(time_ms):
    return f"{datetime.fromtimestamp(time_ms / 1000, UTC):%Y-%m-%dT%H:%M:%SZ}"


def ms(text):
    return round(datetime.fromisoformat(text).timestamp() * 1000)


@dataclass
class Windows:
    """`holds(result, flows, earlier)` judges the estimates; `earlier` is None if it is unsure."""

    name: str
    table: str
    holds: Callable
    window_ms: int = 2 * STEP_MS

    @property
    def config(self):
        times = f'window = "{self.window_ms}ms"\nstep = "{STEP_MS}ms"'
        return f'[[monitors]]\nname = "{self.name}"\n{self.table}\n{times}\n'

    def judge(self, evidence):
        found = defaultdict(list)
        for result in evidence.results:
            if result["monitor"] == self.name:
                found[ms(result["window_start"])].append(result)
        first = int(evidence.ledger.flows.time_ms[0]) // STEP_MS * STEP_MS + STEP_MS
        for start in range(first - self.window_ms, evidence.end_ms - self.window_ms + 1, STEP_MS):
            flows, unsure = evidence.ledger.between(start, start + self.window_ms)
            about = f"{self.name} at {iso(start)}, of {len(flows)} flows and {unsure} unconfirmed"
            if results := found.get(start):
                earlier, doubt = evidence.ledger.between(start - self.window_ms, start)
                judge = partial(self._verdict, flows, unsure, None if doubt else earlier)
                # A worker that died after publishing cannot repeat what has been deleted since.
                is_lost = any(0 < lost - start < MINUTE_MS for lost in evidence.lost_ms)
                others = [other for other in results if other != results[0]]
                is_excused = is_lost and all(judge(other) == FLAGGED for other in others)
                verdict = CHANGED if others and not is_excused else judge(results[0])
                shown = [{k: r.get(k) for k in ("records", "total", "incomplete")} for r in results]
                yield verdict, f"{about}: {shown}"
            elif len(flows):
                before = max((other for other in found if other < start), default=None)
                after = min((other for other in found if other > start), default=None)
                beside = [found[other][0] for other in (before, after) if other is not None]
                yield GAP if any(r.get("incomplete") for r in beside) else MISSING, about

    def _verdict(self, flows, unsure, earlier, result):
        if result["records"] > len(flows) + unsure:
            return WRONG  # A flag says that records are missing. It does not excuse extra ones.
        if result.get("incomplete"):
            return FLAGGED
        if unsure:
            return IN_RANGE if result["records"] >= len(flows) else WRONG
        total = flows.size.sum() if "weight" in self.table else len(flows)
        exact = (result["records"], result["total"]) == (len(flows), total)
        return EXACT if exact and self.holds(result, flows, earlier) else WRONG


class Alerts:
    """Repeats are alike, and each key fires and resolves in turn."""

    config = '[[alerts]]\nname = "large"\nmonitor = "top"\nshare_above = 0.07\nclear_below = 0.07\n'

    def judge(self, evidence):
        seen, states = {}, {}
        for alert in (alert for alert in evidence.alerts if alert["alert"] == "large"):
            key = alert["alert"], str(alert["key"])
            identity = *key, alert["since"], alert["state"]
            if identity not in seen:
                in_turn = alert["state"] != states.get(key, "resolved")
                yield ALERT if in_turn else WRONG, f"the alert {alert}"
                seen[identity], states[key] = alert, alert["state"]
            elif seen[identity] != alert:
                yield CHANGED, f"the alert {seen[identity]} became {alert}"
        if not seen:
            yield MISSING, "no alert fired"


class Attacks:
    """Repeats are alike, and each incident's messages come in turn, up to one that resolves it.

    If there was a flood and nothing was lost, its victim is named.
    """

    config = '[[monitors]]\nname = "attacks"\nkind = "attacks"\nquiet_for = "10s"\n'

    def judge(self, evidence):
        incidents = defaultdict(dict)
        for alert in (alert for alert in evidence.alerts if alert["alert"] == "attack"):
            seen, revision = incidents[str(alert["key"]), alert["since"]], alert["revision"]
            if revision not in seen:
                is_over = any(earlier["state"] == "resolved" for earlier in seen.values())
                yield WRONG if is_over or revision != len(seen) else ALERT, f"the attack {alert}"
                seen[revision] = alert
            elif seen[revision] != alert:
                yield CHANGED, f"the attack {seen[revision]} became {alert}"
        victim, flows = str({"victim": address(int(VICTIM[0]))}), evidence.ledger.flows
        is_flooded = ((flows.dst == VICTIM) & (evidence.ledger.fates == MUST)).sum() >= 16_000
        is_whole = not any(result.get("incomplete") for result in evidence.results)
        if is_flooded and is_whole and victim not in (key for key, _ in incidents):
            yield MISSING, "the flood raised no attack alert"


class Explorer:
    """Each minute's totals are exact, and so are those of the days that were rolled up."""

    # Small enough that every minute is thinned. With no durations, each flow counts at its date.
    config = (
        '[[monitors]]\nname = "explorer"\nkind = "explorer"\nsize = 64\n'
        'fields = ["src_addr", "dst_addr", "src_port", "dst_port", "proto", "sampler_address"]\n'
    )

    def judge(self, evidence):
        past, times = evidence.past, evidence.ledger.flows.time_ms
        first = int(times[0]) // MINUTE_MS * MINUTE_MS
        for day in np.unique(past.time_ms // DAY_MS * DAY_MS).tolist():
            flows = select(past, past.time_ms // DAY_MS * DAY_MS == day)
            yield self._verdict(evidence, day, min(day + DAY_MS, first), flows, 0)
        for start in range(first, int(times[-1]) + 1, MINUTE_MS):
            span = start, start + MINUTE_MS
            yield self._verdict(evidence, *span, *evidence.ledger.between(*span))

    def questions(self, evidence):
        """Whose answers must be those of a calm run, to the last sampled row."""
        times = evidence.ledger.flows.time_ms
        starts = int(evidence.past.time_ms[0]), int(times[0])
        asked = (
            "by=src_addr/24,dst_port&top=50&step=auto&rows=200",
            "measure=packets&where=dst_port+in+(53,443)&by=dst_addr",
        )
        return [f"query?start={s}&end={times[-1] + 1}&{text}" for s in starts for text in asked]

    def _verdict(self, evidence, start, end, flows, unsure):
        # The last flows may still be on their way to merge.
        for _ in range(_SETTLE_S):
            counted, summed = (
                evidence.api(f"query?start={start}&end={end}&measure={measure}")
                for measure in ("flows", "bytes")
            )
            records, size = counted["total"]["estimate"], summed["total"]["estimate"]
            flagged = counted.get("incomplete")
            if flagged or (records >= len(flows) and size >= flows.size.sum()):
                break
            time.sleep(1)
        about = (
            f"explorer at {iso(start)}, of {len(flows)} flows and {unsure} unconfirmed: {records}"
        )
        if records > len(flows) + unsure:
            return WRONG, about
        if flagged:
            return FLAGGED, about
        if unsure:
            return IN_RANGE if records >= len(flows) else WRONG, about
        return EXACT if (records, size) == (len(flows), flows.size.sum()) else WRONG, about


class Usage:
    """Each link's bytes are exact, unless some of its time is said not to be whole."""

    config = '[[monitors]]\nname = "usage"\nkind = "usage"\n'

    def judge(self, evidence):
        ledger, past = evidence.ledger, evidence.past
        must, may = (select(ledger.flows, ledger.fates == fate) for fate in (MUST, MAY))
        sure, unsure = _link_bytes(past) + _link_bytes(must), _link_bytes(may)
        start, end = past.time_ms[0] - DAY_MS, ledger.flows.time_ms[-1] + DAY_MS
        for _ in range(_SETTLE_S):  # The last flows may still be on their way to merge.
            items = evidence.api(f"usage?by=link&start={start}&end={end}")["items"]
            found = Counter({tuple(item["key"].values()): item["in"]["bytes"] for item in items})
            if sure <= found:
                break
            time.sleep(1)
        is_flagged = any(result.get("incomplete") for result in evidence.results)
        about = f"usage, for {dict(sure)} and {dict(unsure)} unconfirmed: {dict(found)}"
        if not found <= sure + unsure:
            yield WRONG, about
        elif sure <= found:
            yield IN_RANGE if unsure else EXACT, about
        else:
            yield FLAGGED if is_flagged and all(i["coverage"] < 1 for i in items) else WRONG, about


def _link_bytes(flows):
    sums = np.bincount(flows.src % 6, flows.size, 6).astype(int).tolist()
    return +Counter({(f"192.0.2.{1 + n % 2}", str(1 + n % 3)): sums[n] for n in range(6)})


def _sizes(flows):
    sources, which = np.unique(flows.src, return_inverse=True)
    sums = np.bincount(which, flows.size).tolist()
    return Counter(dict(zip(map(address, sources.tolist()), sums, strict=True)))


def _top_holds(result, flows, _):
    sizes, items = _sizes(flows), result["items"]
    largest = items[0]["upper"] if items else 0
    return largest >= max(sizes.values(), default=0) - result["max_error"] and all(
        item["lower"] <= sizes[item["key"]["src_addr"]] <= item["upper"] for item in items
    )


def _changes_hold(result, flows, earlier):
    if earlier is None:
        return True
    now, before = _sizes(flows), _sizes(earlier)
    sources = ((item, item["key"]["src_addr"]) for item in result["items"])
    return all(item["lower"] <= now[key] - before[key] <= item["upper"] for item, key in sources)


def _is_near(result, truth):
    """Within twice the width of the 95% interval, since thousands of them are judged."""
    return abs(result["estimate"] - truth) <= 2 * (result["upper"] - result["lower"])


def _distinct_holds(result, flows, _):
    return _is_near(result, len(np.unique(flows.src)))


def _f2_holds(result, flows, _):
    return _is_near(result, sum(size**2 for size in _sizes(flows).values()))


_SOURCES = 'key = ["src_addr"]'
_BYTES = f'{_SOURCES}\nweight = "bytes"'
EXPLORER = Explorer()
CHECKS = [
    Windows("top", f'kind = "heavy_hitters"\n{_BYTES}', _top_holds),
    Windows("distinct", f'kind = "distinct"\n{_SOURCES}', _distinct_holds),
    Windows("f2", f'kind = "f2"\n{_BYTES}', _f2_holds),
    Windows("changes", f'kind = "changes"\n{_BYTES}', _changes_hold, STEP_MS),
    EXPLORER,
    Attacks(),
    Usage(),
    Alerts(),
]
