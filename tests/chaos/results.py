"""Reads the final results of a fault run, across deletions of their topic."""

import json

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from tests.chaos.checks import ms


class Results:
    def __init__(self, site):
        self.site, self.finals, self.ends_ms = site, [], {}
        self._consumer = None

    def read(self):
        """Take in what has come. Gives the time up to which every monitor has published."""
        if self._consumer is None:
            settings = {
                "group.id": "chaos",
                "enable.auto.commit": False,
                "auto.offset.reset": "earliest",
                "topic.metadata.refresh.interval.ms": 1000,
            }
            self._consumer = Consumer({**self.site.client, **settings})
            topic = f"{self.site.prefix}.estimates"
            self._consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
        for message in self._consumer.consume(10_000, 0.1):
            if not message.error() and (result := json.loads(message.value()))["final"]:
                self.finals.append(result)
                name, end_ms = result["monitor"], ms(result["window_end"])
                self.ends_ms[name] = max(self.ends_ms.get(name, 0), end_ms)
        return min(self.ends_ms.values(), default=0)

    def close(self):
        """The next read starts from the beginning of the topic."""
        if self._consumer is not None:
            self._consumer.close()
            self._consumer = None
