"""[inventory] interfaces: a CSV file, as a spreadsheet or NetBox exports it."""

import re
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from consumers.core.errors import InputError, printable
from consumers.core.prefixes import Prefix
from consumers.flows.inventory.interfaces import LEAST_BARE_BPS, Facts, speed_bps
from consumers.flows.inventory.names import fitted_name
from consumers.flows.inventory.sheet import Sheet

_SPEED_UNITS = {"speed": "", "ifspeed": "bps", "ifhighspeed": "Mbps"} | {
    f"speed{unit.lower()}": unit for unit in ("bps", "kbps", "Mbps", "Gbps")
}
# With only their letters, in lower case. The first that the header has is taken.
_HEADINGS = {
    "router": ("router", "routername", "device", "devicename", "hostname"),
    "address": ("routeraddress", "routerip", "sampleraddress", "exporter"),
    "index": ("ifindex", "snmpindex", "cfifindex", "cfsnmpindex", "index"),
    "name": ("ifname", "interfacename", "interface", "name", "port"),
    "description": ("description", "ifalias"),
    "speed": tuple(_SPEED_UNITS),
    "role": ("role",),
    "provider": ("provider", "carrier"),
    "external": ("external",),
}
_NO_SPEED = "auto", "unknown"
_TRUTH = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)
_QUANTITY = re.compile(r"([0-9][0-9.,' ]*(?:[eE]\+?[0-9]{1,2})?) ?(.*)")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]+))?")


class InterfaceRow(NamedTuple):
    place: str
    router: str | None  # Its name.
    address: Prefix | None
    ifindex: int | None
    facts: Facts


def read(path: Path) -> list[InterfaceRow]:
    """Raises InputError."""
    sheet = Sheet.find(path, _HEADINGS, ({"router", "address"}, {"index", "name"}))
    if sheet is None:
        raise InputError(
            f"{printable(path)}: no header at its start, such as "
            "router,index,name,description,speed,role,provider"
        )
    rows = []
    for place, cells in sheet.rows():
        try:
            rows.append(_row(place, cells, sheet.headings, sheet.header.delimiter))
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
    if not rows:  # Most likely a failed export, which would leave every link without a name.
        raise InputError(f"{printable(path)}: no interfaces in it")
    return rows


def _row(
    place: str, cells: dict[str, str | None], headings: dict[str, str], delimiter: str
) -> InterfaceRow:
    router, address, index = cells.get("router"), cells.get("address"), cells.get("index")
    known = Prefix.of(ip_address(address)) if address else None
    if router and not known:
        with suppress(ValueError):
            known, router = Prefix.of(ip_address(router)), None
    if not router and not known:
        raise ValueError("it names no router")
    if not index and not cells.get("name"):
        raise ValueError("it has neither an index nor a name")
    speed, external = cells.get("speed"), cells.get("external")
    if external and external.lower() not in _TRUTH:
        raise ValueError(f'external is "{printable(external, 60)}"; use true or false')
    name, description, role, provider = (
        fitted_name(cells.get(key) or "") for key in ("name", "description", "role", "provider")
    )
    bps = _speed(speed, headings, delimiter) if speed and speed.lower() not in _NO_SPEED else None
    facts = Facts(
        name, bps, _TRUTH[external.lower()] if external else None, description, role, provider
    )
    return InterfaceRow(
        place, fitted_name(router or ""), known, _index(index) if index else None, facts
    )


def _index(text: str) -> int:
    if grouped := _GROUPED.fullmatch(text):
        text = grouped[1].replace(grouped[2], "") + "." + (grouped[3] or "0")
    whole = re.fullmatch(r"([0-9]{1,10})(?:[.,]0{1,2})?", text)
    if not whole or int(whole[1]) >= 2**32:
        raise ValueError(f'the index "{printable(text, 60)}" is no SNMP index, such as 7')
    return int(whole[1])


def _speed(text: str, headings: dict[str, str], delimiter: str) -> float | None:
    problem = f'expected a speed such as "10 Gbps", got "{printable(text, 60)}"'
    if not (parts := _QUANTITY.fullmatch(text)):
        raise ValueError(problem)
    number, unit = parts[1].strip(), parts[2] or _SPEED_UNITS[headings["speed"]]
    if grouped := _GROUPED.fullmatch(number):
        is_unclear = grouped[2] in ".," and number.count(grouped[2]) == 1 and not grouped[3]
        if is_unclear and delimiter == ";":
            raise ValueError(
                f'the "{grouped[2]}" in the speed "{printable(text)}" has two readings'
            )
        if not (is_unclear and grouped[2] == "."):
            number = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
    try:
        value = float(number.replace(",", "."))
        bps = value * speed_bps("1" + unit.replace("BPS", "bps"))
    except ValueError:
        raise ValueError(problem) from None
    # NetBox, whose routers are devices, counts in kilobits.
    if bps and not unit and (bps < LEAST_BARE_BPS or headings.get("router") == "device"):
        raise ValueError(
            f"the speed {printable(text, 60)} has no unit. Add it, or put it in the header, as in "
            '"speed (kbps)"'
        )
    return bps or None
