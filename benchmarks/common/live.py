"""A router that writes flows dated now, at a steady rate, for benchmarks in real time."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from typing import Any

from benchmarks.common import rig

_TICK_S = 0.05


@contextmanager
def steady_traffic(site: Any, per_second: int) -> Iterator[list[int]]:
    """Yields a list whose one element counts the flows written so far."""
    head = b'{"type":"IPFIX","time_received_ns":%d,'
    tails = cycle([line.split(b",", 2)[2] for line in rig.zipf_flows(200_000).to_json()])
    sent, done = [0], threading.Event()

    def write() -> None:
        started_s = time.monotonic()
        while not done.wait(_TICK_S):
            due = int((time.monotonic() - started_s) * per_second) - sent[0]
            stamped = head % time.time_ns()
            site.produce(stamped + next(tails) for _ in range(due))
            sent[0] += due

    thread = threading.Thread(target=write, daemon=True)
    thread.start()
    try:
        yield sent
    finally:
        done.set()
        thread.join()
