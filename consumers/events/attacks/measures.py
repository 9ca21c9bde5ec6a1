"""How large a flood is: its rates, how many sources it has, and where they are."""

from collections.abc import Sequence

import numpy as np

from consumers.core.messages.attacks import Share
from consumers.core.units import SECOND
from consumers.events.attacks.history import PANE_MS
from consumers.events.attacks.rows import address, address_keys, scramble, weights
from consumers.events.attacks.sample import TAG_BITS, Pane, tags_of
from consumers.events.attacks.traffic import Traffic
from consumers.formats.context import Context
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


def count_sources(flood: Traffic, panes: Sequence[Pane], is_whole_shape: bool) -> int:
    """From the least hashes of a host's sources, or else from how often sampled ones repeat."""
    counts = np.unique(flood.sources, return_counts=True)[1]
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    flows = float(flood["scale"].sum())
    unseen = once * (once - 1) / 2 / (twice + 1)  # Chao's estimate.
    estimate = len(counts) + unseen * (1 - len(flood) / max(flows, len(flood)))
    tags, shape = np.unique(tags_of(flood.rows)), int(flood["shape"][0])
    if len(tags) == 1 and is_whole_shape:
        first = np.uint64(shape << 56)
        limit = min(int(pane.source_limits[shape]) for pane in panes)
        limit = min(limit, (shape + 1 << 56) - 1)
        hashes = np.concatenate([pane.sources for pane in panes])
        own = (hashes % np.uint64(1 << TAG_BITS) == tags[0]) & (hashes >= first)
        found = len(np.unique(hashes[own & (hashes < np.uint64(limit))]))
        if found >= _ENOUGH_HASHES:
            estimate = found * 2**56 / (limit - int(first))
    return round(max(min(estimate, flows), len(counts)))


def source_networks(flood: Traffic, context: Context) -> list[Share]:
    return [
        Share(" ".join(filter(None, (f"AS{number}", context.as_name(number)))), share)
        for row, share in _largest(flood, flood["src_as"], flood["src_as"] > 0)
        for number in [int(row["src_as"])]
    ]


def interfaces(flood: Traffic, context: Context) -> list[Share]:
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
