"""Flows as arrays, sampled and merged as the explorer would, with no decoding."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks.common.panes import PaneRun
from benchmarks.explorer import skewed_flows
from consumers.core.units import MINUTE
from consumers.events.explorer.block import Block, BlockHeader, Parts
from consumers.events.explorer.minutes import MinuteTotals
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.reading import Look
from consumers.events.explorer.rows import Rows, thinned
from consumers.events.windows import partials
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch
from sketches.extension import Array, Column

Flows = skewed_flows.Table
_LARGEST_PACKETS = 20_000  # What an active timeout leaves of a flow.


def skewed(count: int, start_ms: int, length_ms: int, seed: int) -> Flows:
    flows = skewed_flows.make(count, start_ms, length_ms, seed)
    cut = np.minimum(_LARGEST_PACKETS / flows["packets"], 1)
    return flows | {name: np.ceil(flows[name] * cut).astype(int) for name in ("bytes", "packets")}


def recorded(table: Mapping[str, Array]) -> Flows:
    """Real flows, with each address as the number of a generated host, and links by its AS."""
    names = "proto", "src_port", "dst_port", "tcp_flags", "bytes", "packets"
    flows = {name: table[name].astype(np.int64) for name in names}
    for end in ("src", "dst"):
        hosts = np.unique(table[f"{end}_low"], return_inverse=True)[1] * 17 % skewed_flows.HOSTS
        flows |= {f"{end}_addr": hosts, f"{end}_as": skewed_flows.hosts()[2][hosts]}
    links = {"in_if": 1 + flows["src_as"] % 6, "out_if": 20 + flows["dst_addr"] % 4}
    lengths_ms = np.minimum(table["duration_ms"], MINUTE).astype(np.int64)
    return flows | links | {"sampler_address": 0 * lengths_ms, "duration_ms": lengths_ms}


def drawn(rng: np.random.Generator, flows: Flows, count: int, start_ms: int, ms: int) -> Flows:
    rows = rng.integers(len(flows["bytes"]), size=count)
    times_ms = np.sort(rng.integers(start_ms, start_ms + ms, count))
    return {name: column[rows] for name, column in flows.items()} | {"time_ms": times_ms}


class _Columns(dict[str, Column]):
    def __init__(self, flows: Flows) -> None:
        self._flows = flows

    def __missing__(self, name: str) -> Column:
        return skewed_flows.column(self._flows, name)


def batch_of(flows: Flows) -> Batch:
    return Batch(_Columns(flows), flows["time_ms"], flows["time_ms"])


def minute_of(monitor: ExplorerMonitor, flows: Flows, start_ms: int, ids: Array) -> bytes:
    """The summary of flows that are all dated in one minute."""
    weights = np.stack((flows["bytes"], flows["packets"], np.ones(len(ids))))
    names, time_ms = [n for n in monitor.lengths if n not in monitor.weights], flows["time_ms"]
    rows = Rows(ids, time_ms, weights, {name: skewed_flows.column(flows, name) for name in names})
    kept, thresholds = thinned([rows], np.zeros(3), size := monitor.config.size)
    times = start_ms, start_ms + MINUTE, int(time_ms.min()), int(time_ms.max())
    totals, minutes = weights.sum(axis=1).tolist(), MinuteTotals(len(weights))
    header = BlockHeader(*times, size, list(monitor.weights), totals, thresholds.tolist())
    minutes.add(time_ms - start_ms, flows["duration_ms"], weights)
    header.minutes, header.longest_ms = minutes.to_bytes(), minutes.longest_ms
    return Summary(Parts([Block.of(header, kept)]), len(ids)).to_bytes()


def looking(monitor: ExplorerMonitor, flows: Flows) -> Look:
    """At a merger that has been given them all, as from a file."""
    order, rng = np.argsort(flows["time_ms"], kind="stable"), np.random.default_rng(0)
    order, merger = order[flows["bytes"][order] > 0], PaneRun(monitor).merger
    starts = flows["time_ms"][order] // MINUTE * MINUTE
    bodies: list[Any] = []
    for first, stop in pairwise([*np.flatnonzero(np.diff(starts, prepend=0)), len(starts)]):
        own = {name: column[order[first:stop]] for name, column in flows.items()}
        ids, start_ms = rng.integers(0, 2**64, stop - first, np.uint64), int(starts[first])
        summary = minute_of(monitor, own, start_ms, ids)
        bodies.append(partials.Partial(0, start_ms, 1, len(ids), summary, False))
    bodies.append(partials.Progress(0, 1, partials.FOREVER, None, 0, []))
    merger.apply(list(map(partials.encode, bodies)), int(starts[-1]) + MINUTE)
    merger.finish()
    return lambda function: function(merger)
