"""The services of docker-compose.yml, run as local programs with its commands and configs.

Only addresses, paths and intervals are changed: every address becomes a free port on loopback.
"""

import json
import os
import re
import subprocess
import sys
import urllib.parse
from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml

from deploy.kafka.launcher import free_port
from tests.support.site import Worker
from tests.support.tools import new_broker, wait_until

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
IMAGE_ENVIRONMENT = dict(
    re.findall(r"(SKETCHWATCH_\w+)=(\S+)", (ROOT / "deploy/Dockerfile").read_text())
)
_HTTP_PORTS = {"sketchwatch": 9464, "prometheus": 9090, "alertmanager": 9093, "goflow2": 8080}


class Stack(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self._ports, self._running = folder, {}, {}

    def port(self, inside):
        if inside not in self._ports:
            self._ports[inside] = free_port()
        return self._ports[inside]

    def local(self, text):
        text = re.sub(r"(?<=/dev/tcp/127.0.0.1/)\d+", lambda m: str(self.port(int(m[0]))), text)
        return re.sub(r"[\w.-]*:(\d{4})\b", lambda m: f"127.0.0.1:{self.port(int(m[1]))}", text)

    def start_kafka(self):
        # The image turns KAFKA_A_B into the property a.b.
        settings = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): self.local(value)
            for name, value in SERVICES["kafka"]["environment"].items()
        }
        broker = self.enter_context(new_broker(self.port(9092), settings))
        wait_until(lambda: self.is_healthy("kafka"), "Kafka's health check")
        return broker.bootstrap

    @contextmanager
    def running(self, name, program, command=None, edit=lambda text: text):
        """`program` stands for the image's entry point. `edit` is applied to each config file."""
        service = SERVICES[name]
        mounts = dict(self._mount(volume, edit) for volume in service.get("volumes", ()))

        def moved(text):
            text = re.sub(r"\${(\w+):-(.*?)}", lambda m: os.environ.get(m[1]) or m[2], text)
            for inside, here in mounts.items():
                text = re.sub(f"(^|=){re.escape(inside)}", rf"\g<1>{here}", text)
            return self.local(text)

        variables = {**IMAGE_ENVIRONMENT, **service.get("environment", {})}
        worker = Worker(
            [*program, *map(moved, command or service["command"])],
            self.folder / f"{name}.log",
            self.port(_HTTP_PORTS.get(name, 0)),
            env={**os.environ, **{key: moved(value) for key, value in variables.items()}},
        )

        def healthy():
            return worker.get("/")[0] and self.is_healthy(name)

        self._running[name] = worker
        try:
            if "healthcheck" in service:
                self.wait_for(healthy, f"the health check of {name}")
            yield worker
        finally:
            self._running.pop(name).kill()
            print(f"--- {name}\n{worker.log[-2000:]}")

    def wait_for(self, condition, what):
        """Like wait_until, but fails at once if a service ends."""

        def checked():
            for name, worker in self._running.items():
                assert worker.process.poll() is None, f"{name} ended: {worker.process.returncode}"
            return condition()

        return wait_until(checked, what)

    def is_healthy(self, name):
        _, program, *arguments = SERVICES[name]["healthcheck"]["test"]
        command = [sys.executable if program == "python" else program, *map(self.local, arguments)]
        return not subprocess.run(command, capture_output=True, check=False).returncode

    def _mount(self, volume, edit):
        source, inside = volume.split(":")[:2]
        here = self.folder / "mounts" / source
        if source.startswith("."):
            for path in [ROOT / source, *(ROOT / source).rglob("*")]:
                if path.is_file():
                    copy = self.folder / "mounts" / path.relative_to(ROOT)
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    copy.write_text(edit(self.local(path.read_text())))
        return inside, here


def ask(prometheus, route, **parameters):
    status, body = prometheus.get(f"/api/v1/{route}?{urllib.parse.urlencode(parameters)}")
    assert status == 200, f"{parameters}: {body}"
    return json.loads(body)["data"]
