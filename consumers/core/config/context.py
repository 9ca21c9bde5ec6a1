"""[[networks]], [[routers]], [inventory] and [geo]: what the records do not say."""

import re
from typing import Annotated, Any

from msgspec import Meta

from consumers.core.config.section import Section, check_choice
from consumers.core.errors import printable
from consumers.core.units import MINUTE, SECOND, Duration

_AUTH_PROTOCOLS = "md5", "sha", "sha224", "sha256", "sha384", "sha512"
_PRIVACY_PROTOCOLS = "des", "aes", "aes192", "aes256"
SECRET_KEYS = "community_file", "auth_file", "privacy_file"


class NetworkConfig(Section, frozen=True, kw_only=True):
    name: str | None = None  # May be left to the lines of the file.
    prefixes: tuple[str, ...] = ()
    file: str | None = None

    def __post_init__(self) -> None:
        if not self.prefixes and not self.file:
            raise ValueError('give "prefixes", or a "file" of them')
        if self.prefixes and self.name is None:
            raise ValueError('the key "name" is required')


class InterfaceConfig(Section, frozen=True, kw_only=True):
    name: str | None = None
    speed: str | float | None = None
    external: bool = False
    description: str | None = None
    role: str | None = None
    provider: str | None = None


class SnmpConfig(Section, frozen=True, kw_only=True):
    community_file: str | None = None
    user: str | None = None
    auth_file: str | None = None
    auth_protocol: str = "sha"
    privacy_file: str | None = None
    privacy_protocol: str = "aes"
    host: str | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] = 161
    timeout: Duration = Duration(2 * SECOND)

    def __post_init__(self) -> None:
        if bool(self.community_file) == bool(self.user):
            raise ValueError('give "community_file" for SNMP v2c, or "user" for v3')
        if (self.auth_file and not self.user) or (self.privacy_file and not self.auth_file):
            raise ValueError('"privacy_file" needs "auth_file", and that needs "user"')
        if self.timeout <= 0:
            raise ValueError('"timeout" must be more than 0')
        check_choice("auth_protocol", self.auth_protocol, _AUTH_PROTOCOLS)
        check_choice("privacy_protocol", self.privacy_protocol, _PRIVACY_PROTOCOLS)


class RouterConfig(Section, frozen=True, kw_only=True):
    address: str | tuple[str, ...]
    name: str | None = None
    interfaces: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)
    snmp: dict[str, Any] | None = None


class DiscoverConfig(Section, frozen=True, kw_only=True):
    prefixes: tuple[str, ...]
    snmp: SnmpConfig


class InventoryConfig(Section, frozen=True, kw_only=True):
    interfaces: str | None = None
    refresh: Duration = Duration(10 * MINUTE)
    patterns: tuple[str, ...] = ()
    external_roles: tuple[str, ...] = ("transit", "peering", "peer", "pni", "ix", "ixp")
    discover: tuple[dict[str, Any], ...] = ()

    def __post_init__(self) -> None:
        if self.refresh < SECOND:
            raise ValueError('"refresh" must be at least 1s')
        for pattern in self.patterns:
            try:
                groups = re.compile(pattern).groupindex.keys()
            except (re.error, OverflowError, RecursionError) as error:
                raise ValueError(f'the pattern "{printable(pattern)}": {error}') from None
            if not groups or groups - {"role", "provider"}:
                raise ValueError(
                    f'the pattern "{printable(pattern)}" must name (?P<role>...), '
                    "(?P<provider>...) or both, and no other group"
                )


class GeoConfig(Section, frozen=True, kw_only=True):
    asn: str | None = None
    country: str | None = None
