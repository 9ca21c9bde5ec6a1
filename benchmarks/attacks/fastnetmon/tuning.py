"""FastNetMon's thresholds, chosen in hindsight from the very traffic that it is about to get."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.attacks.fastnetmon.scenario import SAMPLING, SECONDS, Scenario
from consumers.demo.packets.tables import (
    ICMP,
    START_MS,
    TCP,
    UDP,
    Table,
)
from sketches.extension import Array

_PROTOCOLS = {"": None, "tcp_": TCP, "udp_": UDP, "icmp_": ICMP}
COUNTERS = [f"{protocol}{unit}" for protocol in _PROTOCOLS for unit in ("pps", "mbps")]
_FLOORS = np.array([1000, 10] * len(_PROTOCOLS))
_MARGIN = 1.15  # FastNetMon's seconds begin at other moments, so its peaks differ a little.


@dataclass
class Tuning:
    """The defaults are those of Debian's config."""

    average_s: int = 5
    thresholds: dict[str, int] = field(default_factory=lambda: {"pps": 20_000, "mbps": 1000})
    by_host: dict[int, dict[str, int]] = field(default_factory=dict)


def tune(scenario: Scenario, harmless: Table, everything: Table, *, by_host: bool) -> Tuning:
    """The fewest misses and false alarms, then the shortest average and the lowest thresholds.

    With `by_host`, each host with heavy harmless traffic has a host group, set just above its peak.
    """
    base, found = int(scenario.network[0]), []
    busy = [int(case.target[0]) - base for case in scenario.harmless] if by_host else []
    for average_s in (5, 15, 30):
        harmless_peaks, peaks = (
            _peaks(records, scenario, average_s) for records in (harmless, everything)
        )
        spans = [
            (int(case.target[0]) - base, case.target.num_addresses) for case in scenario.attacks
        ]
        attacks = np.array([peaks[first : first + count].max(0) for first, count in spans])
        limits = np.maximum(harmless_peaks * _MARGIN, _FLOORS).astype(int)
        others = np.delete(limits, busy, 0)
        errors, thresholds = _search(others[(others > _FLOORS).any(1)], attacks / _MARGIN)
        groups = {base + host: _named(np.maximum(limits[host], thresholds)) for host in busy}
        found.append((errors, average_s, Tuning(average_s, _named(thresholds), groups)))
    return min(found)[2]


def _named(values: Array) -> dict[str, int]:
    return dict(zip(COUNTERS, values.tolist(), strict=True))


def _peaks(records: Table, scenario: Scenario, average_s: int) -> Array:
    """Each host's highest moving average of each counter."""
    peaks = np.zeros((scenario.network.num_addresses, len(COUNTERS)))
    offsets = records["dst_low"].astype(np.uint32) - int(scenario.network[0])
    hosts, which = np.unique(offsets, return_inverse=True)
    seconds = np.zeros((SECONDS + 60, len(hosts), len(COUNTERS)))
    for index, protocol in enumerate(_PROTOCOLS.values()):
        own = SAMPLING * ((records["proto"] == protocol) | (protocol is None))
        for unit, amount in enumerate((records["packets"], records["bytes"] * 8e-6)):
            cells: Any = (records["time_ms"] - START_MS) // 1000, which, 2 * index + unit
            np.add.at(seconds, cells, amount * own)
    average, kept = np.zeros_like(seconds[0]), np.exp(-1 / average_s)
    for second in seconds:
        average = second + kept * (average - second)
        peaks[hosts] = np.maximum(peaks[hosts], average)
    return peaks


def _search(harmless_peaks: Array, attacks: Array) -> tuple[int, Array]:
    """One threshold at a time, from no false alarms and from many random starts."""

    def errors(thresholds: Array) -> int:
        return int(
            (harmless_peaks > thresholds).any(1).sum() + (attacks <= thresholds).all(1).sum()
        )

    rng, found = np.random.default_rng(0), []
    choices = [
        np.unique([floor, *column]) for floor, column in zip(_FLOORS, harmless_peaks.T, strict=True)
    ]
    for start in range(40):
        thresholds = np.array([rng.choice(values) if start else values[-1] for values in choices])
        for index in np.tile(rng.permutation(len(COUNTERS)), 3):
            chosen = np.arange(len(COUNTERS)) == index
            trials = [np.where(chosen, value, thresholds) for value in choices[index]]
            thresholds = min(trials, key=errors)
        found.append((errors(thresholds), np.log(thresholds).sum(), thresholds))
    least, _, thresholds = min(found, key=lambda one: one[:2])
    return least, thresholds
