"""A stream for what 72d3cea added: the explorer's history, attacks, true rates and `mitigate`.

Attacks are seen only through messages and HTTP, so that the detector is free to change.
"""

import json
import shutil
import subprocess

import pytest

from consumers.core.units import iso_time, now_ms
from tests.support.tools import SKETCHWATCH, wait_until
from tests.support.traffic import START_MS
from tests.upgrade.observed import alerts, all_messages, api, at, only_fields_of

MINUTE, HOUR, DAY = 60, 3600, 86_400
# In seconds, as `at` takes them. The stream is continuous from NOW_S to END_S.
NOW_S = 3 * DAY + 30 * MINUTE
STOP_S, END_S = NOW_S + 125, NOW_S + 305
# Each starts two minutes of records. The first two are kept only in their day, the third in its
# hour too, and the last also as minutes.
PAST = 2 * HOUR, 5 * HOUR, DAY + 20 * HOUR, NOW_S - HOUR
HISTORY_BLOCKS = 3 + 2 + 2  # Days, hours and minutes.
ENDED, FIRING, DOWNLOADER = "198.51.100.7", "203.0.113.9", "192.0.2.80"
FLOODS = {ENDED: range(NOW_S + 10, NOW_S + 30), FIRING: range(NOW_S + 100, NOW_S + 140)}
DOWNLOAD_S, DOWNLOAD_BPS = range(NOW_S + 110, NOW_S + 170), 10_000_000
REFLECTORS = 40
QUERIES = [
    f"query?start={at(start_s)}&end={at(start_s + MINUTE)}&{question}"
    for start_s in PAST
    for question in ("by=src_addr", "measure=packets&rows=5")
] + [f"query?start={at(0)}&end={at(3 * DAY)}&by=dst_addr&step=1d"]


def flow(time_s, source, destination, size, packets, duration_s=0, **others):
    record = {
        "type": "IPFIX",
        "time_received_ns": (START_MS + time_s * 1000) * 10**6,
        "time_flow_start_ns": (START_MS + (time_s - duration_s) * 1000) * 10**6,
        "time_flow_end_ns": (START_MS + time_s * 1000) * 10**6,
        "sampler_address": "192.0.2.1",
        "sampling_rate": 1,
        "src_addr": source,
        "dst_addr": destination,
        "bytes": size,
        "packets": packets,
    }
    return record | {"proto": "TCP", "src_port": 443, "dst_port": 50_000, "tcp_flags": 24} | others


def ordinary(time_s):
    for number in (2 * time_s, 2 * time_s + 1):
        yield flow(time_s, f"10.0.0.{number % 7}", f"10.1.0.{number % 5}", 500 + number % 900, 2)


def ntp_amplification(time_s, victim):
    """1.5 Gbps."""
    for n in range(REFLECTORS):
        udp = {"proto": "UDP", "src_port": 123, "dst_port": 2000 + 97 * n, "tcp_flags": 0}
        yield flow(time_s, f"100.{64 + n}.0.1", victim, 4_680_000, 10_000, **udp)


def past():
    for start_s in PAST:
        for time_s in range(start_s, start_s + 2 * MINUTE):
            yield from ordinary(time_s)


def present(start_s, end_s):
    for time_s in range(start_s, end_s):
        yield from ordinary(time_s)
        for victim in (victim for victim, span in FLOODS.items() if time_s in span):
            yield from ntp_amplification(time_s, victim)
        if time_s == DOWNLOAD_S.start:
            size = DOWNLOAD_BPS // 8 * len(DOWNLOAD_S)
            yield flow(time_s, "10.0.0.1", DOWNLOADER, size, size // 1500, len(DOWNLOAD_S))


class Edge:
    CONFIG = """
[[networks]]
name = "ours"
prefixes = ["198.51.100.0/24", "203.0.113.0/26"]

[mitigation]
journal = "journal.json"
notify_script = "./notify"

[[streams]]
name = "edge"
topic = "$TOPIC-edge"
format = "goflow2"
grace = "1s"
idle = "1h"

[[monitors]]
name = "explorer"
stream = "edge"
kind = "explorer"
size = 64
keep_minutes = "2h"
keep_hours = "1d"

[[monitors]]
name = "attacks"
stream = "edge"
kind = "attacks"
quiet_for = "30s"

[[monitors]]
name = "rates"
stream = "edge"
kind = "heavy_hitters"
key = ["dst_addr"]
weight = "bytes"
window = "10s"
"""
    ROUTES = (*QUERIES, "query/fields", "routers", "monitors/attacks", "monitors/rates")

    def __init__(self, site):
        """Sends all that the release is to read."""
        self._site, self._topic = site, f"{site.topic}-edge"
        site.create_topic(1, self._topic)
        self._send(past())
        self._send(present(NOW_S, STOP_S))

    def send_rest(self):
        self._send(present(STOP_S, END_S))

    def _send(self, records):
        self._site.produce([json.dumps(record).encode() for record in records], self._topic)

    def observe_release(self, worker, program):
        site = self._site
        site.wait_for(lambda: has_closed(site, STOP_S), "the rates", 400)
        site.wait_for(lambda: listed(worker, "alerts", FIRING), "the attack", 400)
        site.wait_for(lambda: listed(worker, "monitors/attacks", ENDED), "the ended attack", 400)
        # Reading a topic that is not there yet would make it, with the wrong settings.
        site.wait_for(lambda: f"created the topic {site.prefix}.history" in worker.log, "the topic")
        site.wait_for(lambda: len(archived(site)) == HISTORY_BLOCKS, "the history")
        [self._firing] = listed(worker, "alerts", FIRING)
        [self._ended] = listed(worker, "monitors/attacks", ENDED)
        self._answers = {query: api(worker, query) for query in QUERIES}
        assert all(answer["rows"] for answer in self._answers.values())
        total = self._answers[QUERIES[-1]]["total"]
        assert total["lower"] <= sum(record["bytes"] for record in past()) <= total["upper"]
        assert self._answers[QUERIES[-1]]["rows"] < len(list(past()))  # It rests on samples.
        self._rates = site.finals("rates")
        self._routes = self._crash_while_mitigating(program)

    def check_start(self, site, worker, *, crashed):
        [firing] = site.wait_for(lambda: listed(worker, "alerts", FIRING), "the attack")
        assert firing["state"] == "firing"
        assert firing["since"] in starts(self._firing, crashed)
        self._check_past(worker)
        # A ban that still stands is not made again, and what is no longer due is taken back.
        for due in ([], [firing]):
            commands, calls = self._mitigate(site.folder / f"mitigate-{len(due)}", due)
            announced = {route for verb, route in commands if verb == "announce"}
            assert bool(announced) == bool(due)
            last_verbs = {route: verb for verb, route in commands}
            assert last_verbs == dict.fromkeys({*self._routes, *announced}, "withdraw")
            assert calls == [f"{FIRING} unban"]

    def check_end(self, site, worker, *, crashed):
        site.wait_for(lambda: has_closed(site, END_S), "the rates")
        site.wait_for(lambda: listed(worker, "monitors/attacks", FIRING), "the attack's end")
        site.wait_for(lambda: of(FIRING, alerts(site, "attacks"))[-1]["state"] != "firing", "it")
        assert not listed(worker, "alerts", FIRING)
        for victim, then in ((ENDED, self._ended), (FIRING, self._firing)):
            messages = of(victim, alerts(site, "attacks"))
            assert {message["since"] for message in messages} <= starts(then, crashed)
            assert not any(message.get("end_unknown") for message in messages)
            # After a crash, what the release had not committed is told again, in today's words.
            again = [message for message in messages if crashed and "reasons" in message]
            states = [message["state"] for message in again or messages]
            assert states == ["firing"] * (len(states) - 1) + ["resolved"], messages
        self._check_past(worker)

        # Only the release read the download's one record, most of which falls in later windows.
        finals = {result["window_start"]: result for result in site.finals("rates")}
        for start_s in range(NOW_S, END_S - 10, 10):
            rates = finals[at(start_s)]["rates"]
            bps = sum(rate["bps"] for rate in rates if rate["key"] == {"dst_addr": DOWNLOADER})
            assert bps == pytest.approx(DOWNLOAD_BPS * (start_s in DOWNLOAD_S), rel=0.01), start_s
        span = f"start={at(NOW_S)}&end={at(STOP_S // 10 * 10)}"
        then = [result for result in self._rates if result["window_start"] >= at(NOW_S)]
        assert (
            only_fields_of(then, api(worker, f"monitors/rates/results?{span}")["results"]) == then
        )

        # The minute of the upgrade holds records from both.
        start_s = STOP_S // MINUTE * MINUTE
        span = f"start={at(start_s)}&end={at(start_s + MINUTE)}"
        site.wait_for(lambda: api(worker, f"query?{span}").get("final"), "the explorer")
        total = api(worker, f"query?{span}")["total"]
        exact = sum(record["bytes"] for record in present(start_s, start_s + MINUTE))
        assert total["lower"] <= exact <= total["upper"]

    def _check_past(self, worker):
        [ended] = listed(worker, "monitors/attacks", ENDED)
        for field in ("state", "since", "peak_bps", "duration_seconds"):
            assert ended[field] == self._ended[field]
        for query, then in self._answers.items():
            assert only_fields_of(then, api(worker, query)) == then, query

    def _crash_while_mitigating(self, program):
        """Leaves a journal with a ban and routes in force, and gives the routes."""
        folder = prepared(self._site.folder / "mitigate")
        self._journal = folder / "journal.json"
        command = [*program, "mitigate", "-c", self._site.config, "--enforce", "-"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=folder, **pipes) as process:
            print(json.dumps(self._firing), file=process.stdin, flush=True)

            def has_banned():
                assert process.poll() is None
                entries = json.loads(self._journal.read_text()) if self._journal.exists() else {}
                return entries.get("bans") and not entries["unconfirmed"]

            wait_until(has_banned, "the ban")
            process.kill()
            routes = {route for verb, route in parsed(process.stdout.read()) if verb == "announce"}
        assert routes
        return routes

    def _mitigate(self, folder, due):
        """Today's commands to ExaBGP and calls of the script, from the release's journal."""
        shutil.copy(self._journal, prepared(folder))
        command = [*SKETCHWATCH, "mitigate", "-c", self._site.config, "--enforce", "-"]
        now = {"window_end": iso_time(now_ms())}  # `mitigate` acts only on the present.
        due = [a | now | {"vectors": [v | {"until": None} for v in a["vectors"]]} for a in due]
        lines = "".join(f"{json.dumps(alert)}\n" for alert in due)
        output = subprocess.check_output(command, cwd=folder, input=lines, text=True)
        return parsed(output), (folder / "calls").read_text().splitlines()


def starts(alert, crashed):
    """The release can date a flood late. If that was not committed, today's code dates it anew."""
    true_start = at(FLOODS[alert["key"]["victim"]].start)
    return {alert["since"], true_start} if crashed else {alert["since"]}


def prepared(folder):
    folder.mkdir()
    (folder / "notify").write_text('#!/bin/sh\necho "$1 $4" >> calls\n')
    (folder / "notify").chmod(0o755)
    return folder


def parsed(commands):
    return [line.split(" ", 1) for line in commands.splitlines()]


def of(victim, messages):
    return [message for message in messages if message.get("key") == {"victim": victim}]


def listed(worker, path, victim):
    """The route `alerts` has those that fire, and a monitor's own has those that ended."""
    status, body = worker.get(f"/api/v1/{path}")
    field = "alerts" if path == "alerts" else "recent"
    return of(victim, json.loads(body)[field]) if status == 200 else []


def has_closed(site, end_s):
    return any(result["window_end"] == at(end_s // 10 * 10) for result in site.finals("rates"))


def archived(site):
    """The keys that have a value in the history topic."""
    latest = {m.key(): m.value() for m in all_messages(site, f"{site.prefix}.history")}
    return [key for key, value in latest.items() if value]
