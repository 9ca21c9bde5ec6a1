"""The folder that the parts share: where things are in it, its locks, and the ports it records."""

import fcntl
import json
import os
import socket
from pathlib import Path
from typing import NamedTuple, TextIO

from deploy.kafka.launcher import free_port
from deploy.up.addresses import LOOPBACK, Address, require_free
from deploy.up.errors import Refusal

_USUAL_KAFKA_PORT = 9092  # Where `sketchwatch doctor` and the other commands look by default.


class Ports(NamedTuple):
    """The TCP ports on loopback that only the parts need to agree on."""

    kafka: int
    controller: int
    goflow2: int


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.kafka, self.state, self.logs = path / "kafka", path / "state", path / "logs"
        self.ports_file = path / "ports.json"
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)  # Flows are personal data.
        except OSError as error:
            raise Refusal(
                f"cannot make {path}: {error.strerror}. Choose another folder with --data"
            ) from None

    def lock(self, name: str) -> TextIO:
        """Held until the file is closed, or this process or the program that it becomes ends."""
        file = (self.path / f"{name}.pid").open("a+")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            with file:
                file.seek(0)
                raise Refusal(
                    f"{self.path} is in use by process {file.read().strip()} ({name}). "
                    "Stop that, or choose another folder with --data"
                ) from None
        file.truncate(0)
        print(os.getpid(), file=file, flush=True)
        os.set_inheritable(file.fileno(), True)
        return file

    def ports(self, kafka_port: int | None) -> Ports:
        """Chosen by the first part to ask, and then the same at every start."""
        with self.ports_file.open("a+") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            try:
                stored = Ports(**json.loads(text)) if (text := file.read()) else None
            except (ValueError, TypeError):
                raise Refusal(f"{self.ports_file} is damaged. Delete it") from None
            ports = stored or Ports(kafka_port or _first_kafka_port(), free_port(), free_port())
            ports = ports._replace(kafka=kafka_port or ports.kafka)
            if ports != stored:
                file.truncate(0)
                print(json.dumps(ports._asdict()), file=file)
        return ports


def _first_kafka_port() -> int:
    try:
        require_free(Address(LOOPBACK, _USUAL_KAFKA_PORT), socket.SOCK_STREAM, "")
    except Refusal:
        return free_port()
    return _USUAL_KAFKA_PORT
