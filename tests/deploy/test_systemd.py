"""The units are valid, and their own commands take flows to the page."""

import configparser
import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack

from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from deploy.up import parts
from deploy.up.errors import REFUSED_STATUS
from tests.support.tools import need, wait_until
from tests.support.up import ROOT, UP, Installation, listening

UNITS = ROOT / "deploy/systemd"
PARTS = (parts.Kafka, parts.Worker, parts.Goflow2)


def installed_here(text):
    text = text.replace("/opt/sketchwatch/.venv/bin/python", sys.executable)
    return text.replace("/opt/sketchwatch", str(ROOT))


def unit(name):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(installed_here((UNITS / f"sketchwatch-{name}.service").read_text()))
    return parser


def test_systemd_accepts_the_units(tmp_path):
    for path in UNITS.iterdir():
        (tmp_path / path.name).write_text(installed_here(path.read_text()))
    command = [need("systemd-analyze"), "verify", *map(str, tmp_path.iterdir())]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "sketchwatch" not in done.stderr  # An unknown key is only a warning.


def test_the_units_stop_and_give_up_as_the_supervisor_does():
    for number, part in enumerate(PARTS):
        own = unit(part.name)
        assert own["Service"].getint("TimeoutStopSec") == part.stop_timeout_s
        assert str(REFUSED_STATUS) in own["Service"]["RestartPreventExitStatus"].split()
        earlier = {f"sketchwatch-{other.name}.service" for other in PARTS[:number]}
        assert earlier <= set(own["Unit"]["After"].split())


def test_the_units_commands_take_every_protocol_to_the_page(tmp_path):
    for tool in ("java", "mvn", "goflow2", "softflowd"):
        need(tool)
    site, running = Installation(tmp_path), {}

    def command(name, key, **variables):
        text = unit(name)["Service"][key].replace("/var/lib/sketchwatch", str(tmp_path))
        for variable, value in variables.items():
            text = text.replace(f"${variable}", value)
        return shlex.split(text)

    def wait_for(condition, what):
        def checked():
            assert [name for name, own in running.items() if own.poll() is not None] == []
            return condition()

        return wait_until(checked, what)

    with ExitStack() as stack:
        for part in PARTS:
            start = command(part.name, "ExecStart", UP_ARGS=shlex.join(site.arguments))
            folder = unit(part.name)["Service"]["WorkingDirectory"]
            running[part.name] = stack.enter_context(subprocess.Popen(start, cwd=folder))
            stack.callback(running[part.name].kill)
        wait_for(site.is_ready, "the parts")
        (note,) = site.ask("/live.json")["problems"]
        assert f"UDP port {site.flow_port} of 127.0.0.1" in note["text"]

        ports = {site.flow_port, site.page_port}
        ports |= set(json.loads((site.data / "ports.json").read_text()).values())
        open_now = set().union(*(listening(site.process(name)) for name in running))
        assert open_now == {("127.0.0.1", port) for port in ports}

        admin = AdminClient({"bootstrap.servers": f"127.0.0.1:{site.kafka_port}"})
        topic = ConfigResource(ResourceType.TOPIC, "flow-messages")
        limits = admin.describe_configs([topic])[topic].result()
        assert int(limits["retention.bytes"].value) == 4 << 30
        assert int(limits["segment.bytes"].value) == 256 << 20

        second = [*UP, "--data", str(site.data), *site.arguments]
        refused = subprocess.run(second, cwd=ROOT, capture_output=True, text=True, timeout=60)
        assert f"in use by process {running['kafka'].pid} (kafka)" in refused.stderr

        site.send_every_protocol()
        wait_for(lambda: site.counted_bytes() == site.sent_bytes, "every flow")
        assert site.ask("/live.json")["problems"] == []

        subprocess.run(command("worker", "ExecReload", MAINPID=str(running["worker"].pid)))
        site.send_sample()
        wait_for(lambda: site.counted_bytes() == site.sent_bytes, "a flow after the reload")

        for name in reversed(running):
            os.kill(running[name].pid, signal.SIGTERM)
            success = unit(name)["Service"].getint("SuccessExitStatus", 0)
            assert running[name].wait(60) == success
