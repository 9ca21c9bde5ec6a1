"""What is kept, and that it depends on the log alone."""

import json
import random
from ipaddress import ip_address
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from consumers.core.errors import ConfigError
from consumers.core.input import Messages
from consumers.core.units import iso_time
from consumers.events.explorer import sampler
from consumers.events.explorer.block import Block
from consumers.events.explorer.minutes import read_minutes
from consumers.events.explorer.question import QueryError
from consumers.events.history import columns as packing
from consumers.events.windows import partials
from consumers.formats.origin import Origin
from consumers.runtime import pieces
from sketches import PrioritySample
from sketches.extension import Column
from tests.support.explorer import ask, config, deal
from tests.support.pipeline import Pipeline, make_plan
from tests.support.traffic import START_MS, flows

FIXTURE = Path(__file__).parents[3] / "fixtures/explorer/block-1.bin"
SMALL = config("size = 32")
EVENTS = 'format = "json"\ntime = "ts"\ngrace = "0s"'


def minutes(pipeline):
    with pipeline.shard.reading(pipeline.plan.monitors["explorer"]) as merger:
        return [block.data for block in merger.recent(0, 2 * START_MS)]


def calm(lines, partitions, text=SMALL):
    pipeline = Pipeline(text, partitions)
    deal(pipeline, lines)
    pipeline.run(16)
    return pipeline


def test_a_minute_is_the_priority_sample_of_its_records():
    made = flows(3000, 59)
    (data,) = minutes(calm(made.to_json(), 3))
    sample = PrioritySample(32, ("bytes", "packets", "flows"))
    for partition in range(3):
        rows = np.arange(partition, len(made), 3)
        messages = Messages.of([b""] * len(rows), np.arange(len(rows)))
        ids = Origin(messages, np.arange(len(rows)), partition, None).ids
        weights = {"bytes": made.size[rows], "packets": made.details()["packets"][rows]}
        sample.update(rows, weights | {"flows": None}, ids=ids)
    block = Block(data)
    order = block.rows().ids.argsort()
    assert block.rows().ids[order].tolist() == sample.ids.tolist()
    assert block.header.thresholds == [sample.threshold(name) for name in sample.totals]
    assert block.header.totals == list(sample.totals.values())
    assert block["dst_port"].low[order].tolist() == made.dst_port[sample.sample()].tolist()
    assert block.time_ms[order].tolist() == made.time_ms[sample.sample()].tolist()


@pytest.mark.parametrize("seed", range(4))
def test_workers_batches_and_restarts_change_no_byte(seed, monkeypatch):
    lines, rng = flows(4000, 179).to_json(), random.Random(seed)
    wanted = minutes(calm(lines, 4))
    monkeypatch.setattr(sampler, "WAITING_BYTES", rng.choice([20_000, 1 << 30]))
    stormy, workers = Pipeline(SMALL, 4), [make_plan(SMALL), make_plan(SMALL)]
    deal(stormy, lines)
    while any(ingester.unread for ingester in stormy.ingesters):
        ingester, stormy.now_ms = rng.choice(stormy.ingesters), stormy.now_ms + 100
        ingester.read(rng.choice([1, 30, 300]))
        if rng.random() < 0.5:
            ingester.cycle(commits=rng.random() < 0.7)
            ingester.drain()
        if rng.random() < 0.15:
            stormy.restart_ingest(ingester.partition, rng.choice(workers))
        stormy.merge()
        if rng.random() < 0.1:
            stormy.checkpoint()
        if rng.random() < 0.1:
            stormy.shard = stormy.open_shard()
    stormy.run(16)
    assert len(wanted) == 3
    assert minutes(stormy) == wanted
    assert stormy.outputs == []


def test_the_partitions_of_a_worker_send_one_sample_between_them():
    pipeline = Pipeline(SMALL, 16)
    deal(pipeline, flows(8000, 50).to_json())
    for ingester in pipeline.ingesters:
        ingester.read()
    pipeline.run(1)
    monitor = pipeline.plan.monitors["explorer"]
    bodies = [partials.decode(b) for sent in pipeline.partials for b in pieces.decode(sent).bodies]
    parts = [monitor.load_summary(b.summary) for b in bodies if isinstance(b, partials.Partial)]
    assert len(parts) == 16
    assert sum(part.sketch.blocks[0].header.rows for part in parts) <= 3 * 32
    assert ask(pipeline, -60, measure="flows").total.estimate == 8000


def test_messages_of_many_records_keep_each_record_its_own_fields():
    made = flows(600, 50)
    lines = made.to_json()
    arrays = [b"[" + b",".join(lines[at : at + 7]) + b"]" for at in range(0, len(lines), 7)]
    found = ask(calm(arrays, 1), rows=1000).records
    truth = set(zip(map(iso_time, made.time_ms), made.size, made.dst_port, strict=True))
    assert len(found) >= 32
    assert {(row["time"], row["bytes"], row["dst_port"]) for row in found} <= truth


def test_only_the_chosen_fields_are_stored_and_addresses_are_cut():
    keys = 'fields = ["src_addr", "dst_addr/16", "sampler_address"]\ntruncate = [24, 48]'
    pipeline = calm(flows(300, 50).to_json(), 1, config(keys))
    block = Block(*minutes(pipeline))
    assert set(block) == {"src_addr", "dst_addr", "sampler_address", "bytes", "packets"}
    assert not (block["src_addr"].low & np.uint64(0xFF)).any()
    assert not (block["dst_addr"].low & np.uint64(0xFFFF)).any()
    assert (block["sampler_address"].low & np.uint64(0xFF)).all()
    first = ask(pipeline, by="src_addr", where="src_addr in 10.0.0.0/8").items[0]
    assert first.key == {"src_addr": "10.0.0.0/24"}
    assert ask(pipeline, where=first.filter).total.estimate == first.estimate
    with pytest.raises(QueryError, match=r"truncated; ask for src_addr in 10\.0\.0\.0/24"):
        ask(pipeline, where="src_addr = 10.0.0.1")
    with pytest.raises(QueryError, match='"proto" is not among'):
        ask(pipeline, by="proto")


def test_a_change_of_fields_keeps_the_history_and_says_what_it_lacks():
    pipeline = calm(flows(100, 50).to_json(), 1, config('fields = ["src_addr"]'))
    pipeline.restart(config('fields = ["src_addr", "proto"]\nsize = 100'))
    deal(pipeline, flows(50, 50, START_MS + 120_000).to_json())
    pipeline.run(16)
    answer = ask(pipeline, by="proto", measure="flows")
    assert (answer.total.estimate, answer.items[0].key) == (150, {"proto": None})
    assert answer.warnings == ['"proto" was not stored before 2026-01-01T00:01:00Z']


def test_events_with_fractions_long_text_and_bad_weights():
    records = [
        {"ts": iso_time(START_MS + n), "user": user, "cost": cost}
        for n, (user, cost) in enumerate(
            [("a", 0.25), ("a", 0.5), (None, 2), ("b" * 900, 1), ("c", "x"), ("c", -1), ("d", None)]
        )
    ]
    pipeline = calm(records, 1, config('fields = ["user"]\nweights = ["cost"]', EVENTS))
    found = {item.key["user"]: item.estimate for item in ask(pipeline, by="user").items}
    (long,) = (user for user in found if user and len(user) > 1)
    assert (found, len(long)) == ({None: 2, long: 1, "a": 0.75}, 256)
    assert ask(pipeline, measure="records").total.estimate == 5
    assert [offset for _, offset, _ in pipeline.rejects] == [4, 5]


@pytest.mark.parametrize(
    ("keys", "stream", "cause"),
    [
        ("", EVENTS, '"fields" is required'),
        ('fields = ["src_adr"]', "", 'Did you mean "src_addr"'),
        ('fields = ["proto/24"]', "", "holds no addresses"),
        ('fields = ["src_addr", "src_addr/8"]', "", "twice"),
        ("truncate = [33, 48]", "", "truncate"),
        ('retention = "5m"', "", "at least 1h"),
        (
            f"size = 32768\nfields = {json.dumps(list('abcdefgh'))}\nweights = ['x', 'y']",
            EVENTS,
            "large",
        ),
    ],
)
def test_a_config_that_cannot_work_is_refused(keys, stream, cause):
    with pytest.raises(ConfigError, match=cause):
        make_plan(config(keys, stream))


_VALUES = st.none() | st.booleans() | st.text() | st.binary() | st.ip_addresses()
_VALUES |= st.integers(-(2**100), 2**100) | st.floats(allow_infinity=False)


@settings(max_examples=60)
@given(st.lists(_VALUES, max_size=8), st.sampled_from([1, 200]))
def test_any_column_is_unpacked_as_it_was(values, repeats):
    column = Column.of(values * repeats)
    found = packing.unpack([memoryview(packing.pack(column))] * 2, len(column))
    assert found.hashes.tolist() == column.hashes.tolist() * 2


def test_a_stored_block_of_version_1_is_still_read():
    block = Block(FIXTURE.read_bytes())
    assert (block.header.start_ms, block.header.totals) == (START_MS, [4950.0, 100.0])
    assert block.header.rows == len(block.time_ms) >= 16
    for row, cost in enumerate(block.weights()[0].astype(int).tolist()):
        assert block["user"].value(row) == f"user-{cost}"
        assert block["client"].value(row) == ip_address(f"192.0.2.{cost}")
        assert block.time_ms[row] == START_MS + 100 * cost
    again = Block.merged([block], START_MS, START_MS + 60_000).header
    assert again == msgspec.structs.replace(block.header, reach_ms=0)


def test_a_stored_block_of_version_2_is_still_read():
    header = Block(FIXTURE.with_name("block-2.bin").read_bytes()).header
    assert (header.began_ms, header.longest_ms) == (START_MS - 60_000, 90_000)
    assert read_minutes(header.minutes, 3)[:, :2].tolist() == [[6000, 60], [3000, 30]]


def test_damage_anywhere_in_a_block_is_noticed_or_harmless():
    data = FIXTURE.read_bytes()

    def content(block):
        return [
            block.header,
            *(a.tolist() for a in block.rows()[:3]),
            block["user"].hashes.tolist(),
        ]

    for at in range(len(data)):
        try:
            found = content(Block(data[:at] + bytes([data[at] ^ 2]) + data[at + 1 :]))
        except ValueError:
            continue
        assert found == content(Block(data))
