"""[[networks]], [[routers]] and [geo]: what the operator knows and the records do not say."""

from typing import Any

from consumers.core.config.section import Section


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


class RouterConfig(Section, frozen=True, kw_only=True):
    address: str | tuple[str, ...]
    name: str | None = None
    interfaces: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)


class GeoConfig(Section, frozen=True, kw_only=True):
    asn: str | None = None
    country: str | None = None
