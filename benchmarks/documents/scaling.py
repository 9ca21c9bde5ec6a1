"""Time and memory as the duplicate index grows tenfold: python -m benchmarks.documents.scaling

Both stages run in this process, as in `replay`. CPU time includes RocksDB's own threads and leaves
out generating the pages. In the crawl, one page in twenty is a near copy of an earlier one.
"""

import argparse
import resource
import tempfile
import time
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.documents.corpus import Language, record
from consumers.core.config.settings import Settings
from consumers.core.input import Messages
from consumers.runtime.local import LocalRunner
from consumers.runtime.worker_state import WorkerState
from consumers.service import planning

TARGET = 1.5
_BATCH = 1000


def tenths(size: int, words: int, corpus: str) -> list[tuple[float, float]]:
    """For each tenth of the pages: CPU microseconds a page, and peak resident megabytes so far."""
    streams = ({"name": "pages", "format": "documents"},)
    checked = planning.build(
        Settings(streams=streams, monitors=({"name": "d", "kind": "duplicates"},))
    )
    texts, measured, alerts = enumerate(getattr(Language(), corpus)(size, words)), [], 0

    def count(_: Any) -> None:
        nonlocal alerts
        alerts += 1

    def refuse(*details: Any) -> Any:
        raise AssertionError(details)

    with (
        tempfile.TemporaryDirectory() as folder,
        closing(LocalRunner(WorkerState(checked), Path(folder), refuse, count, refuse)) as runner,
    ):
        reader = runner.reader(checked.stream(None), 0)
        for tenth in range(1, 11):
            part, started_s, making_s = islice(texts, size // 10), time.process_time(), 0.0
            while True:
                making_s -= time.thread_time()
                values = [record(*numbered) for numbered in islice(part, _BATCH)]
                making_s += time.thread_time()
                if not values:
                    break
                runner.feed(
                    reader, Messages.of(values, reader.position + np.arange(len(values))), 1
                )
            each_us = (time.process_time() - started_s - making_s) / (size // 10) * 1e6
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            disk_mb = sum(file.stat().st_size for file in Path(folder).rglob("*.sst")) / 2**20
            measured.append((each_us, peak_mb))
            print(
                f"{tenth * (size // 10):>9,} pages {each_us:6.1f} µs each {peak_mb:5.0f} MiB"
                f" resident {disk_mb:6.0f} MiB on disk {alerts:7,} alerts"
            )
    return measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1_000_000, help="pages")
    parser.add_argument("--words", type=int, default=500, help="in an average page")
    parser.add_argument("--corpus", choices=("crawl", "identical", "templated"), default="crawl")
    options = parser.parse_args()
    print("Warming up, so that loading kernels does not flatter the ratio:")
    tenths(12_000, options.words, "crawl")
    print("Measuring:")
    (first_us, first_mb), *_, (last_us, last_mb) = measured = tenths(
        options.size, options.words, options.corpus
    )
    mean_us = sum(each_us for each_us, _ in measured) / len(measured)
    for name, growth in (
        ("time a page, last tenth to first", last_us / first_us),
        ("time a page, whole run to first tenth", mean_us / first_us),
        ("peak resident memory", last_mb / first_mb),
    ):
        print(f"{name}: {growth:.2f} times (target: under {TARGET})")


if __name__ == "__main__":
    main()
