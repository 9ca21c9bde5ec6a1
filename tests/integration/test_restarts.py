"""Stopping a worker in mid-window, with its state directory kept, lost or damaged."""

import shutil
import signal

import pytest

from tests.support.traffic import check_top_talkers, flow_config, flows


def keep(folder):
    pass


def overwrite_every_file(folder):
    for path in folder.rglob("*"):
        if path.is_file():
            path.write_bytes(b"\xa5" * max(path.stat().st_size, 1))


def cut_the_write_ahead_logs(folder):
    logs = [path for path in folder.rglob("*.log") if path.stat().st_size]
    assert logs
    for path in logs:
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize(
    ("how", "damage"),
    [
        (signal.SIGTERM, keep),
        (signal.SIGINT, shutil.rmtree),
        (signal.SIGTERM, overwrite_every_file),
        (signal.SIGKILL, cut_the_write_ahead_logs),
    ],
)
def test_totals_survive_a_stop_in_mid_window(site, how, damage):
    made = flows(14_000, 35)
    lines = made.to_json()
    # Sliding windows need the panes that were closed before the stop.
    site.configure(flow_config("30s", 'grace = "1s"\nidle = "1h"', 'step = "10s"'))
    site.create_topic(4)
    site.produce(lines[:10_000])
    worker = site.start()
    site.wait_for(lambda: len(site.finals("top")) == 2, "the windows before the stop")
    site.wait_for(lambda: any(not result["final"] for result in site.received()), "a preview")
    assert worker.stop(how) == (-how if how == signal.SIGKILL else 0)
    damage(site.folder / "state")

    site.produce(lines[10_000:])
    site.configure(flow_config("30s", 'grace = "1s"\nidle = "2s"', 'step = "10s"'))
    worker = site.start()
    check_top_talkers(site.wait_for_records("top", 3 * len(made)), made, 30_000, 10_000)
    assert worker.metric("late_records_total") == 0


def test_a_second_worker_on_the_same_directory_is_refused(site):
    site.configure(flow_config())
    first = site.start("merge").wait_ready()
    second = site.start("merge")
    assert second.process.wait(60) == 1
    assert f"is in use by another sketchwatch (process {first.process.pid})" in second.log
    assert first.get("/readyz")[0] == 200
