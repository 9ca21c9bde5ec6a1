"""Traffic that must page nobody.

python -m benchmarks.attacks.false_alarms FLOWS.csv FLOWS.jsonl ...
"""

import argparse
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from ipaddress import ip_network
from pathlib import Path

import numpy as np

from benchmarks.attacks import detector
from benchmarks.attacks.backgrounds import (
    RANDOM,
    START_MS,
    Exporter,
    Part,
    Rng,
    Stream,
    Table,
    background,
    export,
    recorded,
    select,
    together,
)
from consumers.core.messages.attacks import AttackAlert
from consumers.flows.attacks.monitor import AttacksMonitor

Span = tuple[float, float]
Event = Callable[[Rng, Span, int], Table]  # Its packets in a span of seconds, at a sampling rate.
_FULL = 1400, 1500
_HOUR_S = 3600
_EXPORTERS = (
    Exporter(4096),
    Exporter(2048, 60, 15),
    Exporter(8192),
    Exporter(4096, 15, 5),
    Exporter(8192, 300, 15),
    Exporter(2048),
    Exporter(4096, 120, 15),
)


def _event(
    place: str,
    received: Sequence[Part],
    sent: Sequence[Part],
    peers: tuple[int, int],
    pps: tuple[float, float],
    *,
    steady: bool = True,
) -> Event:
    """Shares are of `pps`. Ports are as the far end sees them, in `sent` too."""

    def packets(rng: Rng, span_s: Span, sampling: int) -> Table:
        count, rate = int(rng.integers(*peers)), rng.uniform(*pps)
        # Half of all networks see only the packets that come in.
        sides = [(received, False), (sent, True)][: 1 + (bool(sent) and rng.random() < 0.5)]
        return together(
            *(
                Stream("", parts, count, steady).packets(
                    rng,
                    ip_network(place),
                    rate * sum(part.share for part in parts),
                    span_s,
                    sampling,
                    is_attack=False,
                    is_reply=is_reply,
                )
                for parts, is_reply in sides
            )
        )

    return packets


def _to(port: int, *parts: tuple[float, tuple[int, int], int], proto: int = 6) -> list[Part]:
    return [Part(share, proto, size, RANDOM, (port,), flags) for share, size, flags in parts]


def _from(port: int, *parts: tuple[float, tuple[int, int], int], proto: int = 6) -> list[Part]:
    return [Part(share, proto, size, (port,), RANDOM, flags) for share, size, flags in parts]


_DATA, _ACKS = ((0.9, _FULL, 16), (0.1, _FULL, 24)), (0.5, (40, 64), 16)
_HANDSHAKES = (1, (52, 64), 2), (3, (40, 52), 16), (1.5, (100, 700), 24), (0.8, (40, 52), 17)
EVENTS: dict[str, Event] = {
    "download": _event("192.0.2.11", _from(443, *_DATA), _from(443, _ACKS), (1, 5), (2e5, 8e5)),
    "backup": _event("192.0.2.12", _to(873, *_DATA), _to(873, _ACKS), (1, 13), (2e5, 8e5)),
    "upload": _event("192.0.2.13", _from(22, _ACKS), _from(22, *_DATA), (1, 5), (4e5, 9e5)),
    "IPsec tunnel": _event(
        "192.0.2.14", [Part(1, 17, (200, 1450), (4500,), (4500,))], [], (1, 5), (2e5, 8e5)
    ),
    "IPsec through NAT": _event(
        "192.0.2.15", _from(4500, (1, (200, 1450), 0), proto=17), [], (1, 5), (2e5, 8e5)
    ),
    "WireGuard": _event(
        "2001:db8::16", _to(51820, (1, (200, 1420), 0), proto=17), [], (1, 9), (2e5, 8e5)
    ),
    "GRE tunnel": _event("192.0.2.17", [Part(1, 47, (100, 1500))], [], (1, 5), (2e5, 8e5)),
    "fragmented tunnel": _event(
        "192.0.2.18",
        [Part(1, 17, _FULL, (4789,), (4789,)), Part(1, 17, (60, 100), (0,), (0,))],
        [],
        (1, 4),
        (1e5, 4e5),
    ),
    "QUIC video": _event(
        "198.51.100.0/24",
        _from(443, (1, (1200, 1380), 0), proto=17),
        _from(443, (0.15, (60, 90), 0), proto=17),
        (20, 3000),
        (2e5, 9e5),
    ),
    "QUIC server": _event(
        "192.0.2.19",
        _to(443, (0.15, (60, 90), 0), proto=17),
        _to(443, (1, (1200, 1380), 0), proto=17),
        (500, 5000),
        (4e5, 15e5),
    ),
    "busy server": _event(
        "192.0.2.20",
        _to(443, _ACKS, (0.005, (52, 64), 2), (0.02, (100, 700), 24), (0.005, (40, 52), 17)),
        _to(443, *_DATA),
        (500, 5000),
        (3e5, 12e5),
    ),
    "resolver": _event(
        "192.0.2.53",
        _from(53, (0.93, (80, 400), 0), (0.07, (512, 1232), 0), proto=17),
        _from(53, (1, (60, 100), 0), proto=17),
        (2000, 20_000),
        (1e5, 4e5),
        steady=False,
    ),
    "crowd": _event(
        "192.0.2.80",
        _to(443, *_HANDSHAKES),
        _to(443, (1, (52, 60), 18), (3, _FULL, 16), (1, (100, 1400), 24)),
        (50_000, 500_000),
        (4e4, 2.5e5),
    ),
    "crawler": _event(
        "192.0.2.81",
        _from(443, (1, (52, 60), 18), (2, (40, 52), 16), (3, _FULL, 24), (0.2, (40, 40), 4)),
        _from(443, *_HANDSHAKES),
        (5000, 100_000),
        (3e4, 1e5),
    ),
}


def _flushed(records: Table, stopped_ms: int, back_ms: int, takes_ms: int) -> Table:
    """What came while the collector was away is dated by when it was at last received."""
    times = records["time_ms"]
    hurried = back_ms + (times - stopped_ms) * takes_ms // (back_ms - stopped_ms)
    is_held = (stopped_ms <= times) & (times < back_ms)
    return together(records | {"time_ms": np.where(is_held, hurried, times)})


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
            packets = EVENTS[name](rng, (at_s, at_s + rng.uniform(60, 600)), exporter.sampling)
            tables.append(export(packets, exporter))
            seen[str(name)] += 1
        records = together(*tables)
        if hour % 3 == 2:
            stopped_ms = START_MS + 1000 * (start_s + int(rng.integers(2000)))
            back_ms = stopped_ms + int(rng.integers(60_000, 900_000))
            records = _flushed(records, stopped_ms, back_ms, int(rng.integers(1000, 15_000)))
            seen["backlog"] += 1
        is_due = records["time_ms"] < START_MS + 1000 * (start_s + _HOUR_S)
        later = select(records, ~is_due)
        run.feed(select(records, is_due), exporter.sampling)
    return run.alerts, seen


def first_minutes(
    attacks_monitor: AttacksMonitor, recording: Table, name: str, seed: Sequence[int]
) -> list[AttackAlert]:
    """An event that is under way when the monitor starts, or begins before it has learned much."""
    rng = np.random.default_rng(seed)
    sampling = int(2 ** rng.integers(8, 14))
    exporter = Exporter(sampling, int(rng.choice([0, 0, 15, 60])), int(rng.choice([1, 15])))
    packets = EVENTS[name](
        rng, (start_s := rng.choice([0, rng.uniform(0, 60)]), start_s + 70), sampling
    )
    ordinary = background(rng, recording, 1e9, (0, 150), exporter)
    run = detector.DetectorRun(attacks_monitor, seed=seed[-1])
    run.feed(together(ordinary, export(packets, exporter)), sampling)
    return run.alerts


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
            print(f"{name} ({number}): {alerts[0].since} {alerts[0].summary}")
    print(f"{options.starts * len(EVENTS)} events in the first two minutes: {pages} pages")
    with ProcessPoolExecutor(options.jobs) as pool:
        for alerts, seen in pool.map(partial(day, recordings, options.seed), range(options.days)):
            for alert in (firsts := [alert for alert in alerts if not alert.revision]):
                print(alert.since, alert.summary)
            print(f"a day with {seen.total()} events of {len(seen)} kinds: {len(firsts)} pages")


if __name__ == "__main__":
    main()
