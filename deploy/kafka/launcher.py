"""A single-node Apache Kafka on loopback, from Maven's jars, without Docker.

Its data is thrown away, unless `LocalKafka` is given a folder, as it is by `make up`.

python -m deploy.kafka.launcher [--port N]             runs it in the foreground
python -m deploy.kafka.launcher -- COMMAND [ARG...]    runs it beside a command, whose
                                                       SKETCHWATCH_LOCAL_KAFKA is its address
"""

import argparse
import base64
import contextlib
import fcntl
import hashlib
import json
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

_POM = Path(__file__).with_name("pom.xml")
_START_S = 120
_leases: list[socket.socket] = []


class KafkaUnavailable(Exception):
    """Java or Maven is missing, or the broker did not start."""


def free_port() -> int:
    """A loopback port that stays free until it is used, and while its server restarts.

    The system gives ports from 32768 up to outgoing connections at any moment, so this one is
    lower. It is even, and holding the odd port above keeps it from every other caller.
    """
    while True:
        port = random.SystemRandom().randrange(20_000, 32_000, 2)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            _leases.append(socket.create_server(("127.0.0.1", port + 1)))
            return port


def resolve_classpath(pom: Path = _POM) -> str:
    """The jars that a pom depends on. Maven runs only when the pom has changed."""
    for tool in ("java", "mvn"):
        if not shutil.which(tool):
            raise KafkaUnavailable(
                f"a local Kafka needs Java 17+ and Maven; {tool} is not on the PATH"
            )
    cache = pom.parent / "target" / f"classpath-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    cache.parent.mkdir(exist_ok=True)
    with pom.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not cache.exists() or not all(map(os.path.exists, cache.read_text().split(os.pathsep))):
            print("Fetching jars with Maven (once)...", file=sys.stderr)
            goal = ["dependency:build-classpath", f"-Dmdep.outputFile={cache}"]
            _run(["mvn", "-q", "-B", "-f", str(pom), *goal], "Maven could not fetch the jars")
        return cache.read_text()


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


def stored_cluster_id(folder: Path) -> str | None:
    """The id of the broker that keeps its data in this folder. None until that is formatted."""
    try:
        found = re.search(r"^cluster\.id=(.+)", (folder / "data/meta.properties").read_text(), re.M)
    except FileNotFoundError:
        return None
    return found[1] if found else None


def _run(command: Sequence[str], failure: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise KafkaUnavailable(f"{failure}:\n{(done.stdout + done.stderr)[-2000:]}")


class LocalKafka:
    """Use as a context manager. `stop` and `start` restart the broker on the same data."""

    def __init__(
        self,
        port: int | None = None,
        settings: Mapping[str, str] | None = None,
        format_arguments: Sequence[str] = (),
        *,
        quick_start: bool = True,
        cluster_id: str | None = None,
        controller_port: int | None = None,
        folder: Path | None = None,
    ) -> None:
        """`quick_start` leaves out Java's optimising compiler, which benchmarks want.

        With a `folder`, the data is kept there, and a later broker takes it up.
        """
        self._java = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-cp", resolve_classpath()]
        self._java += ["-XX:TieredStopAtLevel=1"] if quick_start else []
        self._java += ["-XX:+ExitOnOutOfMemoryError"]
        self._java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        self.port, self.controller_port = port or free_port(), controller_port or free_port()
        self.bootstrap = f"127.0.0.1:{self.port}"
        self.settings = {**self._defaults(), **(settings or {})}
        self.format_arguments = list(format_arguments)
        self._cluster_id = cluster_id or new_cluster_id()
        self.process: subprocess.Popen[bytes] | None = None
        self._kept_folder = folder

    @property
    def command(self) -> list[str]:
        """Runs the broker in the foreground, after `prepare`."""
        return [*self._java, "kafka.Kafka", str(self.folder / "server.properties")]

    def __enter__(self) -> Self:
        try:
            self.prepare()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGTERM if self._kept_folder else signal.SIGKILL)
        if not self._kept_folder:
            shutil.rmtree(self.folder, ignore_errors=True)

    def prepare(self) -> None:
        """Write the settings, and format the storage unless an earlier broker has."""
        self.folder = self._kept_folder or Path(tempfile.mkdtemp(prefix="sketchwatch-kafka-"))
        self.folder.mkdir(parents=True, exist_ok=True)
        properties = self.folder / "server.properties"
        # Java reads the file as Latin-1, with the same escapes as JSON.
        settings = {**self.settings, "log.dirs": json.dumps(str(self.folder / "data"))[1:-1]}
        properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        if not stored_cluster_id(self.folder):
            self._format(properties)

    def start(self) -> None:
        if self._is_listening():
            raise KafkaUnavailable(f"port {self.port} is in use; choose another with KAFKA_PORT")
        log = self.folder / "broker.log"
        with log.open("ab") as out:
            # Its own session, so that Ctrl-C stops clients first and the broker after them.
            self.process = subprocess.Popen(
                self.command, stdout=out, stderr=out, start_new_session=True
            )
        deadline = time.monotonic() + _START_S
        while not self._is_listening():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise KafkaUnavailable(f"Kafka did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.1)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if self.process:
            self.process.send_signal(how)
            self.process.wait()
            self.process = None

    def _format(self, properties: Path) -> None:
        arguments = [
            "format",
            f"--cluster-id={self._cluster_id}",
            "-c",
            str(properties),
            *self.format_arguments,
        ]
        _run(
            [*self._java, "kafka.tools.StorageTool", *arguments],
            "Kafka could not format its storage",
        )

    def _is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def _defaults(self) -> dict[str, str]:
        controller = f"127.0.0.1:{self.controller_port}"
        return {
            "process.roles": "broker,controller",
            "node.id": "1",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.bootstrap},CONTROLLER://{controller}",
            "num.partitions": "4",
            "offsets.topic.replication.factor": "1",
            "offsets.topic.num.partitions": "2",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "transaction.state.log.num.partitions": "1",
            "group.initial.rebalance.delay.ms": "0",
            "log.retention.check.interval.ms": "5000",
            "log.segment.delete.delay.ms": "5000",
            "log.cleaner.dedupe.buffer.size": str(16 << 20),
            "log.index.size.max.bytes": str(1 << 20),
        }


def main() -> int:
    parser = argparse.ArgumentParser(description="Run a throwaway Apache Kafka on 127.0.0.1.")
    parser.add_argument("--port", type=int, help="by default, a free one")
    parser.add_argument("--or-without", action="store_true", help="run COMMAND even without Kafka")
    parser.add_argument("command", nargs="*", metavar="COMMAND")
    options = parser.parse_args()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        with LocalKafka(options.port) as kafka:
            print(f"Apache Kafka is listening on {kafka.bootstrap}", flush=True)
            if options.command:
                return _supervise(options.command, {"SKETCHWATCH_LOCAL_KAFKA": kafka.bootstrap})
            return kafka.process.wait() if kafka.process else 1
    except KafkaUnavailable as error:
        print(f"No Kafka: {error}", file=sys.stderr)
        return (
            _supervise(options.command, {"SKETCHWATCH_LOCAL_KAFKA": ""})
            if options.or_without
            else 1
        )
    except KeyboardInterrupt:
        return 0


def _supervise(command: Sequence[str], variables: Mapping[str, str]) -> int:
    child = subprocess.Popen(command, env={**os.environ, **variables})
    try:
        return child.wait()
    except KeyboardInterrupt:
        try:
            return child.wait(1)  # Ctrl-C reaches the child by itself.
        except subprocess.TimeoutExpired:
            child.terminate()
            return child.wait()


if __name__ == "__main__":
    sys.exit(main())
