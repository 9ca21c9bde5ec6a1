"""Several cores for one file, with the same results as one. Kernels release the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")

_MOST_THREADS = 4  # More would only wait for the GIL.


def usable_cores() -> int:
    """Those that `taskset` or a container's cpuset leaves to this process."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Crew:
    """Shares a few tasks between the calling thread and helpers."""

    def __init__(self, cores: int) -> None:
        self.cores = min(cores, _MOST_THREADS)
        self._pool = ThreadPoolExecutor(max(self.cores - 1, 1), "crew")

    def map(self, work: Callable[[A], B], tasks: Sequence[A]) -> list[B]:
        waiting, results = iter(range(len(tasks))), dict[int, B]()

        def take_tasks() -> None:
            for number in waiting:
                results[number] = work(tasks[number])

        helpers = [self._pool.submit(take_tasks) for _ in range(min(self.cores, len(tasks)) - 1)]
        take_tasks()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return [results[number] for number in range(len(tasks))]

    def close(self) -> None:
        self._pool.shutdown()


def read_ahead(blocks: Iterator[A], work: Callable[[A], B], cores: int) -> Iterator[tuple[A, B]]:
    """Each block with the result of its work, in order. An error comes in its turn."""
    # The first block settles what the format is, and loads the kernels.
    for block in blocks:
        yield block, work(block)
        if cores > 1:
            yield from _in_threads(blocks, work, min(cores, _MOST_THREADS))
            return


def _in_threads(blocks: Iterator[A], work: Callable[[A], B], count: int) -> Iterator[tuple[A, B]]:
    def step(previous: threading.Event, taken: threading.Event) -> tuple[A, B] | None:
        previous.wait()
        try:
            block = next(blocks, None)
        finally:
            taken.set()
        return None if block is None else (block, work(block))

    pool, last = ThreadPoolExecutor(count, "read"), threading.Event()
    last.set()
    steps: deque[Future[tuple[A, B] | None]] = deque()
    try:
        while True:
            while len(steps) < count + 2:
                previous, last = last, threading.Event()
                steps.append(pool.submit(step, previous, last))
            if (done := steps.popleft().result()) is None:
                return
            yield done
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # One may be waiting for a pipe.
