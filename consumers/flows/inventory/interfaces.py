"""An interface, as put together from the config, a spreadsheet and the router itself."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from consumers.core.config.context import InventoryConfig
from consumers.core.errors import printable
from consumers.flows.inventory.names import fitted_name

_SPEED = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?([kKmMgGtT]?)(?:bps|bit/s|b/s|bit|bE|E)?")
# A bare 1000 or 10000 is megabits, as SNMP gives them, and would make every link look full.
LEAST_BARE_BPS = 10**6


class Interface(NamedTuple):
    name: str
    speed_bps: float | None
    external: bool
    description: str | None = None
    role: str | None = None
    provider: str | None = None
    is_spare: bool = False  # Only its router has named it, and it has never been up.


class Facts(NamedTuple):
    """What one source says of an interface. None is no word."""

    name: str | None = None
    speed_bps: float | None = None
    external: bool | None = None
    description: str | None = None
    role: str | None = None
    provider: str | None = None
    is_spare: bool = False


class Combiner:
    def __init__(self, config: InventoryConfig) -> None:
        self._patterns = [re.compile(pattern, re.IGNORECASE) for pattern in config.patterns]
        self._external = {role.casefold() for role in config.external_roles}

    def interface(self, index: int, sources: Iterable[Facts]) -> Interface:
        """The first source that says a thing is believed. Patterns fill in what none says."""
        said = Facts(
            *(next((v for v in row if v is not None), None) for row in zip(*sources, strict=True))  # type: ignore[arg-type]
        )
        role, provider = said.role, said.provider
        for pattern in self._patterns:
            if found := pattern.search(said.description or ""):
                role = role or fitted_name(found.groupdict().get("role") or "")
                provider = provider or fitted_name(found.groupdict().get("provider") or "")
        role = role and fitted_name(role.lower())
        external = role in self._external if said.external is None else said.external
        name = said.name or str(index)
        return Interface(
            name, said.speed_bps, external, said.description, role, provider, said.is_spare
        )


def speed_bps(speed: str | float) -> float:
    """Raises ValueError."""
    if not isinstance(speed, str):
        bps = speed
    elif match := _SPEED.fullmatch(speed.strip()):
        bps = float(match[1]) * 1000 ** " kmgt".index(match[2].lower() or " ")
    else:
        bps = math.nan
    if not (1 if isinstance(speed, str) else LEAST_BARE_BPS) <= bps < math.inf:
        raise ValueError(f'expected a speed such as "10 Gbps", got {printable(repr(speed), 60)}')
    return bps
