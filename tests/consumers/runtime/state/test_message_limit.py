"""Partials, facts, checkpoints and results that are larger than a Kafka message.

python -m tests.consumers.runtime.state.test_message_limit NAME writes the fixture NAME.
"""

import json
import random
import sys
import zlib
from dataclasses import replace
from pathlib import Path

import msgspec
import pytest

from consumers.core.envelope import Envelope
from consumers.core.merger import Merger, Output, View
from consumers.core.messages.results import WindowResult
from consumers.core.metrics import Metrics
from consumers.runtime import pieces
from consumers.runtime.merge.trimming import encode_within
from consumers.runtime.state.shard import Shard, ShardSetup
from tests.support.pipeline import MemoryTable, make_plan

FIXTURES = Path(__file__).parents[3] / "fixtures/pieces"
LIMIT = 1_000_000
PLAN = f"[kafka]\nmax_message_bytes = {LIMIT}"


class Keeper(Merger):
    """Keeps the last body both as a fact and as its saved state."""

    def __init__(self, context, saved):
        super().__init__(context, saved)
        self.last = saved or b""

    def apply(self, bodies, sent_ms):
        facts = self.context.store
        for body in bodies:
            assert [value for _, value in facts.scan(b"")] == [self.last] * bool(self.last)
            facts.clear(b"")
            facts.put(str(facts.offset).encode(), body)
            self.last = body
            result = WindowResult(1, "sum", "keeper", True, "", "", 0, zlib.crc32(body))
            self.context.publish(Output("estimates", str(facts.offset), result))

    def save(self):
        return self.last

    def view(self):
        return View()


def open_shard(table, **ids):
    plan = make_plan(PLAN)
    plan = replace(plan, mergers={plan.monitors["top-sources"].id: Keeper})
    return Shard(0, table, ShardSetup(plan, 1, Metrics(), None, Path("unused"), **ids))


def messages(body, sent_ms=1):
    monitor = make_plan(PLAN).monitors["top-sources"]
    return pieces.split(Envelope(monitor.id, monitor.spec, sent_ms, [body]), LIMIT - 20_000)


def feed(shard, log):
    results = [output.message for value in log for output in shard.apply(pieces.decode(value))]
    return [{"sum": r.total} | ({"incomplete": True} if r.incomplete else {}) for r in results]


def checkpoint(shard, table):
    table.write(write for step in shard.prepare() for write in step)
    shard.committed()


@pytest.mark.parametrize("seed", range(5))
def test_interleaved_senders_repeats_and_crashes(seed):
    rng = random.Random(seed)
    bodies = [rng.randbytes(size) for size in (12 << 20, 2_000_000, 980_000, 10, 3_000_000)]
    senders = [messages(body) for body in bodies] + [messages(rng.randbytes(3_000_000))[:2]]
    log = []
    while senders := [sender for sender in senders if sender]:
        sender = rng.choice(senders)
        log += [sender.pop(0)] * (2 if sender and rng.random() < 0.2 else 1)
    log += messages(b"an hour later", 4_000_000)
    assert max(map(len, log)) < LIMIT

    table, results = MemoryTable(), {}
    shard = open_shard(table)
    while shard.committed_offset < len(log):
        for value in log[shard.next_offset :][: rng.randint(1, 4)]:
            for output in shard.apply(pieces.decode(value)):
                assert results.setdefault(output.key, output.message) == output.message
        writes = [write for step in shard.prepare() for write in step]
        assert max(len(key) + len(value or b"") for key, value in writes) < LIMIT
        if rng.random() < 0.5:
            table.write(writes[: rng.randint(0, len(writes))])
            shard = open_shard(table)
        else:
            table.write(writes)
            shard.committed()
    expected = [(zlib.crc32(body), None) for body in (*bodies, b"an hour later")]
    assert sorted((r.total, r.incomplete) for r in results.values()) == sorted(expected)
    checkpoint(shard, table)
    assert sum(map(len, table.values())) < 5000  # No piece or chunk is left behind.


def test_a_missing_piece_marks_later_results():
    log = messages(bytes(3_000_000))[1:] + messages(b"")
    assert feed(open_shard(MemoryTable()), log) == [{"sum": 0, "incomplete": True}]


def test_state_outlives_its_partials_topic_but_not_its_changelog():
    table = MemoryTable()
    shard = open_shard(table, partials_id="a", changelog_id="a")
    feed(shard, messages(b"first"))
    checkpoint(shard, table)
    feed(shard, messages(b"x") + messages(b"never checkpointed"))
    table.write(shard.prepare().facts)
    assert open_shard(table, partials_id="a", changelog_id="b").next_offset == 0

    shard = open_shard(table, partials_id="b", changelog_id="a")
    assert feed(shard, messages(b"")) == [{"sum": 0, "incomplete": True}]
    checkpoint(shard, table)
    assert open_shard(table, partials_id="b", changelog_id="a").next_offset == 1


def interrupted():
    table, log = MemoryTable(), messages(b"a" * 1_500_000) + messages(b"b" * 1_500_000)
    shard = open_shard(table)
    feed(shard, log[:-1])
    checkpoint(shard, table)
    return dict(table), log[-1:]


def test_stored_pieces_and_chunks_carry_on():
    paths = sorted(FIXTURES.glob("*.msgpack.z"))
    assert paths
    for path in paths:
        table, log = msgspec.msgpack.decode(zlib.decompress(path.read_bytes()))
        assert feed(open_shard(MemoryTable(table)), log) == [{"sum": zlib.crc32(b"b" * 1_500_000)}]


@pytest.mark.parametrize(
    "large",
    [
        {"items": [{"key": n} for n in range(9000)]},
        {"groups": [{"items": list(range(9000))}], "text": "\0é" * 9000},
        {"by_name": {str(n): n for n in range(9000)}},
    ],
)
def test_an_oversized_result_is_cut_and_marked(large):
    message = {"monitor": "top", "records": 7, **large}
    whole = json.dumps(message)
    encoded, was_cut = encode_within(message, 10_000)
    assert was_cut
    assert 5000 < len(encoded) <= 10_000
    assert (
        json.loads(encoded).items() >= {"monitor": "top", "records": 7, "truncated": True}.items()
    )
    assert json.dumps(message) == whole
    assert encode_within(message, LIMIT) == (msgspec.json.encode(message), False)


if __name__ == "__main__":
    FIXTURES.mkdir(exist_ok=True)
    with (FIXTURES / f"{sys.argv[1]}.msgpack.z").open("xb") as file:
        file.write(zlib.compress(msgspec.msgpack.encode(interrupted()), 9))
