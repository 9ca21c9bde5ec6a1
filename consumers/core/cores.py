"""Several cores for one file, with the same results as one. Kernels release the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")

_MOST_THREADS = 4


def usable_cores() -> int:
    """Those that `taskset` or a container's cpuset leaves to this process."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadPool:
    """Runs work on the calling thread and one more thread for each other core.

    It uses at most _MOST_THREADS, since more would only wait for the GIL.
    """

    def __init__(self, cores: int) -> None:
        self.cores = min(cores, _MOST_THREADS)
        self._pool = ThreadPoolExecutor(max(self.cores - 1, 1), "pool")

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

    def read_ahead(
        self, blocks: Iterator[A], work: Callable[[A], B], *, may_stall: bool
    ) -> Iterator[tuple[A, B]]:
        """Yield each block with the result of `work`, in order. Errors are raised in order too.

        While the next result is not ready, the calling thread works on later blocks. With
        `may_stall` it does not, since reading a block may then wait indefinitely, as on a pipe.
        """
        # The first block settles what the format is, and loads the kernels.
        for block in blocks:
            yield block, work(block)
            if self.cores > 1:
                break
        else:
            return
        ahead, untaken = deque[Future[tuple[A, B] | None]](), deque[Future[tuple[A, B] | None]]()
        in_turn = threading.Lock()

        def step() -> None:
            try:
                with in_turn:
                    if not untaken:
                        return
                    outcome = untaken.popleft()
                    block = next(blocks, None)
                outcome.set_result(None if block is None else (block, work(block)))
            except Exception as error:
                outcome.set_exception(error)

        while True:
            while len(ahead) <= self.cores:
                ahead.append(Future())
                untaken.append(ahead[-1])
                self._pool.submit(step)
            while untaken and not may_stall and not ahead[0].done():
                step()
            if (done := ahead.popleft().result()) is None:
                return
            yield done

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)  # A thread may be blocked on a pipe.
