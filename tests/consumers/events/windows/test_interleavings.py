"""Crashes, replays, stale writers and torn checkpoints in random order change no result."""

import random
import statistics
from collections import Counter, defaultdict

import pytest

from consumers.core.reader import Checkpoint
from consumers.core.units import iso_time
from consumers.events.windows.reader import WindowReader
from consumers.runtime.state.shard import Shard
from tests.support.pipeline import MemoryTable, Pipeline
from tests.support.traffic import START_MS

GRACE_MS = 2000
WINDOWS = {"top": (3000, 1000), "users": (4000, 4000)}
CONFIG = """
[[streams]]
name = "events"
format = "json"
time = "t"
grace = "2s"
idle = "1h"

[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["k"]
weight = "w"
epsilon = 0.25
window = "3s"
step = "1s"

[[monitors]]
name = "users"
kind = "distinct"
key = ["k"]
epsilon = 0.2
window = "4s"

[[alerts]]
name = "large"
monitor = "top"
above = 400
"""


def make_log(rng):
    time_ms, log = START_MS + rng.randrange(20_000), []
    for _ in range(rng.randrange(120)):
        time_ms += rng.choice([0, 50, 200, 400, 400, 5000 if rng.random() < 0.2 else 0])
        delay_ms = rng.choice([0, 0, 0, 0, 1500, 2500, 9000, -30_000 if rng.random() < 0.1 else 0])
        log.append({"t": time_ms - delay_ms, "k": rng.randrange(20), "w": rng.randrange(100)})
    return log


def expected_windows(logs, window_ms, step_ms):
    """The documented rule, record by record: each window's records and weights by key."""
    windows = defaultdict(list)
    for log in logs:
        recent, now_ms = [0] * 5, 0
        for record in log:
            pane_ms = record["t"] // step_ms * step_ms
            if pane_ms + step_ms > now_ms - GRACE_MS:
                for back_ms in range(0, window_ms, step_ms):
                    windows[pane_ms - back_ms].append(record)
            recent = [*recent[1:], record["t"]]
            now_ms = max(now_ms, statistics.median(recent))
    return {iso_time(start): records for start, records in sorted(windows.items())}


class Storm:
    def __init__(self, pipeline, rng):
        self.pipeline, self.rng = pipeline, rng
        self.stale_envelopes, self.stale_writes = [], []

    def read(self, ingester):
        ingester.read(self.rng.randint(1, 25))

    def cycle(self, ingester):
        ingester.cycle(commits=self.rng.random() < 0.8, announces=self.rng.random() < 0.8)
        ingester.drain(self.rng.randint(0, len(ingester.unsent)))

    def pause_ingest(self, ingester):
        """Its successor takes over, while it reads on and later sends what it has."""
        self.pipeline.restart_ingest(ingester.partition)
        self.read(ingester)
        ingester.reader.flush(self.pipeline.now_ms + 5000)
        ingester.flush()
        self.stale_envelopes += ingester.unsent

    def repeat_a_partial(self, _):
        if self.pipeline.partials:
            self.pipeline.partials.append(self.rng.choice(self.pipeline.partials))

    def merge(self, _):
        self.pipeline.merge(self.rng.randint(1, 12))

    def checkpoint(self, _):
        self.pipeline.checkpoint()

    def pause_merge(self, _):
        """A checkpoint is cut short. The rest of it is lost, or lands after the successor's."""
        writes = [write for step in self.pipeline.shard.prepare() for write in step]
        cut = self.rng.randint(0, len(writes))
        self.pipeline.table.write(writes[:cut])
        if self.rng.random() < 0.5:
            self.stale_writes += writes[cut:]
        self.pipeline.shard = self.pipeline.open_shard()

    def wake(self, _):
        self.pipeline.partials += self.stale_envelopes
        self.stale_envelopes = []
        if self.stale_writes:
            # They reach the changelog, and so the table of whoever recovers from it next.
            self.pipeline.table = MemoryTable(self.pipeline.table)
            self.pipeline.table.write(self.stale_writes)
            self.pipeline.shard, self.stale_writes = self.pipeline.open_shard(), []

    def blow(self, steps):
        usual = [self.read, self.cycle, self.merge] * 4 + [self.checkpoint] * 2
        faults = [self.pause_ingest, self.repeat_a_partial, self.pause_merge, self.wake]
        for _ in range(steps):
            self.pipeline.now_ms += self.rng.randrange(600)
            self.rng.choice(usual + faults)(self.rng.choice(self.pipeline.ingesters))
        self.wake(None)


def run(logs, storm_seed=None):
    pipeline = Pipeline(CONFIG, len(logs))
    for partition, log in enumerate(logs):
        pipeline.append(log, partition)
    if storm_seed is not None:
        Storm(pipeline, random.Random(storm_seed)).blow(250)
    pipeline.run(2)
    pipeline.now_ms += 3_600_000
    pipeline.run(5)
    return pipeline


def check(seed):
    rng = random.Random(seed)
    logs = [make_log(rng) for _ in range(rng.randint(1, 4))]
    stormy, calm = run(logs, seed), run(logs)
    for monitor, shape in WINDOWS.items():
        expected = expected_windows(logs, *shape)
        results = {result["window_start"]: result for result in stormy.finals(monitor)}
        assert list(results) == list(expected)
        for start, records in expected.items():
            assert results[start]["records"] == len(records)
            weights = Counter()
            for record in records:
                weights[record["k"]] += record["w"]
            for item in results[start].get("items", ()):
                assert results[start]["total"] == weights.total()
                assert item["lower"] <= weights[item["key"]["k"]] <= item["upper"]
        assert stormy.finals(monitor) == calm.finals(monitor)
    states = defaultdict(list)
    for alert in stormy.messages("alerts"):
        states[alert["alert"], str(alert["key"])].append(alert["state"])
    for sequence in states.values():
        assert sequence == (["firing", "resolved"] * len(sequence))[: len(sequence)]


@pytest.mark.parametrize("first_seed", range(0, 60, 10))
def test_results_are_a_function_of_the_log(first_seed):
    for seed in range(first_seed, first_seed + 10):
        check(seed)


def test_the_check_fails_if_ingest_commits_past_its_open_panes(monkeypatch):
    safe = WindowReader.checkpoint
    monkeypatch.setattr(
        WindowReader, "checkpoint", lambda self: Checkpoint(self.position, safe(self).metadata)
    )
    with pytest.raises(AssertionError):
        for seed in range(10):
            check(seed)


def test_the_check_fails_if_merge_writes_its_checkpoint_before_its_facts(monkeypatch):
    safe = Shard.prepare
    monkeypatch.setattr(Shard, "prepare", lambda self: safe(self)[::-1])
    with pytest.raises(AssertionError):
        for seed in range(10):
            check(seed)
