"""The three parts: the ports that each needs, and the command that runs it."""

import os
import signal
import socket
import sys
from abc import ABC, abstractmethod
from pathlib import Path
from typing import NoReturn

from deploy.kafka.launcher import KafkaUnavailable, LocalKafka
from deploy.up import flow_topic
from deploy.up.addresses import LOOPBACK, Address, require_free
from deploy.up.data_folder import DataFolder
from deploy.up.errors import Refusal
from deploy.up.options import Options

GOFLOW2 = Path(__file__).parents[2] / ".tools/goflow2"
# goflow2 takes 9 kB for each datagram in its queue, so its default of a million could take 9 GB.
_QUEUED_DATAGRAMS = 20_000
_KAFKA_SETTINGS = {
    "auto.create.topics.enable": "false",  # Such a topic would lack its own limits.
    # For the topics of results. A segment must hold the largest message, of 16 MiB.
    "log.retention.bytes": str(256 << 20),
    "log.segment.bytes": str(32 << 20),
    # Kafka's own logs, whose segments are 100 MiB and 1 GiB by default.
    "offsets.topic.segment.bytes": str(16 << 20),
    "metadata.log.segment.bytes": str(16 << 20),
    "metadata.max.retention.bytes": str(32 << 20),
    # By default, Kafka forgets how far the worker has read once it has been stopped for a week.
    "offsets.retention.minutes": str(400 * 24 * 60),
}


class Part(ABC):
    name: str
    stop_timeout_s: int  # From SIGTERM to SIGKILL. The part's systemd unit has the same.

    def __init__(self, options: Options, folder: DataFolder) -> None:
        self.options, self.folder = options, folder
        self.ports = folder.ports(options.kafka_port)
        self.broker = Address(LOOPBACK, self.ports.kafka)

    @abstractmethod
    def check_ports(self) -> None: ...

    @abstractmethod
    def prepare(self) -> list[str]:
        """Do what must come before the part's command, and return that command."""

    @property
    def probe(self) -> tuple[Address, str] | None:
        """Where HTTP gets a 200 once the part is ready. None if other parts' readiness shows it."""
        return None

    def become(self) -> NoReturn:
        """Replace this process with the part's program, so that signals reach that directly."""
        with self.folder.lock(self.name):
            self.check_ports()
            command = self.prepare()
            os.execvp(command[0], command)

    def _check_recorded_port(self, port: int) -> None:
        remedy = f"change the port in {self.folder.ports_file}"
        require_free(Address(LOOPBACK, port), socket.SOCK_STREAM, remedy)

    def _provide_topic(self) -> None:
        flow_topic.provide(self.broker, self.folder, self.options.retention_mb)


class Kafka(Part):
    name, stop_timeout_s = "kafka", 60

    def check_ports(self) -> None:
        require_free(self.broker, socket.SOCK_STREAM, "choose another with --kafka-port")
        self._check_recorded_port(self.ports.controller)

    def prepare(self) -> list[str]:
        try:
            kafka = LocalKafka(
                self.ports.kafka,
                _KAFKA_SETTINGS,
                quick_start=False,
                controller_port=self.ports.controller,
                folder=self.folder.kafka,
            )
            kafka.prepare()
        except KafkaUnavailable as error:
            raise Refusal(str(error)) from None
        return kafka.command


class Worker(Part):
    name, stop_timeout_s = "worker", 20

    @property
    def probe(self) -> tuple[Address, str]:
        return self.options.listen.local, "/readyz"

    def check_ports(self) -> None:
        require_free(self.options.listen, socket.SOCK_STREAM, "choose another with --listen")

    def prepare(self) -> list[str]:
        # A reload must not kill a worker that has yet to set its handler. This outlasts the exec.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        from deploy.up import worker_config  # It takes a second, which the other parts are spared.

        options = self.options
        worker_config.check(options.config)
        self._provide_topic()
        os.environ.setdefault("SKETCHWATCH_HTTP_COLLECTOR", options.where_to_send)
        command = [sys.executable, "-m", "consumers", "run", "--role=all"]
        command += [f"--bootstrap={self.broker}", f"--listen={options.listen}"]
        command += [f"--state-dir={self.folder.state}"]
        return command + ([f"--config={options.config}"] if options.config else [])


class Goflow2(Part):
    name, stop_timeout_s = "goflow2", 15

    @property
    def probe(self) -> tuple[Address, str]:
        return Address(LOOPBACK, self.ports.goflow2), "/__health"

    @property
    def command(self) -> list[str]:
        # flow:// tells the protocols apart by each datagram's first bytes. It gets one decoder,
        # because data that overtakes its template is dropped.
        tuning = f"workers=1&queue_size={_QUEUED_DATAGRAMS}"
        return [
            str(GOFLOW2),
            "-listen=" + ",".join(f"flow://{address}?{tuning}" for address in self.options.collect),
            f"-addr={LOOPBACK}:{self.ports.goflow2}",
            "-format=bin",  # Protobuf. With JSON, goflow2 takes ten times the CPU.
            "-transport=kafka",
            f"-transport.kafka.brokers={self.broker}",
            f"-transport.kafka.topic={flow_topic.TOPIC}",
            "-transport.kafka.compression=lz4",
            # The default of 5s would be most of the time from a flow to its alert.
            "-transport.kafka.flushfreq=200ms",
        ]

    def check_ports(self) -> None:
        for address in self.options.collect:
            require_free(address, socket.SOCK_DGRAM, "choose another with --collect")
        self._check_recorded_port(self.ports.goflow2)

    def prepare(self) -> list[str]:
        if not GOFLOW2.exists():
            raise Refusal(f"{GOFLOW2} is missing. Build it with `make goflow2`")
        self._provide_topic()
        return self.command


def all_parts(options: Options, folder: DataFolder) -> dict[str, Part]:
    """Stopped in the opposite order, they leave no flow and no result on its way to Kafka."""
    parts = Kafka(options, folder), Worker(options, folder), Goflow2(options, folder)
    return {part.name: part for part in parts}
