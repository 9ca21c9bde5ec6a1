"""False alarms on heavy traffic that is no attack.

python -m benchmarks.attacks.false_alarms FLOWS.csv FLOWS.jsonl ...
"""

import argparse
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.attacks import detector
from benchmarks.attacks.backgrounds import background, recorded
from consumers.core.messages.attacks import AttackAlert
from consumers.demo.packets.harmless import EVENTS
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.streams import (
    Rng,
)
from consumers.demo.packets.tables import (
    START_MS,
    Table,
    select,
    together,
)
from consumers.flows.attacks.monitor import AttacksMonitor

_HOUR_S = 3600
_EXPORTERS = (
    RouterModel(4096),
    RouterModel(2048, 60, 15),
    RouterModel(8192),
    RouterModel(4096, 15, 5),
    RouterModel(8192, 300, 15),
    RouterModel(2048),
    RouterModel(4096, 120, 15),
)
_INCOMING_ONLY_SHARE = 0.5  # Of networks, which export only the packets that come in.


def _event_records(
    rng: Rng, name: str, span_s: tuple[float, float], exporter: RouterModel
) -> Table:
    exporter = exporter._replace(incoming_only=rng.random() < _INCOMING_ONLY_SHARE)
    return exporter.export(EVENTS[name](rng, span_s, exporter.sampling))


def _flushed(records: Table, stopped_ms: int, back_ms: int, takes_ms: int) -> Table:
    """What came while the collector was away is dated by when it was at last received."""
    times = records["time_ms"]
    received_ms = back_ms + (times - stopped_ms) * takes_ms // (back_ms - stopped_ms)
    is_held = (stopped_ms <= times) & (times < back_ms)
    return together(records | {"time_ms": np.where(is_held, received_ms, times)})


def day(
    recordings: Sequence[Table], seed: int, number: int
) -> tuple[list[AttackAlert], Counter[str]]:
    """Three events an hour, and a restart of the collector every third hour."""
    rng, run = np.random.default_rng((seed, number)), detector.DetectorRun(detector.monitor())
    exporter, seen = _EXPORTERS[number % len(_EXPORTERS)], Counter[str]()
    later = select(recordings[0], slice(0))
    for hour in range(24):
        tables, start_s = [later], hour * _HOUR_S
        for at_s in range(start_s, start_s + _HOUR_S, 600):
            bps = 1e9 * (1.2 - np.cos(2 * np.pi * at_s / (24 * _HOUR_S)))
            for recording, share in zip(recordings, (1, *[0.1] * len(recordings)), strict=False):
                tables.append(background(rng, recording, share * bps, (at_s, at_s + 600), exporter))
        for name in rng.choice(list(EVENTS), 3, replace=False):
            at_s = start_s + int(rng.integers(_HOUR_S - 600))
            tables.append(_event_records(rng, name, (at_s, at_s + rng.uniform(60, 600)), exporter))
            seen[str(name)] += 1
        records = together(*tables)
        if hour % 3 == 2:
            stopped_ms = START_MS + 1000 * (start_s + int(rng.integers(2000)))
            back_ms = stopped_ms + int(rng.integers(60_000, 900_000))
            records = _flushed(records, stopped_ms, back_ms, int(rng.integers(1000, 15_000)))
            seen["backlog"] += 1
        is_due = records["time_ms"] < START_MS + 1000 * (start_s + _HOUR_S)
        later = select(records, ~is_due)
        run.feed(select(records, is_due))
    return run.alerts, seen


def first_minutes(
    attacks_monitor: AttacksMonitor, recording: Table, name: str, seed: Sequence[int]
) -> list[AttackAlert]:
    """An event that is under way when the monitor starts, or begins before it has learned much."""
    rng = np.random.default_rng(seed)
    sampling = int(2 ** rng.integers(8, 14))
    exporter = RouterModel(sampling, int(rng.choice([0, 0, 15, 60])), int(rng.choice([1, 15])))
    start_s = rng.choice([0, rng.uniform(0, 60)])
    event = _event_records(rng, name, (start_s, start_s + 70), exporter)
    ordinary = background(rng, recording, 1e9, (0, 150), exporter)
    run = detector.DetectorRun(attacks_monitor, seed=seed[-1])
    run.feed(together(ordinary, event))
    return run.attacks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backgrounds", nargs="+", type=Path)
    parser.add_argument("--days", type=int, default=7, help="each has another exporter")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--starts", type=int, default=10, help="fresh starts for each event")
    parser.add_argument("--seed", type=int, default=2027)
    options = parser.parse_args()
    attacks_monitor, recordings = detector.monitor(), list(map(recorded, options.backgrounds))
    pages = 0
    for number in range(options.starts * len(EVENTS)):
        name = list(EVENTS)[number % len(EVENTS)]
        if alerts := first_minutes(attacks_monitor, recordings[0], name, (options.seed, number)):
            pages += 1
            print(f"{name} ({number}): {alerts[0].since} {alerts[0].summary}", *alerts[0].reasons)
    print(f"{options.starts * len(EVENTS)} events in the first two minutes: {pages} pages")
    with ProcessPoolExecutor(options.jobs) as pool:
        for alerts, seen in pool.map(partial(day, recordings, options.seed), range(options.days)):
            firsts = [alert for alert in alerts if not alert.revision]
            for alert in (attacks := [alert for alert in firsts if alert.alert == "attack"]):
                print(alert.since, alert.summary, *alert.reasons, sep="\n    ")
            counts = f"{len(attacks)} pages, {len(firsts) - len(attacks)} surges"
            print(f"a day with {seen.total()} events of {len(seen)} kinds: {counts}", flush=True)


if __name__ == "__main__":
    main()
