"""From the record that crosses a threshold to its alert: python -m benchmarks.service.latency"""

import argparse
import json
import random
import time

import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition

from benchmarks.common import live, rig

_CONFIG = """
[[streams]]
name = "flows"
topic = "$TOPIC"

[[alerts]]
name = "hog"
monitor = "top-sources"
rate_above = "100 Gbps"
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=50_000, help="flows a second")
    parser.add_argument("--alerts", type=int, default=190)
    options = parser.parse_args()
    appended, rng = {}, random.Random(0)
    with rig.broker() as bootstrap, rig.new_site(bootstrap) as site:
        # Both ends are timed by the broker, as it appends.
        site.create_topic(4, message_timestamp_type="LogAppendTime")
        site.create_topic(1, f"{site.prefix}.alerts", message_timestamp_type="LogAppendTime")
        site.configure(_CONFIG)
        site.start().wait_ready()
        producer = Producer(site.client)
        with live.steady_traffic(site, options.rate) as sent:
            started_s = time.monotonic()
            site.wait_for(site.received, "the first results")
            time.sleep(5)
            for number in range(options.alerts):
                source = f"198.18.{number >> 8}.{number & 255}"
                flow = {"time_received_ns": time.time_ns(), "src_addr": source, "bytes": 10**12}

                def note(_: object, message: object, source: str = source) -> None:
                    appended[source] = message.timestamp()[1]  # type: ignore[attr-defined]

                producer.produce(
                    site.topic, json.dumps(flow), partition=number % 4, on_delivery=note
                )
                producer.flush()
                time.sleep(rng.uniform(0, 0.8))
            time.sleep(5)
            rate = sent[0] / (time.monotonic() - started_s)
        consumer = Consumer({**site.client, "group.id": site.prefix})
        consumer.assign([TopicPartition(f"{site.prefix}.alerts", 0, 0)])
        raised: dict[str, int] = {}
        for message in consumer.consume(10_000, 3):
            source = json.loads(message.value() or b"")["key"].get("src_addr")
            raised.setdefault(source, message.timestamp()[1])
        consumer.close()
    delays = [(raised[source] - at_ms) / 1000 for source, at_ms in appended.items()]
    median, p99, worst = np.percentile(delays, [50, 99, 100])
    print(f"{len(delays)} alerts at {rate:,.0f} flows/s")
    print(f"median {median:.2f} s, p99 {p99:.2f} s, worst {worst:.2f} s")


if __name__ == "__main__":
    main()
