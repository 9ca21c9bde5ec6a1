"""Asks one router for its name and its interfaces, by SNMP v2c or v3."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

from gufo.snmp import SnmpAuthError, user
from gufo.snmp.aio import SnmpSession

from consumers.core.config.context import SECRET_KEYS, SnmpConfig
from consumers.core.errors import InputError, printable
from consumers.flows.inventory.names import fitted_name
from consumers.flows.inventory.polled import PolledRouter, Port
from consumers.flows.inventory.routers import SnmpTargets
from consumers.formats.text import read_text

T = TypeVar("T")

MAX_INTERFACES = 20_000
_TRIES = 3
_LONGEST_POLL_S = 300
_SYS_UP_TIME, _SYS_NAME = "1.3.6.1.2.1.1.3.0", "1.3.6.1.2.1.1.5.0"
# Columns of ifTable and ifXTable (RFC 2863).
_IF_DESCR, _IF_SPEED, _IF_OPER_STATUS = (f"1.3.6.1.2.1.2.2.1.{n}" for n in (2, 5, 8))
_IF_NAME, _IF_HIGH_SPEED, _IF_ALIAS = (f"1.3.6.1.2.1.31.1.1.1.{n}" for n in (1, 15, 18))
_COLUMNS = _IF_NAME, _IF_DESCR, _IF_ALIAS, _IF_SPEED, _IF_HIGH_SPEED, _IF_OPER_STATUS
_UP = 1
# ifSpeed has 32 bits, and some routers let it wrap. ifHighSpeed is rounded to megabits.
_ROUNDING_MATTERS_MBPS = 1000
_AUTH_KEYS = {
    "md5": user.Md5Key,
    "sha": user.Sha1Key,
    "sha224": user.Sha224Key,
    "sha256": user.Sha256Key,
    "sha384": user.Sha384Key,
    "sha512": user.Sha512Key,
}
_PRIVACY_KEYS = {
    "des": user.DesKey,
    "aes": user.Aes128Key,
    "aes192": user.Aes192Key,
    "aes256": user.Aes256Key,
}


class PollError(Exception):
    """Its message says why, and holds no secret."""


async def poll(address: str, config: SnmpConfig) -> PolledRouter:
    """Raises PollError."""
    host = config.host or address
    try:
        async with asyncio.timeout(_LONGEST_POLL_S):
            places = await asyncio.get_running_loop().getaddrinfo(
                host, None, type=socket.SOCK_DGRAM
            )
            return await _read(_session(str(places[0][4][0]), config))
    except (PollError, asyncio.CancelledError):
        raise
    except TimeoutError:
        raise PollError(f"its answers took more than {_LONGEST_POLL_S} s") from None
    except SnmpAuthError:
        raise PollError("it refused the user or the keys") from None
    except OSError as error:
        raise PollError(f"cannot reach {printable(host)}: {printable(error)}") from None
    except BaseException as error:  # A panic in the library is no Exception.
        raise PollError(f"its answer cannot be read ({type(error).__name__})") from None


def missing_secrets(targets: SnmpTargets) -> list[str]:
    configs = *targets.listed.values(), *targets.discoverable.values.values()
    problems: dict[str, None] = {}
    for config, key in product(dict.fromkeys(configs), SECRET_KEYS):
        try:
            _secret(config, key)
        except PollError as error:
            problems[f"snmp: {error}"] = None
    return list(problems)


def _secret(config: SnmpConfig, key: str) -> str:
    """Empty if the key is not set. Errors leave out the path, which may be the secret itself."""
    if not (path := getattr(config, key)):
        return ""
    try:
        secret = read_text(Path(path)).strip("\n")
    except InputError as error:
        reason = str(error).removeprefix(f"{printable(Path(path))}: ")
        raise PollError(f'"{key}" must name a file that holds the secret: {reason}') from None
    if not secret:
        raise PollError(f'the file that "{key}" names is empty')
    return secret


def _session(host: str, config: SnmpConfig) -> SnmpSession:
    timeout_s = config.timeout / 1000
    if config.community_file:
        return SnmpSession(host, config.port, _secret(config, "community_file"), timeout=timeout_s)
    auth, privacy = None, None
    if config.auth_file:
        auth = _AUTH_KEYS[config.auth_protocol](_secret(config, "auth_file").encode())
    if config.privacy_file:
        privacy = _PRIVACY_KEYS[config.privacy_protocol](_secret(config, "privacy_file").encode())
    account = user.User(config.user or "", auth_key=auth, priv_key=privacy)
    return SnmpSession(host, config.port, user=account, timeout=timeout_s)


async def _read(session: SnmpSession) -> PolledRouter:
    await _retried(session.refresh)
    before = await _retried(lambda: session.get_many([_SYS_UP_TIME, _SYS_NAME]))
    columns = {oid: await _walk(session, oid) for oid in _COLUMNS}
    after = await _retried(lambda: session.get_many([_SYS_UP_TIME]))
    if _number(after.get(_SYS_UP_TIME)) < _number(before.get(_SYS_UP_TIME)):
        raise PollError("it restarted while it was asked, so its indexes may be mixed")
    indexes = sorted({*columns[_IF_NAME], *columns[_IF_DESCR]})
    if not indexes:
        raise PollError("it lists no interfaces. Its SNMP view must hold IF-MIB")
    ports = {n: _port({oid: column.get(n) for oid, column in columns.items()}) for n in indexes}
    return PolledRouter(_text(before.get(_SYS_NAME)), ports)


async def _walk(session: SnmpSession, column: str) -> dict[int, Any]:
    values: dict[int, Any] = {}
    walk = session.getbulk(column)
    for _ in range(MAX_INTERFACES + 1):
        if (found := await _retried(lambda: anext(walk, None))) is None:
            return values
        index = found[0].removeprefix(column + ".")
        if index.isdigit() and int(index) < 2**32:
            values[int(index)] = found[1]
    raise PollError(f"it lists more than {MAX_INTERFACES:,} interfaces")


async def _retried(ask: Callable[[], Awaitable[T]]) -> T:
    for _ in range(_TRIES):
        try:
            return await ask()
        except TimeoutError:
            continue
    raise PollError("no answer. Check the community or keys, and that it lets this host ask")


def _port(row: dict[str, Any]) -> Port:
    exact_bps, mbps = _number(row[_IF_SPEED]), _number(row[_IF_HIGH_SPEED])
    is_rounded = mbps < _ROUNDING_MATTERS_MBPS and abs(exact_bps - mbps * 10**6) < 10**6
    is_only = not mbps and exact_bps < 2**32 - 1
    bps = exact_bps if is_rounded or is_only else mbps * 10**6
    name = _text(row[_IF_NAME]) or _text(row[_IF_DESCR])
    return Port(name, _text(row[_IF_ALIAS]), bps or None, row[_IF_OPER_STATUS] in (_UP, None))


def _number(value: object) -> int:
    return value if isinstance(value, int) and 0 <= value < 2**32 else 0


def _text(value: object) -> str | None:
    return (
        fitted_name(value.rstrip(b"\0").decode(errors="replace"))
        if isinstance(value, bytes)
        else None
    )
