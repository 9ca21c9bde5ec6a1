"""What routers have said of themselves over SNMP. It is kept in a file, to outlive a restart."""

import logging
from pathlib import Path

import msgspec

from consumers.core.errors import printable
from consumers.core.local_files import replace_file
from consumers.core.versions import require_known

log = logging.getLogger(__name__)

VERSION = 1
FILE_NAME = "inventory.json"


class Port(msgspec.Struct, frozen=True, omit_defaults=True):
    name: str | None = None
    description: str | None = None
    speed_bps: int | None = None
    was_up: bool = False


class PolledRouter(msgspec.Struct, frozen=True):
    name: str | None
    ports: dict[int, Port]

    def after(self, last: "PolledRouter | None") -> "PolledRouter":
        """With what is remembered: a port that is down may have no speed, but it is in use."""
        known = {port.name: port for port in last.ports.values()} if last else {}
        ports = dict(self.ports)
        for index, port in self.ports.items():
            if port.name and (old := known.get(port.name)):
                speed, was_up = port.speed_bps or old.speed_bps, port.was_up or old.was_up
                ports[index] = Port(port.name, port.description, speed, was_up)
        return PolledRouter(self.name or (last.name if last else None), ports)


Polled = dict[str, PolledRouter]  # By the address of the router's flows.


class _PolledVersion(msgspec.Struct):
    version: int


class _Stored(_PolledVersion):
    routers: Polled


def load(folder: Path) -> Polled:
    """Empty if there is no sound file: the routers will be asked again."""
    path = folder / FILE_NAME
    try:
        data = path.read_bytes()
        require_known(msgspec.json.decode(data, type=_PolledVersion).version, VERSION, FILE_NAME)
        return msgspec.json.decode(data, type=_Stored).routers
    except FileNotFoundError:
        return {}
    except Exception as error:
        log.warning("cannot read %s, so polled names are missing: %s", path, printable(error))
        return {}


def save(folder: Path, polled: Polled) -> None:
    """Raises OSError."""
    replace_file(folder / FILE_NAME, msgspec.json.encode(_Stored(VERSION, polled)))
