"""Puts the routers together from [[routers]], the spreadsheet and their own answers."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from consumers.core.config.context import (
    DiscoverConfig,
    InterfaceConfig,
    InventoryConfig,
    RouterConfig,
    SnmpConfig,
)
from consumers.core.config.section import convert
from consumers.core.config.settings import Settings
from consumers.core.errors import ConfigError, InputError, printable
from consumers.core.prefixes import Prefix, PrefixTable, as_prefix, parse_prefix
from consumers.core.units import counted
from consumers.flows.inventory import spreadsheet
from consumers.flows.inventory.interfaces import Combiner, Facts, speed_bps
from consumers.flows.inventory.names import checked_name, fitted_name
from consumers.flows.inventory.polled import Polled, PolledRouter
from consumers.flows.inventory.routers import KnownRouter, KnownRouters, SnmpTargets


@dataclass(eq=False)
class _Draft:
    addresses: tuple[Prefix, ...]
    unnamed: str  # What it is called if no source has a name for it.
    name: str | None = None
    snmp: SnmpConfig | None = None
    configured: dict[int, Facts] = field(default_factory=dict)
    rows: list[spreadsheet.InterfaceRow] = field(default_factory=list)
    polled: PolledRouter | None = None


def list_routers(settings: Settings, polled: Polled) -> KnownRouters:
    """Raises ConfigError."""
    config, drafts = settings.inventory, list(_configured(settings))
    targets = SnmpTargets(
        {str(draft.addresses[0]): draft.snmp for draft in drafts if draft.snmp},
        PrefixTable(dict(_discoverable(config))),
    )
    by_address = {address: draft for draft in drafts for address in draft.addresses}

    def at(address: Prefix) -> _Draft:
        if address not in by_address:
            drafts.append(by_address.setdefault(address, _Draft((address,), str(address))))
        return by_address[address]

    for text, answer in polled.items():
        if targets.of(text) and (address := as_prefix(text)):
            at(address).polled = answer
    try:
        rows = spreadsheet.read(Path(config.interfaces)) if config.interfaces else []
        for row in rows:
            if row.address:
                at(row.address).name = at(row.address).name or row.router
                at(row.address).rows.append(row)
        _name_all(drafts)
        unknown = _place_by_name([row for row in rows if not row.address], drafts)
        combiner = Combiner(config)
        built = [_router(draft, combiner) for draft in drafts]
    except InputError as error:
        raise ConfigError(f"[inventory] interfaces: {error}") from None
    unplaced = [row for _, left in built for row in left]
    warnings = (
        *_left_out(unknown, "the config lists no router of that name"),
        *_left_out(unplaced, "there is no index, and the router has no interface of that name"),
    )
    return KnownRouters([router for router, _ in built], targets, warnings)


def _configured(settings: Settings) -> Iterator[_Draft]:
    taken: set[str | Prefix] = set()
    for number, table in enumerate(settings.routers, 1):
        known_as = table.get("name", table.get("address"))
        place = f'router "{printable(known_as)}"' if known_as else f"router {number}"
        config = convert(table, RouterConfig, place)
        try:
            draft = _draft(config)
            if taken.intersection(draft.addresses):
                raise ValueError("another router has the same address")
            if (name := draft.name or draft.unnamed) in taken:
                raise ValueError('the name is used twice. "address" can be a list')
        except (ConfigError, ValueError) as error:
            raise ConfigError(f"{place}: {error}") from None
        taken.update((name, *draft.addresses))
        yield draft


def _draft(config: RouterConfig) -> _Draft:
    texts = (config.address,) if isinstance(config.address, str) else config.address
    if not texts:
        raise ValueError('"address" is empty')
    addresses = []
    for text in texts:
        try:
            addresses.append(Prefix.of(ip_address(text)))
        except ValueError:
            raise ValueError(
                f'"{printable(text, 60)}" is no IP address. Use the "sampler_address" of its flows'
            ) from None
    return _Draft(
        tuple(addresses),
        texts[0],
        None if config.name is None else checked_name(config.name),
        None if config.snmp is None else convert(config.snmp, SnmpConfig, "snmp"),
        dict(_facts(*item) for item in config.interfaces.items()),
    )


def _facts(index: str, table: Any) -> tuple[int, Facts]:
    place = f"interface {printable(index, 60)}"
    if not re.fullmatch("0|[1-9][0-9]{0,9}", index) or int(index) >= 2**32:
        raise ValueError(f'{place}: the key is its SNMP index, as in 7 = {{ name = "transit" }}')
    table = {"name": table} if isinstance(table, str) else table
    config = convert(table, InterfaceConfig, place)
    try:
        name, description, role, provider = (
            None if text is None else checked_name(text)
            for text in (config.name, config.description, config.role, config.provider)
        )
        speed = None if config.speed is None else speed_bps(config.speed)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    external = config.external if "external" in table else None
    return int(index), Facts(name, speed, external, description, role, provider)


def _discoverable(config: InventoryConfig) -> Iterator[tuple[Prefix, SnmpConfig]]:
    for number, table in enumerate(config.discover, 1):
        place = f"[[inventory.discover]] {number}"
        found = convert(table, DiscoverConfig, place)
        if found.snmp.host:
            raise ConfigError(f'{place}: "host" is for one router, in [[routers]]')
        try:
            yield from ((parse_prefix(text), found.snmp) for text in found.prefixes)
        except ValueError as error:
            raise ConfigError(f"{place}: {error}") from None


def _name_all(drafts: list[_Draft]) -> None:
    """A router's own name counts only if no other router has or claims it."""
    given = Counter(draft.name for draft in drafts if draft.name)
    if twice := [name for name, count in given.items() if count > 1]:
        raise InputError(f'the router "{twice[0]}" has two addresses. List them in [[routers]]')
    claims = given + Counter(d.polled.name for d in drafts if d.polled and not d.name)
    for draft in drafts:
        own = draft.polled.name if draft.polled else None
        is_free = own and claims[own] == 1 and not as_prefix(own)
        draft.name = draft.name or (own if is_free else draft.unnamed)


def _place_by_name(
    rows: list[spreadsheet.InterfaceRow], drafts: list[_Draft]
) -> list[spreadsheet.InterfaceRow]:
    """Give each row to its router, which may be named without its domain. Returns the others."""
    names = [(str(draft.name), draft) for draft in drafts]
    hosts = [(name.partition(".")[0].casefold(), d) for name, d in names if not as_prefix(name)]
    counts = Counter(host for host, _ in hosts)
    known = {host: draft for host, draft in hosts if counts[host] == 1}
    known |= {name.casefold(): draft for name, draft in names} | dict(names)
    unknown: list[spreadsheet.InterfaceRow] = []
    for row in rows:
        draft = known.get(str(row.router)) or known.get(str(row.router).casefold())
        (draft.rows if draft else unknown).append(row)
    return unknown


def _router(
    draft: _Draft, combiner: Combiner
) -> tuple[KnownRouter, list[spreadsheet.InterfaceRow]]:
    """With the rows that fit none of its interfaces."""
    polled = _polled_facts(draft.polled) if draft.polled else {}
    indexes = {
        facts.name.casefold(): index
        for source in (draft.configured, polled)
        for index, facts in source.items()
        if facts.name
    }
    listed: dict[int, Facts] = {}
    unplaced = []
    for row in draft.rows:
        index = indexes.get(str(row.facts.name).casefold()) if row.ifindex is None else row.ifindex
        if index is None:
            unplaced.append(row)
        elif listed.setdefault(index, row.facts) != row.facts:
            raise InputError(f"{row.place}: an earlier row has interface {index} of this router")
    sources = draft.configured, listed, polled
    interfaces = {
        index: combiner.interface(index, (source[index] for source in sources if index in source))
        for index in draft.configured | listed | polled
    }
    return KnownRouter(str(draft.name), draft.addresses, interfaces), unplaced


def _polled_facts(router: PolledRouter) -> dict[int, Facts]:
    counts = Counter(port.name for port in router.ports.values())
    return {
        index: Facts(
            fitted_name(f"{port.name[:60]} #{index}")
            if port.name and counts[port.name] > 1
            else port.name,
            port.speed_bps,
            description=port.description,
            is_spare=not port.was_up,
        )
        for index, port in router.ports.items()
    }


def _left_out(rows: list[spreadsheet.InterfaceRow], reason: str) -> Iterator[str]:
    if rows:
        more = f", as are {counted(len(rows) - 1, 'more row')}" if rows[1:] else ""
        yield f"{rows[0].place} is left out{more}: {reason}"
