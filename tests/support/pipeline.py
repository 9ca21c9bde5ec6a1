"""The real readers, shards and mergers over lists in place of topics, with a hand-wound clock."""

import json
import tomllib
from pathlib import Path

import numpy as np

from consumers.core.config.section import convert
from consumers.core.config.settings import Settings
from consumers.core.input import Messages
from consumers.core.metrics import Metrics, by_label
from consumers.core.outbox import Outbox
from consumers.core.reader import Checkpoint
from consumers.runtime import pieces
from consumers.runtime.state.shard import Shard, ShardSetup
from consumers.service import planning
from tests.support.outputs import published

NOW_MS = 1_780_000_000_000  # Months after the generated traffic.


def make_plan(text):
    return planning.build(convert(tomllib.loads(text), Settings, "test"))


class MemoryTable(dict):
    def scan(self, start, stop):
        return iter(sorted((key, value) for key, value in self.items() if start <= key < stop))

    def write(self, writes):
        for key, value in writes:
            if value is None:
                self.pop(key, None)
            else:
                self[key] = value


class Ingester(Outbox):
    """One partition's worker. What it sends stays in `unsent` until it is delivered."""

    def __init__(self, pipeline, partition, with_plan):
        super().__init__(1, lambda: pipeline.now_ms)
        self.pipeline, self.partition, self.unsent = pipeline, partition, []
        self.started_ms = pipeline.now_ms
        stream = with_plan.stream(None)
        self.reader = stream.reader(
            partition, self, pipeline.metrics, pipeline.committed[partition], pipeline.now_ms
        )

    def deliver(self, shard, message):
        self.unsent += pieces.split(message, self.pipeline.plan.settings.kafka.value_bytes)

    def reject(self, partition, messages, reject):
        self.pipeline.rejects.append(
            (partition, int(messages.offsets[reject.message]), reject.reason)
        )

    @property
    def unread(self):
        return len(self.pipeline.logs[self.partition]) - self.reader.position

    def read(self, count=None):
        first = self.reader.position
        entries = self.pipeline.logs[self.partition][first : first + (count or self.unread)]
        if entries:
            values, stamps = zip(*entries, strict=True)
            messages = Messages.of(values, first + np.arange(len(values)), np.array(stamps))
            self.reader.read(messages, self.pipeline.now_ms)

    def drain(self, count=None):
        count = len(self.unsent) if count is None else count
        self.pipeline.partials += self.unsent[:count]
        del self.unsent[:count]

    def cycle(self, commits=True, announces=True):
        """As the ingest driver does it. Either of the last steps can be made to fail."""
        now_ms = self.pipeline.now_ms
        if not self.unread:
            self.reader.caught_up(self.started_ms, now_ms)
        self.reader.flush(now_ms)
        self.flush()
        self.drain()
        if commits:
            self.pipeline.committed[self.partition] = self.reader.checkpoint()
            if announces:
                self.reader.announce(len(self.pipeline.logs), now_ms)
                self.flush()


class Pipeline:
    def __init__(self, config, partitions=1, now_ms=NOW_MS):
        self.plan, self.metrics, self.now_ms = make_plan(config), Metrics(), now_ms
        self.logs = [[] for _ in range(partitions)]
        self.committed = [Checkpoint(0)] * partitions
        self.partials, self.outputs, self.rejects = [], [], []
        self.table = MemoryTable()
        self.ingesters = [Ingester(self, n, self.plan) for n in range(partitions)]
        self.shard = self.open_shard()

    def open_shard(self):
        setup = ShardSetup(self.plan, 1, self.metrics, None, Path("unused"))
        return Shard(0, self.table, setup)

    def restart_ingest(self, partition, with_plan=None):
        self.ingesters[partition] = Ingester(self, partition, with_plan or self.plan)

    def restart(self, config=None):
        """A clean stop and start of both stages, perhaps with another config."""
        self.checkpoint()
        self.plan = make_plan(config) if config else self.plan
        self.shard = self.open_shard()
        for partition in range(len(self.logs)):
            self.restart_ingest(partition)

    def append(self, records, partition=0, written_ms=None):
        values = (r if isinstance(r, bytes) else json.dumps(r).encode() for r in records)
        self.logs[partition] += [(value, written_ms or self.now_ms) for value in values]

    def merge(self, count=None):
        shard = self.shard
        stop = None if count is None else shard.next_offset + count
        for value in self.partials[shard.next_offset : stop]:
            self.outputs += published(shard.apply(pieces.decode(value)))

    def checkpoint(self):
        self.table.write(write for step in self.shard.prepare() for write in step)
        self.shard.committed()

    def run(self, seconds=1, only=None):
        """Let the ingesters (or those in `only`) and the merge stage work for a while."""
        for _ in range(seconds):
            self.now_ms += 1000
            for ingester in self.ingesters:
                if only is None or ingester.partition in only:
                    ingester.read()
                    ingester.cycle()
                    ingester.drain()
            self.merge()

    def messages(self, topic):
        """In order, without repeats. Checks that a repeated key has the same content."""
        unique = {}
        for output in self.outputs:
            if output.topic == topic:
                assert unique.setdefault(output.key, output.message) == output.message
        return list(unique.values())

    def finals(self, monitor="top"):
        return [result for result in self.messages("estimates") if result["monitor"] == monitor]

    def late(self, monitor="top"):
        return by_label(self.metrics.late, "monitor").get(monitor, 0)
