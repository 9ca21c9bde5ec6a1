"""Rates in human units."""

import re
from typing import NamedTuple

from consumers.core.errors import printable
from consumers.core.units import with_prefix

_PREFIXES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}


class Unit(NamedTuple):
    symbol: str
    per_weight: int  # How many of the unit one unit of weight makes: 8 bits to a byte.
    weight: str | None  # The field that it measures, where records have usual weights.


_BITS, _BYTES = Unit("bps", 8, "bytes"), Unit("B/s", 1, "bytes")
ANY = Unit("/s", 1, None)
_UNITS = {
    **dict.fromkeys(("bps", "bit/s", "b/s"), _BITS),
    **dict.fromkeys(("Bps", "B/s"), _BYTES),
    "pps": Unit("pps", 1, "packets"),
    "fps": Unit("fps", 1, None),
    "/s": ANY,
}


def unit_of(measure: str) -> Unit:
    """For the rate of a weight, or of a count."""
    return {"bytes": _BITS, "packets": _UNITS["pps"]}.get(measure, ANY)


def rate_text(measure: str, per_second: float) -> str:
    unit = unit_of(measure)
    return with_prefix(per_second * unit.per_weight, unit.symbol).replace(" /", "/")


def parse_rate(text: object) -> tuple[float, Unit]:
    """The amount each second, and its unit."""
    found = re.fullmatch(r" *(\d+(?:\.\d+)?(?:e\d\d?)?) *([kKMGT]?) ?(\S+) *", str(text))
    if not found or found[3] not in _UNITS:
        raise ValueError(
            f'expected a rate such as "1 Gbps", "20 kpps", "5 MB/s" or "300/s", '
            f'got "{printable(text)}"'
        )
    return float(found[1]) * _PREFIXES[found[2]], _UNITS[found[3]]
