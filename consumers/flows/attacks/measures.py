"""How large a flood is: its rates, how many sources it has, and where they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from consumers.core.messages.attacks import Share
from consumers.core.units import SECOND
from consumers.flows.attacks.evidence import Flood, Target
from consumers.flows.attacks.history import PANE_MS
from consumers.flows.attacks.rows import address, address_keys, scramble, take, weights
from consumers.flows.attacks.sample import TAG_BITS, Pane, tags_of
from consumers.flows.attacks.shapes import UDP
from consumers.flows.attacks.traffic import Traffic, vectors_of
from consumers.flows.inventory.context import FlowContext
from sketches.extension import Array

_SHOWN = 3
_ENOUGH_HASHES = 24


def rate_weights(rows: Array, stream_times_ms: Array) -> Array:
    """What turns each row's counters into its part of the rate in the flood's fastest 10 seconds.

    Each record is put back over the time that it covers. Spread forwards, a flow's last record
    would overlap the one before it, and double the peak.
    """
    ends, lengths = rows["time_ms"].astype(float), rows["duration_ms"].astype(float)
    # Records of single packets cover the time since the collector last sent any.
    instants = np.unique(stream_times_ms)
    tick_ms = float(np.median(np.diff(instants))) if len(instants) > 1 else PANE_MS
    lengths = np.maximum(lengths, np.clip(tick_ms, 1, PANE_MS))
    starts, amounts = ends - lengths, weights(rows) * rows["scale"]
    volume = Traffic(rows, rows["scale"].astype(float))
    # Without the first and last few, which may be ordinary flows long before or after.
    span_ms = volume.quantile(ends, 0.98) - volume.quantile(starts, 0.02)
    width_ms = float(np.clip(span_ms, SECOND, PANE_MS))
    step_ms = max(width_ms / 4, (ends.max() - starts.min()) / 64)
    edges = np.arange(ends.max(), starts.min(), -step_ms)[:, None]
    inside = np.maximum(np.minimum(ends, edges) - np.maximum(starts, edges - width_ms), 0) / lengths
    found: Array = inside[(inside * amounts).sum(axis=1).argmax()] * rows["scale"]
    return found * SECOND / width_ms


def beginning(target: Target, flood: Flood) -> tuple[int, int]:
    """The second in which a flood's first record came, and when its first flow began."""
    rows = target.scene.recent(target.victim, target.scene.now_ms - 2 * PANE_MS)
    rows = take(rows, target.is_part(rows, vectors_of(rows, target.ports), flood))
    traffic = Traffic(rows, rows["scale"]) if len(rows) else flood.traffic
    early = min(2.5 * flood.stray + 0.005, 0.5)
    since_ms = int(traffic.quantile(traffic["time_ms"], early)) // SECOND * SECOND
    starts_ms = traffic["time_ms"] - traffic["duration_ms"].astype(np.int64)
    return since_ms, min(int(traffic.quantile(starts_ms, early + 0.02)), since_ms)


def relative_error(floods: list[Flood]) -> float:
    """Two standard errors of their rate, taking every sampled flow for a draw of chance."""
    loads = np.concatenate([flood.traffic.loads for flood in floods])
    return min(2 * float(np.sqrt(np.square(loads).sum()) / loads.sum()), 1)


class Sources(NamedTuple):
    number: int
    is_whole: bool  # Of the last minutes of the incident, and not only of its last seconds.


def count_sources(target: Target, flood: Flood, panes: Sequence[Pane]) -> Sources:
    """From the least hashes of a host's sources, or else from how often sampled ones repeat."""
    traffic = flood.traffic
    if not (traffic["src_low"].any() or traffic["src_high"].any()):  # The collector keeps none.
        return Sources(0, True)
    counts = np.unique(traffic.sources, return_counts=True)[1]
    tags, shape = np.unique(tags_of(traffic.rows)), int(traffic["shape"][0])
    # Hashes are kept for each shape, which an unknown port shares with other UDP.
    is_alone = (
        shape != UDP or traffic.load > 0.9 * target.now.where(target.now["shape"] == UDP).load
    )
    if len(tags) == 1 and is_alone and panes:
        first = shape << 56
        limit = min(first + 2**56 - 1, *(int(pane.source_limits[shape]) for pane in panes))
        hashes = np.concatenate([pane.sources for pane in panes])
        hashes = hashes[(hashes >= np.uint64(first)) & (hashes < np.uint64(limit))]
        found = len(np.unique(hashes[hashes % np.uint64(1 << TAG_BITS) == tags[0]]))
        if found >= _ENOUGH_HASHES:
            return Sources(max(round(found * 2**56 / (limit - first)), len(counts)), True)
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    flows = max(float(traffic["scale"].sum()), len(traffic))
    # Chao's estimate of those not seen, for a sample drawn without replacement.
    drawn = len(traffic) / flows
    unseen = once**2 / (2 * twice + once * drawn / (1 - drawn)) if once and drawn < 1 else 0
    return Sources(round(len(counts) + unseen), False)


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
