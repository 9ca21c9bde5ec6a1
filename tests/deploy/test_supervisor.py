"""The supervisor as a real process, over small programs that stand in for the parts."""

import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from deploy.up import child
from tests.support.tools import wait_until
from tests.support.up import ROOT, has_ended

SUPERVISOR = """
import sys
from deploy.up import data_folder, options, parts, supervisor

parts.Worker.probe = parts.Goflow2.probe = None
parts.Goflow2.stop_timeout_s = 1
chosen = options.parse(["--data", sys.argv[1], "--kafka-port", "1"])
own = parts.all_parts(chosen, data_folder.DataFolder(chosen.data))
supervisor.Supervisor(own, [sys.executable, "-c", sys.argv[2], sys.argv[1]], "up").run()
"""
PART = """
import os, pathlib, signal, sys
folder, name = pathlib.Path(sys.argv[1]), sys.argv[2]

def note(event):
    with (folder / "events").open("a") as events:
        events.write(f"{name} {event} {os.getpid()}\\n")

if (folder / f"{name}-refuses").exists():
    print("a reason")
    sys.exit(os.EX_CONFIG)
hangs = (folder / f"{name}-hangs").exists()
signal.signal(signal.SIGHUP, lambda *_: note("reloaded"))
signal.signal(signal.SIGTERM, lambda *_: hangs or (note("stopped"), sys.exit()))
note("started")
while True:
    signal.pause()
"""


class Supervised:
    def __init__(self, folder):
        self.folder, self.output = folder, folder / "output"
        (folder / "logs").mkdir()
        (folder / "events").touch()
        with self.output.open("w") as out:
            command = [sys.executable, "-c", SUPERVISOR, str(folder), PART]
            self.process = subprocess.Popen(command, cwd=ROOT, stdout=out, stderr=out)

    def seen(self, event, count=0):
        """The parts that have had this event, and their process ids, once there are so many."""

        def found():
            lines = map(str.split, (self.folder / "events").read_text().splitlines())
            return [(name, int(pid)) for name, own, pid in lines if own == event]

        wait_until(lambda: len(found()) >= count, f"{count} {event}", 30)
        return found()

    def kill(self, name):
        psutil.Process(dict(self.seen("started", 3))[name]).kill()


@pytest.fixture
def up(tmp_path):
    made = Supervised(tmp_path)
    with made.process:
        try:
            made.seen("started", 3)
            yield made
        finally:
            with suppress(ProcessLookupError):
                made.process.kill()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_only_the_worker_is_reloaded_and_kafka_stops_last(up, how):
    up.process.send_signal(signal.SIGHUP)
    up.seen("reloaded", 1)
    up.process.send_signal(how)
    assert up.process.wait(30) == 0
    assert [name for name, _ in up.seen("reloaded")] == ["worker"]
    assert [name for name, _ in up.seen("stopped")] == ["goflow2", "worker", "kafka"]


def test_no_part_outlives_a_killed_supervisor(up):
    parts = [psutil.Process(pid) for _, pid in up.seen("started")]
    assert not any(map(has_ended, parts))
    up.process.kill()
    wait_until(lambda: all(map(has_ended, parts)), "the parts to end", 10)


def test_a_dead_part_is_started_again_and_one_that_hangs_is_killed(up):
    (up.folder / "goflow2-hangs").touch()
    up.kill("goflow2")
    assert up.seen("started", 4)[3][0] == "goflow2"
    up.process.terminate()
    assert up.process.wait(30) == 0
    assert "goflow2 did not stop in 1 s" in up.output.read_text()
    assert [name for name, _ in up.seen("stopped")] == ["worker", "kafka"]


def test_a_part_that_refuses_waits_for_sighup_while_the_others_go_on(up):
    (up.folder / "worker-refuses").touch()
    up.kill("worker")
    wait_until(lambda: f"kill -HUP {up.process.pid}" in up.output.read_text(), "advice", 30)
    assert (up.folder / "logs/worker.log").read_text() == "a reason\n"
    (up.folder / "worker-refuses").unlink()
    up.process.send_signal(signal.SIGHUP)
    assert up.seen("started", 4)[3][0] == "worker"
    assert up.seen("stopped") == []


def test_a_log_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(child, "LOG_BYTES", 1000)
    run = child.Child(["seq", "2000"], tmp_path / "part.log", lambda _: None)
    run.process.wait(30)
    wait_until(lambda: "2000" in run.last_lines.copy(), "the last line", 30)
    run.clear_up()
    sizes = [path.stat().st_size for path in tmp_path.iterdir()]
    assert len(sizes) == child.LOG_FILES
    assert max(sizes) <= 1000
    assert (tmp_path / "part.log").read_text().endswith("2000\n")
