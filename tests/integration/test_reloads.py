"""Reloading workers under load."""

import signal
import threading
import time

import numpy as np
import pytest

from tests.support.traffic import check_top_talkers, flow_config, flows

EXTRA = """
[[networks]]
file = "networks.txt"

[[monitors]]
name = "by-network"
kind = "heavy_hitters"
key = ["dst_network"]
window = "10s"

[[alerts]]
name = "busy"
monitor = "top"
above = {floor}
total = true
"""
LONG = pytest.mark.long, pytest.mark.timeout(900)


def configure(site, number):
    stream = (
        f'grace = "1s"\nidle = "5s"\ndefault_sampling_rate = {{ "192.0.2.250" = {number + 1} }}'
    )
    site.configure(flow_config("10s", stream, extra=EXTRA.format(floor=number + 1)))


def name_everything(site, name):
    (site.folder / "networks.txt").write_text(f"0.0.0.0/0 {name}\n::/0 {name}\n")


def reload(site, workers):
    before = [worker.log.count("reloaded") for worker in workers]
    for worker in workers:
        worker.process.send_signal(signal.SIGHUP)
    site.wait_for(
        lambda: all(w.log.count("reloaded") > n for w, n in zip(workers, before, strict=True)),
        "a reload",
    )


@pytest.mark.parametrize(
    ("count", "reloads", "between"),
    [(2, 6, 4000), *(pytest.param(count, 100, 20_000, marks=LONG) for count in (1, 2))],
)
def test_reloads_under_load_leave_every_window_exact(site, count, reloads, between):
    """Of so many workers, with so many flows between two reloads."""
    made = flows(between * reloads, 7 * reloads)
    lines = made.to_json()
    name_everything(site, "old")
    configure(site, 0)
    site.create_topic(4)
    workers = [site.start(state=f"state-{number}") for number in range(count)]
    for worker in workers:
        worker.wait_ready()

    def produce(first):
        for start in np.linspace(first, first + between, 10, endpoint=False, dtype=int):
            site.produce(lines[start : start + between // 10])
            time.sleep(0.1)

    for number in range(reloads):
        load = threading.Thread(target=produce, args=(number * between,))
        load.start()
        configure(site, number + 1)
        if number == reloads // 2:
            name_everything(site, "new")
        reload(site, workers)
        load.join()
    check_top_talkers(site.wait_for_records("top", len(made)), made, 10_000)
    named = site.wait_for_records("by-network", len(made))
    assert [[item["key"]["dst_network"] for item in named[n]["items"]] for n in (0, -1)] == [
        ["old"],
        ["new"],
    ]
    assert [alert["state"] for alert in site.received("alerts") if alert["alert"] == "busy"] == [
        "firing"
    ]
    assert sum(worker.metric("late_records_total") for worker in workers) == 0

    first = workers[0]
    (site.folder / "networks.txt").write_text("192.0.2.0/24 a\nnonsense b\n")
    site.wait_for(lambda: "the old one stays" in first.log, "the refusal")
    assert "networks.txt:2" in first.log
    assert (first.metric("reload_ok"), first.metric("reloads_total", outcome="refused")) == (0, 1)
    name_everything(site, "mended")
    site.wait_for(lambda: first.metric("reload_ok"), "the mended file")
    site.config.write_text(site.config.read_text() + '[http]\nmax_range = "1d"\n')
    reload(site, [first])
    assert "the change to [http] needs a restart" in first.log
    assert first.metric("restart_needed") == 1
