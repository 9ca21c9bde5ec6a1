"""[[networks]]: names for prefixes. The longest prefix that holds an address gives its name."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Self

from consumers.core.config.context import NetworkConfig
from consumers.core.config.section import convert
from consumers.core.errors import ConfigError, InputError, printable
from consumers.core.messages.common import Json
from consumers.core.prefixes import Prefix, PrefixTable, as_prefix, parse_prefix
from consumers.events.address_map import AddressMap
from consumers.events.context import Address, Network
from consumers.flows.inventory.names import Names, checked_name
from consumers.formats.text import read_text

_LINE = re.compile(r"([^\s,;]*)[\s,;]*(.*)")
_MAX_FILE_BYTES = 64 << 20
_BYTES_PER_PREFIX = 500  # With a name of its own, in Python's objects.


class Networks:
    def __init__(self, named: dict[Prefix, str]) -> None:
        self._table = PrefixTable(named)
        self.coded = Names("network", named.values())
        self.names = tuple(self.coded.codes)
        self.map = AddressMap.of_prefixes({p: self.coded.codes[n] for p, n in named.items()})
        self.nbytes = self.map.nbytes + len(named) * _BYTES_PER_PREFIX

    @classmethod
    def load(cls, tables: Sequence[Json]) -> Self:
        """Raises ConfigError. Tables of one name add up."""
        named: dict[Prefix, str] = {}
        for number, table in enumerate(tables, 1):
            name = f'"{printable(table["name"])}"' if "name" in table else number
            config = convert(table, NetworkConfig, f"network {name}")
            try:
                _add(config, named)
            except (InputError, ValueError) as error:
                raise ConfigError(f"network {name}: {error}") from None
        return cls(named)

    def name_of(self, address: Address | Network) -> str | None:
        return self._table.get(as_prefix(address))

    def prefixes(self, name: str) -> list[Network]:
        return [prefix.network for prefix in self._by_name.get(name, ())]

    @cached_property
    def _by_name(self) -> dict[str, list[Prefix]]:
        by_name: dict[str, list[Prefix]] = {}
        for prefix, name in self._table.values.items():
            by_name.setdefault(name, []).append(prefix)
        return by_name


def _add(config: NetworkConfig, named: dict[Prefix, str]) -> None:
    usual = None if config.name is None else checked_name(config.name)

    def add(text: str, own: str) -> None:
        prefix = parse_prefix(text)
        if usual and own:
            raise ValueError(
                f'"{printable(own, 60)}" follows the prefix. Start a comment with #, or leave '
                'out the table\'s "name" to name each line'
            )
        if not usual and not own:
            raise ValueError(f'{text} has no name. Put one after it, or give the table a "name"')
        name = usual or checked_name(own)
        if named.setdefault(prefix, name) != name:
            raise ValueError(f'{prefix.network} is already in the network "{named[prefix]}"')

    for text in config.prefixes:
        add(text, "")
    if config.file:
        for number, text, own in _lines(Path(config.file)):
            try:
                add(text, own)
            except ValueError as error:
                raise ValueError(f"{printable(config.file)}:{number}: {error}") from None


def _lines(path: Path) -> Iterator[tuple[int, str, str]]:
    """Each line's number, its prefix, and what follows that."""
    is_empty = True
    for number, line in enumerate(read_text(path, _MAX_FILE_BYTES).split("\n"), 1):
        if (content := line.partition("#")[0].strip()) and (parts := _LINE.match(content)):
            is_empty = False
            yield number, parts[1], parts[2]
    if is_empty:  # Most likely a failed export, which would leave every network unwatched.
        raise ValueError(f"{printable(path)}: no prefixes in it")
