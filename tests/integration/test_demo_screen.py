"""`sketchwatch demo` as a newcomer's script sees it: through a pipe."""

import os
import re
import signal
import socket
import subprocess
import urllib.request

import pytest

from consumers.core.config.settings import Settings
from consumers.core.messages.alerts import Alert
from consumers.demo import flows
from consumers.service.demo import Demo
from tests.support.tools import SKETCHWATCH, cli


@pytest.fixture
def busy():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"127.0.0.1:{listener.getsockname()[1]}"


def read_until(process, pattern):
    for line in process.stdout:
        assert "\x1b" not in line
        if found := re.search(pattern, line):
            return found
    raise AssertionError(f"the demo ended before {pattern}")


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_the_demo_tells_its_story_and_stops_cleanly(busy, how):
    env = {**os.environ, "SKETCHWATCH_HTTP_LISTEN": busy}
    process = subprocess.Popen([*SKETCHWATCH, "demo"], stdout=subprocess.PIPE, text=True, env=env)
    try:
        read_until(process, "in-process")
        url = read_until(process, r"Live page: (\S+)")[1]
        assert busy not in url
        with urllib.request.urlopen(url, timeout=60) as page:
            assert b"<title>sketchwatch" in page.read()
        read_until(process, r"^10\.0\.0\.1 ")
        if how == signal.SIGINT:
            read_until(process, r"ATTACK 172\.16\.0\.80 \(acme\).*NTP amplification")
            read_until(process, "dst_addr = 172.16.0.80 and proto = udp and src_port = 123")
            read_until(process, "Incident: 203.0.113.66")
            read_until(process, r"ALERT .*203\.0\.113\.66")
        process.send_signal(how)
        process.communicate(timeout=60)
        assert process.returncode == 0
    finally:
        process.kill()


def test_a_link_is_full_a_minute_into_the_story(tmp_path, monkeypatch):
    monkeypatch.setattr(flows, "_FLOWS_PER_S", 200)  # For speed. The link has its own flows.
    demo, told = Demo(Settings(), tmp_path, [flows.__name__], use_kafka=False), []
    demo.service.worker_state.listeners.append(lambda output: told.append(output.message))
    demo.rehearse(66)
    alerts = [message for message in told if isinstance(message, Alert)]
    [full] = [alert for alert in alerts if alert.monitor == "usage"]
    assert re.match(
        r"edge-1 peer is 9\d% full inbound.* 198.51.100.20 to 172.16.20.10", full.summary
    )
    assert "edge-1 peer" in flows.story(66)
    assert {alert.key["victim"] for alert in alerts if alert.alert == "attack"} == {"172.16.0.80"}


def test_the_written_flows_lead_from_an_alert_to_a_route(tmp_path):
    assert cli("demo", "--write", tmp_path / "flows.json").returncode == 0
    alerts = cli("replay", "--json", tmp_path / "flows.json").stdout
    shown = re.findall("^dry run: (.*)", cli("mitigate", "-", input=alerts).stderr, re.M)
    assert re.search("destination 172.16.0.80/32; protocol udp;.* source-port =123;", shown[0])
    verbs = [line.split()[0] for line in shown]
    assert verbs.count("announce") == verbs.count("withdraw") >= 2
    assert "cannot write" in cli("demo", "--write", tmp_path).stderr


def test_an_address_that_was_asked_for_is_not_swapped(busy):
    done = cli("demo", "--listen", busy)
    assert done.returncode == 1
    assert f"cannot listen on {busy}: Address already in use" in done.stderr
