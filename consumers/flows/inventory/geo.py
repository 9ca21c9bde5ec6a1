"""[geo]: AS numbers and countries, in the layouts of MaxMind and DB-IP, IPinfo, ip-location-db."""

import re
from collections.abc import Callable
from itertools import product
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from consumers.core.config.context import GeoConfig
from consumers.core.errors import ConfigError, InputError, printable
from consumers.core.local_files import Stamp, stamp_of
from consumers.events.address_map import AddressMap
from consumers.flows.inventory import mmdb
from consumers.flows.inventory.names import Names

COUNTRIES = Names("country", map("".join, product(ascii_uppercase, repeat=2)))
_AS_NUMBER = re.compile(r"(?:AS)?([0-9]{1,10})", re.IGNORECASE)
_AS_NAME_KEYS = ("autonomous_system_organization", "as_name", "name")
_BYTES_PER_AS_NAME = 170


class Geo:
    """The files are read once and closed, so that a job can replace them at any time."""

    def __init__(self, config: GeoConfig) -> None:
        self._source = _source_of(config)
        self.as_names: dict[int, str] = {}
        self.asn = _read("asn", config.asn, self._as_number, "AS numbers")
        self.country = _read("country", config.country, _country, "countries")
        maps = sum(found.nbytes for found in (self.asn, self.country) if found)
        self.nbytes = maps + len(self.as_names) * _BYTES_PER_AS_NAME

    def is_current(self, config: GeoConfig) -> bool:
        return self._source == _source_of(config)

    def _as_number(self, record: dict[str, Any]) -> int:
        match = _AS_NUMBER.fullmatch(str(record.get("autonomous_system_number", record.get("asn"))))
        if not match or not 0 < (number := int(match[1])) < 2**32 - 1:
            return 0
        name = next(filter(None, map(record.get, _AS_NAME_KEYS)), None)
        if isinstance(name, str) and number not in self.as_names:
            self.as_names[number] = name[:100] if name.isprintable() else printable(name, 100)
        return number


def _source_of(config: GeoConfig) -> tuple[GeoConfig, Stamp, Stamp]:
    return config, stamp_of(config.asn or ""), stamp_of(config.country or "")


def _country(record: dict[str, Any]) -> int:
    # MaxMind gives anycast networks only the country in which they are registered.
    for key in ("country_code", "country", "registered_country"):
        value = record.get(key)
        code = value.get("iso_code") if isinstance(value, dict) else value
        if isinstance(code, str) and code.upper() in COUNTRIES.codes:
            return COUNTRIES.codes[code.upper()]
    return 0


def _read(
    key: str, path: str | None, value_of: Callable[[dict[str, Any]], int], wanted: str
) -> AddressMap | None:
    if not path:
        return None
    keys: dict[str, None] = {}

    def noting_keys(record: dict[str, Any]) -> int:
        if not keys:
            keys.update(dict.fromkeys(record))
        return value_of(record)

    try:
        found = mmdb.read(Path(path), noting_keys)
    except InputError as error:
        raise ConfigError(f"[geo] {key}: {error}") from None
    if found.is_empty:
        has = f"Its records have {printable(', '.join(keys))}" if keys else "It is empty"
        raise ConfigError(f"[geo] {key}: {printable(path)} holds no {wanted}. {has}")
    return found
