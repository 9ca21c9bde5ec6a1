"""A monitor that raises is reported and marked, and stops nothing else."""

import pytest

from consumers.core.envelope import Envelope
from consumers.core.merger import Merger, Output, View
from consumers.core.messages.results import WindowResult
from consumers.core.metrics import by_label
from consumers.core.rocks import StorageError
from consumers.core.versions import NewerFormatError
from consumers.events.windows.merger import WindowMerger
from consumers.events.windows.panes import Panes
from tests.support.pipeline import MemoryTable, Pipeline
from tests.support.traffic import START_MS

CONFIG = """
[[streams]]
name = "flows"
format = "goflow2"
grace = "1s"
idle = "1h"
""" + "".join(
    f'[[monitors]]\nname = "{name}"\nkind = "heavy_hitters"\nkey = ["src_addr"]\nwindow = "10s"\n'
    for name in ("top", "other")
)


def live(pipeline, seconds):
    for _ in range(seconds):
        pipeline.append([{"time_received_ns": pipeline.now_ms * 10**6, "src_addr": "192.0.2.1"}])
        pipeline.run()


def break_top(monkeypatch, method, when=lambda *_: True, error=ZeroDivisionError):
    sound = getattr(WindowMerger, method)

    def broken(self, *arguments):
        monitor = arguments[0] if method == "__init__" else self._monitor
        if monitor.name == "top" and when(*arguments):
            raise error("on purpose")
        return sound(self, *arguments)

    monkeypatch.setattr(WindowMerger, method, broken)


def outcome(pipeline, monitor):
    return [(r["records"], r.get("incomplete", False)) for r in pipeline.finals(monitor)]


@pytest.mark.parametrize("method", ["apply", "save", "view", "__init__", "finish", "missed"])
def test_a_method_that_always_raises_stops_no_other_monitor(monkeypatch, method):
    pipeline = Pipeline(CONFIG, now_ms=START_MS)
    top, other = pipeline.plan.monitors.values()
    live(pipeline, 5)
    break_top(monkeypatch, method)
    pipeline.restart()
    live(pipeline, 20)
    pipeline.shard.skip_to(pipeline.shard.next_offset)
    live(pipeline, 20)
    pipeline.checkpoint()
    pipeline.shard.finish()
    pipeline.shard.view(top)
    assert [records for records, _ in outcome(pipeline, "other")] == [10] * 4
    assert pipeline.shard.view(other).latest.records == 10
    assert "ZeroDivisionError: on purpose" in pipeline.shard.failure(top)
    assert pipeline.shard.failure(other) is None
    assert set(by_label(pipeline.metrics.monitor_errors, "monitor")) == {"top"}
    assert all(records == 10 or marked for records, marked in outcome(pipeline, "top"))


def test_a_message_that_fails_marks_its_window_and_a_replay_agrees(monkeypatch):
    break_top(monkeypatch, "apply", lambda bodies, ms: bodies and ms == START_MS + 15_000)
    pipeline = Pipeline(CONFIG, now_ms=START_MS)
    live(pipeline, 35)
    assert outcome(pipeline, "top") == [(10, False), (10, True), (10, False)]

    outputs, pipeline.outputs, pipeline.table = pipeline.outputs, [], MemoryTable()
    pipeline.shard = pipeline.open_shard()
    for _ in pipeline.partials:
        pipeline.merge(1)
        pipeline.checkpoint()
        pipeline.shard = pipeline.open_shard()
    assert pipeline.outputs == outputs


def test_a_window_that_can_never_close_is_given_up(monkeypatch):
    pipeline = Pipeline(CONFIG, now_ms=START_MS)
    sound, top = Panes.close, pipeline.plan.monitors["top"]

    def close(self, start_ms):
        if start_ms == START_MS + 10_000 and top.id in self._facts._prefix:
            raise ZeroDivisionError
        return sound(self, start_ms)

    monkeypatch.setattr(Panes, "close", close)
    live(pipeline, 45)
    assert outcome(pipeline, "top") == [(10, False), (10, True), (10, False)]
    assert outcome(pipeline, "other") == [(10, False)] * 4


@pytest.mark.parametrize("error", [StorageError, OSError, NewerFormatError])
def test_what_is_not_the_monitors_fault_still_stops_the_worker(monkeypatch, error):
    break_top(monkeypatch, "apply", error=error)
    with pytest.raises(error):
        live(Pipeline(CONFIG, now_ms=START_MS), 1)


def test_a_merger_without_windows_is_marked_for_an_hour(monkeypatch):
    class Echo(Merger):
        def apply(self, bodies, sent_ms):
            for body in bodies:
                result = WindowResult(1, body.decode() or object(), "top", True, "", "", 0, 0)
                self.context.publish(Output("estimates", "key", result))

        def save(self):
            return b""

        def view(self):
            return View()

    pipeline = Pipeline(CONFIG)
    top = pipeline.plan.monitors["top"]
    monkeypatch.setattr(top, "merger", Echo)
    sent = [(1, b"a"), (2, b""), (3, b"b"), (4_000_000, b"c")]
    outputs = [pipeline.shard.apply(Envelope(top.id, top.spec, ms, [body])) for ms, body in sent]
    found = [
        (output.message.kind, output.message.incomplete) for some in outputs for output in some
    ]
    assert found == [("a", None), ("b", True), ("c", None)]
    assert pipeline.shard.failure(top) is None
