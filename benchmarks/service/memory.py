"""A worker's peak memory while it reads a backlog, by number of partitions.

python -m benchmarks.service.memory --bootstrap HOST:PORT [--partitions 4 64] [--role ingest]
"""

import argparse
import tempfile
from pathlib import Path

from consumers.service import loader, planning, sizing
from tests.support.site import Site
from tests.support.traffic import flows

CONFIG = """
[kafka]
merge_partitions = {shards}

[[streams]]
name = "flows"
topic = "$TOPIC"
format = "goflow2"
"""


def megabytes(pid: int, field: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) >> 10


def measure(options: argparse.Namespace, partitions: int, lines: list[bytes]) -> None:
    with tempfile.TemporaryDirectory() as folder, Site(options.bootstrap, Path(folder)) as site:
        site.configure(CONFIG.format(shards=options.shards))
        site.create_topic(partitions, compression_type=options.codec)
        for _ in range(options.repeats):
            site.produce(lines)
        worker, count = site.start(options.role), options.repeats * len(lines)
        worker.wait_ready()
        site.wait_for(lambda: worker.metric("records_total") >= count, "the backlog", 600)
        peak, now = (megabytes(worker.process.pid, field) for field in ("VmHWM", "VmRSS"))
        sizes = sizing.predict(planning.build(loader.load(site.config)), partitions)
        most = (sizes.both if options.role == "all" else sizes.ingest) >> 20
        print(
            f"{partitions} partitions, {count:,} flows: peak {peak} MB, {now} MB at the end; "
            f"`check` says at most {most} MB"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bootstrap", required=True)
    parser.add_argument("--partitions", type=int, nargs="+", default=[4, 64])
    parser.add_argument("--role", choices=["ingest", "all"], default="all")
    parser.add_argument("--shards", type=int, default=4)
    parser.add_argument("--codec", default="producer", help="the topic's compression.type")
    parser.add_argument("--flows", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=10, help="how often the flows are sent")
    parser.add_argument("--seconds", type=int, default=50, help="the time that the flows span")
    options = parser.parse_args()
    lines = flows(options.flows, options.seconds).to_json()
    for partitions in options.partitions:
        measure(options, partitions, lines)


if __name__ == "__main__":
    main()
