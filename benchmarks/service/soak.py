"""Memory and disk over a long, steady run with short windows: python -m benchmarks.service.soak"""

import argparse
import time

import numpy as np
import psutil

from benchmarks.common import live, rig
from deploy.kafka.launcher import LocalKafka
from tests.support.traffic import flow_config

_PERIODS = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--rate", type=int, default=5000, help="flows a second")
    options = parser.parse_args()
    samples = []
    with LocalKafka() as kafka, rig.new_site(kafka.bootstrap) as site:
        # One partition, so that the partials topic reaches its retention early in the run.
        limits = "[kafka]\npartials_retention_mb = 64\nmerge_partitions = 1"
        site.configure(flow_config("1s", 'grace = "1s"', 'retention = "30s"', limits))
        site.create_topic(4, retention_bytes=64 << 20, segment_bytes=16 << 20)
        worker = site.start().wait_ready()

        def topic_bytes(name: str) -> int:
            segments = kafka.folder.glob(f"data/{site.prefix}.{name}-*/*.log")
            return sum(segment.stat().st_size for segment in segments if segment.exists())

        with live.steady_traffic(site, options.rate) as sent:
            end_s = time.monotonic() + options.minutes * 60
            while time.monotonic() < end_s:
                time.sleep(2)
                resident = psutil.Process(worker.process.pid).memory_info().rss
                samples.append(
                    (
                        resident,
                        worker.metric("state_bytes"),
                        *map(topic_bytes, ("partials", "state")),
                    )
                )
        results = site.wait_for_records("top", sent[0])
    counted = sum(result["records"] for result in results)
    print(f"{counted:,} of {sent[0]:,} flows in {len(results)} windows. The peaks in each period:")
    print("| Minutes | Resident memory | State directory | Partials topic | State topic |")
    print("|---|---|---|---|---|")
    length = options.minutes / _PERIODS
    for number, period in enumerate(np.array_split(np.array(samples) / 1e6, _PERIODS)):
        span = f"{number * length:g} to {(number + 1) * length:g}"
        print(f"| {span} | " + " | ".join(f"{peak:.0f} MB" for peak in period.max(axis=0)) + " |")


if __name__ == "__main__":
    main()
