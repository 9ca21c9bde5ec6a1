"""The released code stops in mid-window on real Kafka, and today's code carries on."""

import json
import signal

import numpy as np
import pytest

from consumers.demo import traffic
from consumers.matrices import ResultReader, encode_chunks
from tests.support import released
from tests.support.documents import page, prose
from tests.support.site import Site
from tests.support.traffic import START_MS, flows
from tests.upgrade import observed
from tests.upgrade.answers import MONITORS, check
from tests.upgrade.copying import copy_installation
from tests.upgrade.edge import Edge
from tests.upgrade.observed import alerts, api, at, only_fields_of

STOP_S, END_S = 25, 60
CONFIG = """
[kafka]
session_timeout = "6s"

[[streams]]
name = "flows"
topic = "$TOPIC"
format = "goflow2"
grace = "1s"
idle = "1h"

[[streams]]
name = "pages"
topic = "$TOPIC-pages"
format = "documents"

[[streams]]
name = "matrices"
topic = "$TOPIC-matrices"
format = "matrix"

[[monitors]]
name = "copies"
stream = "pages"
kind = "duplicates"

[[monitors]]
name = "fit"
stream = "matrices"
kind = "least_squares"
timeout = "1h"

[[monitors]]
name = "sliding"
stream = "flows"
kind = "heavy_hitters"
key = ["src_addr"]
weight = "bytes"
window = "30s"
step = "10s"

[[alerts]]
name = "link-filler"
monitor = "heavy_hitters"
rate_above = "100 Mbps"
""" + "".join(
    f'[[monitors]]\nname = "{name}"\nstream = "flows"\nwindow = "10s"\n{table}\n'
    for name, table in MONITORS.items()
)


UNKNOWN_COLLATERAL = "sketchwatch_attack_vector_collateral_bps["
OLD = f"start={at(0)}&end={at(20)}"
ROUTES = ["monitors", "alerts", "status", "monitors/copies", "monitors/fit"]
ROUTES += [f"monitors/sliding/range?{OLD}&top=5"] + [
    f"monitors/{name}{what}"
    for name in MONITORS
    for what in ("", f"/range?{OLD}", f"/results?{OLD}&limit=5")
]


class Inputs:
    """Each stream in two parts, for before the upgrade and after it."""

    def __init__(self, site):
        self.site, rng = site, np.random.default_rng(0)
        span = START_MS + 10_000, START_MS + 40_000
        hog = traffic.incident(rng, span, traffic.HOG.repeat(300), traffic.VICTIM, 5_000_000)
        self.made = flows(9000, END_S + 5).mixed_with(hog)
        self.lines = self.made.to_json()
        self.records = [json.loads(line) for line in self.lines]
        self.coefficients, rows = [2.0, -3.0, 0.5], rng.normal(size=(400, 3))
        self.matrix = np.c_[rows, rows @ self.coefficients]
        self.halved = list(encode_chunks("halved", self.matrix, by="rows", cells=400))
        assert len(self.halved) > 2
        for suffix in ("", "-pages", "-matrices"):
            site.create_topic(4, site.topic + suffix)

    def rows(self, start_s, end_s):
        times = START_MS + start_s * 1000, START_MS + end_s * 1000
        return slice(*np.searchsorted(self.made.time_ms, times))

    def between(self, start_s, end_s):
        return self.records[self.rows(start_s, end_s)]

    def send_first(self):
        pages = [page("a", prose(1)), page("b", prose(2)), page("a2", prose(1))]
        whole = encode_chunks("whole", self.matrix, by="rows")
        self._send(self.lines[self.rows(0, STOP_S)], pages, [*self.halved[:2], *whole])

    def send_rest(self):
        self._send(
            self.lines[self.rows(STOP_S, END_S + 5)], [page("b2", prose(2))], self.halved[2:]
        )

    def _send(self, lines, pages, chunks):
        site = self.site
        site.produce([*lines, b"not a flow"])
        site.produce(pages, f"{site.topic}-pages", partition=0)
        site.produce(chunks, f"{site.topic}-matrices", partition=0)


def fits(site):
    reader = ResultReader()
    results = filter(None, (reader.add(m) for m in site.received() if m["monitor"] == "fit"))
    return {result.message["matrix"]: result.message for result in results}


def wait_until_caught_up(site, worker, inputs, end_s, matrices):
    """All that was sent up to `end_s` has reached merge, and the windows before it are final."""
    count, closed = len(inputs.between(0, end_s)), end_s // 10

    def has_merged(name):
        status, body = worker.get(f"/api/v1/monitors/{name}/range?start={at(0)}&end={at(end_s)}")
        return status == 200 and json.loads(body)["records"] >= count

    for name in [*MONITORS, "sliding"]:
        site.wait_for(lambda n=name: len(site.finals(n)) >= closed and has_merged(n), name, 400)
    site.wait_for(lambda: len(fits(site)) == matrices, "the matrices", 400)
    site.wait_for(lambda: len(alerts(site, "copies")) >= matrices, "the duplicates", 400)
    site.wait_for(lambda: len(alerts(site, "heavy_hitters")) >= matrices, "the rate alert")
    site.wait_for(lambda: worker.metric("rejected_records_total"), "the bad record")
    worker.wait_ready()


def published(site):
    return {topic: list(site.received(topic)) for topic in ("estimates", "alerts", "dead-letters")}


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "release",
    [
        *(pytest.param(older, marks=pytest.mark.long) for older in list(released.RELEASES)[:-1]),
        list(released.RELEASES)[-1],
    ],
)
def test_todays_code_finishes_what_the_release_began(release, site, kafka, tmp_path):
    """The release runs once, since compiling its kernels takes most of the time.

    One installation keeps the state that it leaves on SIGTERM. The other is a copy of its topics
    and offsets as a crash would leave them, and has no state directory.
    """
    edge = Edge(site) if release != released.FIRST else None
    site.configure(CONFIG + (Edge.CONFIG if edge else ""))
    inputs, program = Inputs(site), released.sketchwatch(release)
    inputs.send_first()
    old = site.start(program=program)
    wait_until_caught_up(site, old, inputs, STOP_S, matrices=1)
    if edge:
        edge.observe_release(old, program)
    routes = [*ROUTES, *(Edge.ROUTES if edge else ())]
    shown = observed.routes(old, routes) | observed.metrics(old)
    [firing] = rate_alerts(old)

    (tmp_path / "lost").mkdir()
    with Site(kafka, tmp_path / "lost") as lost:
        old.process.send_signal(signal.SIGSTOP)
        copy_installation(site, lost)
        old.process.send_signal(signal.SIGCONT)
        old.stop()
        upgrades = [Upgrade(own, routes) for own in (site, lost)]
        for upgrade in upgrades:
            upgrade.check_start(firing)
            if edge:
                edge.check_start(upgrade.site, upgrade.worker, crashed=upgrade.site is lost)
        inputs.send_rest()
        if edge:
            edge.send_rest()
        for upgrade in upgrades:
            if edge:
                edge.check_end(upgrade.site, upgrade.worker, crashed=upgrade.site is lost)
            upgrade.check_end(inputs, shown)


def rate_alerts(worker):
    listed = api(worker, "alerts")["alerts"]
    return [alert for alert in listed if alert["monitor"] == "heavy_hitters"]


class Upgrade:
    """Notes what the release left at a site, and starts today's code there."""

    def __init__(self, site, routes):
        self.site, self.routes = site, routes
        self.old_finals = {name: site.finals(name) for name in MONITORS}
        assert {len(finals) for finals in self.old_finals.values()} == {2}
        self.old_messages, self.old_partials = published(site), observed.partials(site)
        self.worker = site.start()

    def check_start(self, firing):
        site, new = self.site, self.worker.wait_ready()
        site.wait_for(lambda: new.get("/api/v1/alerts")[0] == 200, "every monitor to be known")
        site.wait_for(lambda: rate_alerts(new), "the alert to be known")
        assert [alert["since"] for alert in rate_alerts(new)] == [firing["since"]]
        site.wait_for(lambda: new.metric("alert_firing"), "the alert's metric")
        site.wait_for(lambda: all(new.get(f"/api/v1/{r}")[0] == 200 for r in self.routes), "routes")
        self.shown = observed.routes(new, self.routes) | observed.metrics(new)

    def check_end(self, inputs, shown_by_release):
        site, new = self.site, self.worker
        wait_until_caught_up(site, new, inputs, END_S, matrices=2)

        check_windows(site, new, inputs, self.old_finals)
        fired, resolved = alerts(site, "heavy_hitters")
        assert (fired["state"], fired["key"]) == ("firing", {"src_addr": "203.0.113.66"})
        assert (resolved["state"], resolved["since"]) == ("resolved", fired["since"])
        assert at(40) <= resolved["window_start"] <= at(50)
        pairs = [{alert["id"], alert["match"]} for alert in alerts(site, "copies")]
        assert pairs == [{"a", "a2"}, {"b", "b2"}]
        assert np.allclose(fits(site)["halved"]["coefficients"], inputs.coefficients)
        assert new.metric("late_records_total") == 0

        self.shown |= observed.routes(new, self.routes) | observed.metrics(new)
        # The release gave 0 for a collateral that it could not know. That series is now left out.
        lost = shown_by_release - self.shown
        assert {each for each in lost if not each.startswith(UNKNOWN_COLLATERAL)} == set()
        for topic, messages in published(site).items():
            later = observed.messages(messages[len(self.old_messages[topic]) :])
            assert observed.messages(self.old_messages[topic]) - later == set()
        new_partials = set(observed.partials(site)) - set(self.old_partials)
        for monitor_id in set(map(observed.monitor_id, self.old_partials)):
            assert any(monitor_id in partial for partial in new_partials), monitor_id.hex()


def check_windows(site, worker, inputs, old_finals):
    for name in MONITORS:
        finals = site.finals(name)
        assert [result["window_start"] for result in finals] == list(map(at, range(0, END_S, 10)))
        for start_s, result in zip(range(0, END_S, 10), finals, strict=True):
            records = inputs.between(start_s, start_s + 10)
            check(name, result, records, inputs.between(start_s - 10, start_s))
        answered = api(worker, f"monitors/{name}/results?{OLD}")["results"]
        assert len(answered) == len(old_finals[name])
        for now, then in zip(answered, old_finals[name], strict=True):
            assert only_fields_of(then, now) == then, name
        for start_s, end_s in ((0, 20), (10, 40)):  # The release's panes; both releases' merged.
            result = api(worker, f"monitors/{name}/range?start={at(start_s)}&end={at(end_s)}")
            earlier = inputs.between(2 * start_s - end_s, start_s)
            check(name, result, inputs.between(start_s, end_s), earlier)
    for end_s, result in zip(range(10, END_S + 1, 10), site.finals("sliding"), strict=True):
        check("heavy_hitters", result, inputs.between(end_s - 30, end_s), [])
