"""Through the real decoders, readers and shard: open panes, crashes, odd input and stored bytes."""

import json
from contextlib import closing
from ipaddress import ip_network
from pathlib import Path

import msgspec
import numpy as np
import pytest

from consumers.core.input import Messages
from consumers.core.metrics import total
from consumers.demo.packets.attacks import attack
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.tables import (
    START_MS,
    to_json,
)
from consumers.formats.origin import Origin
from tests.consumers.events.test_any_traffic import traffic
from tests.support.pipeline import MemoryTable, Pipeline, make_plan
from tests.support.served import Served, at

CONFIG = '[[monitors]]\nname = "attacks"\nkind = "attacks"\n'
QUICK = CONFIG + 'quiet_for = "30s"\n'
FIXTURES = Path(__file__).parents[3] / "fixtures/attacks"


def second(number, attacked=range(20, 45)):
    rng = np.random.default_rng(number)
    flow = {"time_received_ns": (START_MS + 1000 * number) * 10**6, "dst_addr": "192.0.2.9"}
    lines = [json.dumps({**flow, "sampler_address": "198.18.0.1", "bytes": 900}).encode()] * 10
    if number in attacked:
        victim, span = ip_network("192.0.2.10"), (number, number + 1)
        packets = attack(rng, "SNMP", 0).packets(rng, victim, 1e6, span, 8192)
        lines += to_json(RouterModel(8192).export(packets))
    return lines


def play(pipeline, seconds, after=lambda number: None):
    for number in seconds:
        for partition in range(2):
            pipeline.append(second(number)[partition::2], partition, pipeline.now_ms + 1000)
        pipeline.run()
        after(number)
    return pipeline.messages("alerts")


def test_it_alerts_at_once_and_a_quiet_topic_leaves_the_end_unknown():
    pipeline = Pipeline(QUICK, 2, START_MS)
    (first,) = play(pipeline, range(21))
    assert not first["final"] and first["since"] == at(20)
    vector = first["vectors"][0]
    assert vector["filter"].startswith("dst_addr = 192.0.2.10 and proto = udp and src_port = 161 ")
    assert vector["interfaces"] == [{"name": "198.18.0.1 interface 7", "share": 1.0}]
    assert {share["name"] for share in vector["source_as"]} == {"AS64500", "AS64501", "AS64502"}
    play(pipeline, range(21, 45))
    pipeline.run(20)
    assert not pipeline.messages("alerts")[-1]["end_unknown"]
    pipeline.run(30)
    silent = pipeline.messages("alerts")[-1]
    assert silent["state"] == "firing" and silent["end_unknown"]
    pipeline.run(1800)
    end = pipeline.messages("alerts")[-1]
    assert end["end_unknown"]
    assert (end["state"], end["since"], end["duration_seconds"]) == ("resolved", at(20), 25)
    assert not pipeline.messages("estimates")


def test_a_flood_soon_after_an_ended_one_has_a_start_of_its_own():
    pipeline = Pipeline(CONFIG + 'quiet_for = "10s"\n', 1, START_MS)
    for number in range(120):
        lines = second(number, attacked=[*range(20, 25), *range(70, 80)])
        pipeline.append(lines, 0, pipeline.now_ms + 1000)
        pipeline.run()
    ended = [alert for alert in pipeline.messages("alerts") if alert["state"] == "resolved"]
    spans = [(alert["since"], alert["duration_seconds"]) for alert in ended]
    assert spans == [(at(20), 5), (at(70), 10)]


def test_a_merger_that_crashes_says_the_same_again():
    calm, crashing = Pipeline(QUICK, 2, START_MS), Pipeline(QUICK, 2, START_MS)

    def crash(number):
        if number % 7 == 0:
            crashing.checkpoint()
        elif number % 5 == 0:
            crashing.shard = crashing.open_shard()

    expected = play(calm, range(100))
    assert play(crashing, range(100), crash) == expected and expected[-1]["state"] == "resolved"


def test_the_sample_does_not_depend_on_batches():
    monitor = make_plan(CONFIG).monitors["attacks"]
    lines = [line for number in range(20, 30) for line in second(number)] * 3
    messages = Messages.of(lines, np.arange(len(lines)))
    batch, _ = monitor.source.decoder(monitor.fields())(messages)
    batch.origin = Origin(messages, batch.message, 0, None)
    found = set()
    for size in 97, 1000, len(batch):
        summary = monitor.new_summary()
        for start in range(0, len(batch), size):
            monitor.add(summary, batch.take(slice(start, start + size)))
            if size == 1000:
                summary.to_bytes()
        found.add(summary.to_bytes())
    assert len(found) == 1 and len(found.pop()) < 25_000


@pytest.mark.parametrize("version", [1, 2])
def test_stored_state_is_read_in_the_middle_of_an_attack(version):
    """The fixture is the table after `play(pipeline, range(42))` and a checkpoint."""
    pipeline = Pipeline(QUICK, 2, START_MS + 42_000)
    stored = (FIXTURES / f"table-{version}.msgpack").read_bytes()
    pipeline.table = MemoryTable(msgspec.msgpack.decode(stored))
    pipeline.shard = pipeline.open_shard()
    pipeline.partials = [b""] * pipeline.shard.next_offset
    end = play(pipeline, range(50, 110))[-1]
    assert (end["state"], end["since"]) == ("resolved", at(20))
    assert end["peak_pps"] == pytest.approx(1e6, rel=0.1)


@pytest.mark.parametrize(
    "more", [{}, {"proto": 17, "src_port": 123, "bytes": 2**49}, {"proto": 6, "packets": 2**53}]
)
def test_no_traffic_stops_it(more, tmp_path):
    rng = np.random.default_rng(len(str(more)))
    stream = '[[streams]]\nname = "flows"\nformat = "goflow2"\ngrace = "0s"\n'
    with closing(Served(tmp_path, stream + CONFIG, partitions=4)) as served:
        for number, shape in enumerate(["huge", "flood", "single", "zero", "missing", "huge"]):
            records = ({**r, **more, "time_received": at(number * 10)} for r in traffic(shape, rng))
            served.feed([json.dumps(record).encode() for record in records])
            assert served.request("/live.json")[0] == served.request("/metrics")[0] == 200
        served.finish()
        assert not total(served.worker_state.metrics.monitor_errors)
    assert all(output.topic == "alerts" for output in served.outputs)
    assert served.outputs or "src_port" not in more
