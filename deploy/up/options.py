"""The command line, which is the same for the supervisor and for each part."""

import argparse
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from deploy.up.addresses import LOOPBACK, Address, parse_address, parse_port

PARTS = ("kafka", "worker", "goflow2")
USUAL_FLOW_PORTS = (2055, 4739, 6343)  # Of NetFlow, IPFIX and sFlow.
_PAGE = Address(LOOPBACK, 9464)
_RETENTION_MB = 4096
_LEAST_RETENTION_MB = 16  # A segment is a sixteenth of it, and Kafka's smallest is 1 MiB.


@dataclass(frozen=True)
class Options:
    part: str | None  # None for the supervisor.
    collect: tuple[Address, ...]
    listen: Address
    data: Path
    config: Path | None
    kafka_port: int | None
    retention_mb: int
    stop_with_parent: bool

    @property
    def where_to_send(self) -> str:
        """The flow ports in words, for the terminal and the live page."""
        ports: dict[str, list[str]] = {}
        for address in self.collect:
            host = socket.gethostname() if address.is_wildcard else address.host
            ports.setdefault(host, []).append(str(address.port))
        return ", or ".join(f"UDP port {' or '.join(own)} of {host}" for host, own in ports.items())


def parse(arguments: Sequence[str]) -> Options:
    parser = argparse.ArgumentParser(
        prog="python -m deploy.up",
        description="Run goflow2, Apache Kafka and a sketchwatch worker on this host.",
    )
    add = parser.add_argument
    add("part", nargs="?", choices=PARTS, help="become this one part, as the systemd units do")
    add(
        "--collect",
        type=parse_address,
        action="append",
        metavar="HOST:PORT",
        help="a UDP address for NetFlow, IPFIX and sFlow; may be repeated "
        f"(default: ports {', '.join(map(str, USUAL_FLOW_PORTS))} on all addresses)",
    )
    add(
        "--listen",
        type=parse_address,
        default=_PAGE,
        metavar="HOST:PORT",
        help="for the live page, the API and /metrics (default: %(default)s)",
    )
    add(
        "--data",
        type=Path,
        default=Path("sketchwatch-data"),
        metavar="DIR",
        help="for Kafka's data, the worker's state and the logs (default: %(default)s)",
    )
    add("-c", "--config", type=Path, metavar="FILE", help="the worker's TOML config")
    add(
        "--kafka-port",
        type=parse_port,
        metavar="PORT",
        help="on loopback (default: the last start's; at first, 9092 if it is free)",
    )
    add(
        "--retention-mb",
        type=int,
        default=_RETENTION_MB,
        metavar="MIB",
        help="how much of the newest flows Kafka keeps (default: %(default)s)",
    )
    add("--stop-with-parent", action="store_true", help="stop if the parent process is killed")
    given = parser.parse_args(arguments)
    if given.retention_mb < _LEAST_RETENTION_MB:
        parser.error(f"--retention-mb must be at least {_LEAST_RETENTION_MB}")
    data = given.data.expanduser().absolute()
    if "," in str(data):
        parser.error(f"Kafka cannot use {data}, which has a comma. Choose another with --data")
    collect = given.collect or [Address("", port) for port in USUAL_FLOW_PORTS]
    return Options(
        part=given.part,
        collect=tuple(dict.fromkeys(collect)),
        listen=Address(given.listen.host or LOOPBACK, given.listen.port),
        data=data,
        config=given.config and given.config.expanduser().absolute(),
        kafka_port=given.kafka_port,
        retention_mb=given.retention_mb,
        stop_with_parent=given.stop_with_parent,
    )
