"""What a release stored must open in every later one. Never regenerate a fixture: add another.

python -m tests.consumers.runtime.state.test_stored_formats NAME writes the fixture NAME.
"""

import sys
import zlib
from pathlib import Path

import msgspec
import pytest

from consumers.core import envelope
from consumers.core.reader import Checkpoint
from consumers.core.versions import NewerFormatError
from consumers.runtime import pieces
from tests.support.pipeline import MemoryTable, Pipeline
from tests.support.traffic import START_MS

FIXTURES = Path(__file__).parents[3] / "fixtures/state"
CONFIG = """
[[streams]]
name = "flows"
format = "goflow2"
grace = "1s"
idle = "5s"

[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["src_addr"]
weight = "bytes"
window = "20s"
step = "10s"

[[monitors]]
name = "distinct"
kind = "distinct"
key = ["src_addr"]
window = "10s"

[[monitors]]
name = "f2"
kind = "f2"
key = ["src_addr", "dst_addr"]
weight = "bytes"
window = "10s"

[[alerts]]
name = "hog"
monitor = "top"
rate_above = "1 kbps"

[[alerts]]
name = "flood"
monitor = "distinct"
deviation = 5
"""


def traffic(pipeline, first_s, last_s):
    for second in range(first_s, last_s):
        flow = {"time_received_ns": (START_MS + second * 1000) * 10**6, "dst_addr": "2001:db8::1"}
        sizes = {"192.0.2.1": 1000 if second < 30 else 1, f"10.0.0.{second}": 10}
        for partition, (source, size) in enumerate(sizes.items()):
            pipeline.append([{**flow, "src_addr": source, "bytes": size}], partition)


def interrupted():
    """Closed panes, open panes, a firing alert, and partials that are not applied yet."""
    pipeline = Pipeline(CONFIG, 2)
    traffic(pipeline, 0, 18)
    pipeline.run(3)
    pipeline.checkpoint()
    traffic(pipeline, 18, 27)
    pipeline.run(3)
    return pipeline


def continued(pipeline):
    traffic(pipeline, 27, 60)
    pipeline.run(12)
    return pipeline


def without_rates(result):
    own = {name: value for name, value in result.items() if name not in ("bps", "pps", "rates")}
    return own | {"items": list(map(without_rates, own["items"]))} if "items" in own else own


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.msgpack.z")), ids=lambda path: path.name)
def test_stored_state_partials_and_offsets_carry_on(path):
    table, partials, committed, now_ms = msgspec.msgpack.decode(zlib.decompress(path.read_bytes()))
    resumed = Pipeline(CONFIG, 2, now_ms)
    traffic(resumed, 0, 27)
    resumed.table, resumed.partials = MemoryTable(table), partials
    resumed.committed = [Checkpoint(*checkpoint) for checkpoint in committed]
    resumed.shard = resumed.open_shard()
    for partition in range(2):
        resumed.restart_ingest(partition)
    continued(resumed)

    unbroken = continued(interrupted())
    for monitor in ("top", "distinct", "f2"):
        # Windows with panes from before there were rates have none. Later ones are equal in full.
        found, expected = resumed.finals(monitor), unbroken.finals(monitor)[1:]
        assert list(map(without_rates, found)) == list(map(without_rates, expected))
        assert found[-2:] == expected[-2:]
    assert [result["total"] for result in resumed.finals("top")[:2]] == [20_200, 20_200]
    assert [alert["state"] for alert in resumed.messages("alerts")] == ["resolved"]


def test_there_is_a_fixture():
    assert list(FIXTURES.glob("*.msgpack.z"))


def test_a_damaged_or_newer_partial_is_not_applied(monkeypatch):
    sound = interrupted().partials[0]
    with pytest.raises(ValueError, match="damaged"):
        envelope.decode(sound[:20] + bytes([sound[20] ^ 1]) + sound[21:])
    monkeypatch.setattr(envelope.PACKING, "version", 3)
    newer = envelope.decode(sound).encode()
    monkeypatch.undo()
    with pytest.raises(NewerFormatError):
        pieces.decode(newer)


def test_offsets_that_a_later_release_committed_are_not_taken_for_a_new_group():
    pipeline = interrupted()
    pipeline.committed[0] = Checkpoint(5, '{"version": 2, "position": "in another form"}')
    with pytest.raises(NewerFormatError, match="committed offset has format version 2"):
        pipeline.restart_ingest(0)


if __name__ == "__main__":
    made = interrupted()
    stored = msgspec.msgpack.encode([dict(made.table), made.partials, made.committed, made.now_ms])
    with (FIXTURES / f"{sys.argv[1]}.msgpack.z").open("xb") as file:
        file.write(zlib.compress(stored, 9))
