"""How large a flood is: its rates, how many sources it has, and where they are."""

from collections.abc import Callable, Sequence

import numpy as np

from consumers.core.messages.attacks import Share
from consumers.core.units import MINUTE, SECOND
from consumers.flows.attacks.history import LONGEST_MS, PANE_MS
from consumers.flows.attacks.rows import address, address_keys, join, scramble, weights
from consumers.flows.attacks.sample import TAG_BITS, Pane, tags_of
from consumers.flows.attacks.shapes import SYN, UDP
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic, as_sampled
from consumers.flows.inventory.context import FlowContext
from sketches.extension import Array

_SHOWN = 3
_ENOUGH_HASHES = 24
_USUAL_TIMEOUT_MS = MINUTE
_UNDATED_SHARE = 0.25  # With less of a flood in such records, its rate is near enough.
_SAME_PATH_SHARE = 0.2
_EDGE_SHARE = 0.01  # So many of the first packets may be ordinary ones that look alike.


def rate_weights(rows: Array, stream_times_ms: Array) -> Array:
    """What turns each row's counters into its part of the rate in the flood's fastest 10 seconds.

    Each record is put back over the time that it covers. Spread forwards, a flow's last record
    would overlap the one before it, and double the peak.
    """
    ends, lengths = (
        (rows["time_ms"] - rows["idle_ms"]).astype(float),
        rows["duration_ms"].astype(float),
    )
    # Records of single packets cover the time since the collector last sent any.
    instants = np.unique(stream_times_ms)
    tick_ms = float(np.median(np.diff(instants))) if len(instants) > 1 else PANE_MS
    lengths = np.maximum(lengths, np.clip(tick_ms, 1, PANE_MS))
    starts, amounts = ends - lengths, weights(rows) * rows["scale"]
    volume = Traffic.volume(rows)
    # Without the first and last few, which may be ordinary flows long before or after.
    span_ms = volume.quantile(ends, 0.98) - volume.quantile(starts, 0.02)
    width_ms = float(np.clip(span_ms, SECOND, PANE_MS))
    step_ms = max(width_ms / 4, (ends.max() - starts.min()) / 64)
    edges = np.arange(ends.max(), starts.min(), -step_ms)[:, None]
    inside = np.maximum(np.minimum(ends, edges) - np.maximum(starts, edges - width_ms), 0) / lengths
    found: Array = inside[(inside * amounts).sum(axis=1).argmax()] * rows["scale"]
    return found * SECOND / width_ms


def dated(rows: Array, earlier: Callable[[], Array]) -> tuple[Array, bool]:
    """Records of many packets and no duration get the time between their flow's records.

    Also says whether such records matter. `earlier` gives the victim's rows of the last minutes.
    """
    is_undated = (as_sampled(rows)["seen"] > 1) & (rows["duration_ms"] == 0)
    if Traffic.volume(rows).share(is_undated) < _UNDATED_SHARE:
        return rows, False
    known = Traffic.volume(earlier())
    known = known.where(np.isin(known.conversations, Traffic.volume(rows).conversations))
    both = Traffic.volume(join([rows, known.rows]))
    flows = scramble(both.conversations) + address_keys(both.rows, "router")
    ends_ms = (both["time_ms"] - both["idle_ms"]).astype(np.uint64)
    records, which = np.unique([flows, ends_ms], return_inverse=True, axis=1)
    gaps_ms = np.append(0, np.diff(records[1]) * (np.diff(records[0]) == 0))
    # A flow's first record is as long as most others. The first gaps to show are the short ones.
    is_first = gaps_ms == 0
    are_known = np.mean(is_first) <= 1 - _UNDATED_SHARE
    gaps_ms[is_first] = np.median(gaps_ms[~is_first]) if are_known else _USUAL_TIMEOUT_MS
    rows = rows.copy()
    rows["duration_ms"][is_undated] = gaps_ms[which.ravel()[: len(rows)]][is_undated]
    return rows, True


def span(flood: Traffic, stray: float) -> tuple[int, int, int]:
    """When its first flows began, when its last ones ended, and when those were exported."""
    ends_ms = flood["time_ms"] - flood["idle_ms"]
    starts_ms = ends_ms - np.minimum(flood["duration_ms"], LONGEST_MS).astype(np.int64)
    edge = min(stray + _EDGE_SHARE, 0.5)
    times = (
        flood.quantile(starts_ms, edge),
        *(flood.quantile(ms, 1 - edge / 4) for ms in (ends_ms, flood["time_ms"])),
    )
    return int(times[0]), int(times[1]), int(times[2])


def relative_error(flood: Traffic) -> float:
    """Two standard errors of its rate, taking every sampled flow for a draw of chance."""
    return min(2 * float(np.sqrt(flood.loads @ flood.loads) / (flood.load or 1)), 1)


def counted_once(flood: Traffic) -> float:
    """The least share of it that is real, if several routers may export the same packets."""
    routers = address_keys(flood.rows, "router")
    _, shares = flood.shares(routers)
    sources = len(np.unique(flood.sources))
    repeats, shared = (
        len(flood) - sources,
        len(np.unique(scramble(flood.sources) + routers)) - sources,
    )
    # Where sources repeat, but hardly ever at another router, each router has its own.
    is_apart = repeats >= Limits.least_samples and shared < repeats * _SAME_PATH_SHARE
    return 1 if is_apart or shares[0] > 1 - _SAME_PATH_SHARE else float(shares[0])


def count_sources(flood: Traffic, panes: Sequence[Pane]) -> int:
    """From how often sampled sources repeat, or from the least hashes of a host's sources."""
    if not (flood["src_low"].any() or flood["src_high"].any()):  # The collector keeps none.
        return 0
    seen = np.maximum(as_sampled(flood.rows)["seen"], 1)
    # How often each source was drawn, by the router and then by the sample.
    draws = np.where(flood["scale"] > 1, 1, seen)
    counts = np.bincount(np.unique(flood.sources, return_inverse=True)[1], draws)
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    stands_for = flood["scale"] @ np.where(seen == 1, np.maximum(flood["packets"], 1), 1)
    drawn = len(flood) / max(float(stands_for), len(flood))
    # Chao's estimate of those not seen, for a sample drawn without replacement.
    unseen = once**2 / (2 * (twice + 1) + once * drawn / (1 - drawn)) if drawn < 1 else 0
    return round(max(len(counts) + unseen, _hashed_sources(flood, panes)))


def _hashed_sources(flood: Traffic, panes: Sequence[Pane]) -> float:
    """Hashes are kept for each host and shape, so they count a flood that has those to itself."""
    tags, shape = np.unique(tags_of(flood.rows)), int(flood["shape"][0])
    if len(tags) > 1 or not panes or shape < SYN or shape == UDP:
        return 0
    first = shape << 56
    limit = min(first + 2**56 - 1, *(int(pane.source_limits[shape]) for pane in panes))
    hashes = np.concatenate([pane.sources for pane in panes])
    hashes = hashes[(hashes >= np.uint64(first)) & (hashes < np.uint64(limit))]
    found = len(np.unique(hashes[hashes % np.uint64(1 << TAG_BITS) == tags[0]]))
    return found * 2**56 / (limit - first) if found >= _ENOUGH_HASHES else 0


def source_networks(flood: Traffic, context: FlowContext) -> list[Share]:
    return [
        Share(" ".join(filter(None, (f"AS{number}", context.as_name(number)))), share)
        for row, share in _largest(flood, flood["src_as"], flood["src_as"] > 0)
        for number in [int(row["src_as"])]
    ]


def interfaces(flood: Traffic, context: FlowContext) -> list[Share]:
    found = []
    keys = scramble(address_keys(flood.rows, "router")) + flood["in_if"]
    for row, share in _largest(flood, keys, flood["in_if"] > 0):
        router, index = address(row["router_high"], row["router_low"]), int(row["in_if"])
        named = context.interface(router, index)
        place = context.router_name(router) or (str(router) if int(router) else "")
        found.append(
            Share(f"{place} {named.name if named else f'interface {index}'}".strip(), share)
        )
    return found


def _largest(flood: Traffic, keys: Array, known: Array) -> list[tuple[np.void, float]]:
    """A row of each of the main keys, and the key's share of the packets."""
    amounts = flood["packets"] * flood.per_second if flood.pps else flood.loads
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    shares = np.bincount(which, amounts * known) / amounts.sum()
    main = np.argsort(-shares, kind="stable")[:_SHOWN]
    return [
        (flood.rows[first[at]], round(float(shares[at]), 2)) for at in main if shares[at] >= 0.02
    ]
