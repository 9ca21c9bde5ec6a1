"""[[networks]]: names for prefixes. The longest prefix that holds an address gives its name."""

import re
import unicodedata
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
from consumers.flows.inventory.sheet import MAX_FILE_BYTES, Sheet
from consumers.formats.text import read_text

_LINE = re.compile(r"([^\s,;]*)[\s,;]*(.*)")
_QUOTED = re.compile(r'"([^"]|"")*"')
_HEADINGS = {
    "prefix": ("prefix", "prefixes", "cidr", "subnet", "network"),
    "name": ("name", "customer", "tenant"),
}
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

    def warnings(self) -> Iterator[str]:
        """Of names that may be one customer's, typed in two ways."""
        firsts: dict[str, str] = {}
        for name in self.names:
            plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
            if firsts.setdefault(plain, name) != name:
                yield f'"{firsts[plain]}" and "{name}" are two networks with like names'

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
        for place, text, own in _entries(Path(config.file), wants_names=not usual):
            try:
                add(text, own)
            except ValueError as error:
                raise ValueError(f"{place}: {error}") from None


def _entries(path: Path, wants_names: bool) -> list[tuple[str, str, str]]:
    """Each one's place, its prefix, and its name or whatever else follows."""
    entries = []
    if sheet := Sheet.find(path, _HEADINGS, [{"prefix"}]):
        for place, cells in sheet.rows():
            entries.append(
                (place, cells.get("prefix") or "", wants_names * (cells.get("name") or ""))
            )
    else:
        entries = list(_lines(path))
    if not entries:  # Most likely a failed export, which would leave every network unwatched.
        raise ValueError(f"{printable(path)}: no prefixes in it")
    return entries


def _lines(path: Path) -> Iterator[tuple[str, str, str]]:
    for number, line in enumerate(read_text(path, MAX_FILE_BYTES).split("\n"), 1):
        content = line.partition("#")[0].strip().rstrip(",; \t")
        if content and not content.startswith("sep=") and (parts := _LINE.match(content)):
            yield f"{printable(path)}:{number}", _unquoted(parts[1]), _unquoted(parts[2])


def _unquoted(text: str) -> str:
    return text[1:-1].replace('""', '"') if _QUOTED.fullmatch(text) else text
