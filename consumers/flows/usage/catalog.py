"""The stored key of each link and network, and what the config says of it.

A link's key is "L", its router's address and its index, so that renaming it costs no history. A
network's is "N" and its name. Each key has two columns in an array: in, then out.
"""

from collections.abc import Sequence
from ipaddress import IPv6Address
from typing import NamedTuple

import numpy as np

from consumers.core.messages.common import Json
from consumers.events.filters.tokens import quoted
from consumers.flows.inventory.context import FlowContext
from sketches.extension import Array

LINK, NETWORK = b"L", b"N"
DIRECTIONS = "in", "out"
ROUTER_BYTES = 17  # A link's key starts with its router's.
_NO_ADDRESS = LINK + bytes(16)


class Subject(NamedTuple):
    """A link or a network, as users see it."""

    key: Json
    filters: tuple[str, str]  # For each direction.
    speed_bps: float | None = None
    external: bool = False

    @property
    def title(self) -> str:
        return " ".join(self.key.values())


class Catalog:
    def __init__(self, context: FlowContext, max_keys: int, networks_where: str = "") -> None:
        self._billed = f" and ({networks_where})" if networks_where else ""
        self.context, self.max_keys = context, max_keys
        # A router with several addresses is kept under its first.
        self.aliases = {
            LINK + address.first.to_bytes(16): LINK + router.addresses[0].first.to_bytes(16)
            for router in context.routers
            for address in router.addresses
        }
        self._routers = {LINK + r.addresses[0].first.to_bytes(16): r for r in context.routers}
        links = [
            prefix + index.to_bytes(4)
            for prefix, router in self._routers.items()
            for index, interface in router.interfaces.items()
            if not interface.is_spare
        ]
        # These have room whatever else comes.
        self.listed = [*(NETWORK + name.encode() for name in context.networks), *links][:max_keys]
        self.is_listed = frozenset(self.listed).__contains__
        self.speeds = np.array([self.subject(key).speed_bps or 0 for key in self.listed], float)

    def subject(self, key: bytes) -> Subject:
        if key.startswith(NETWORK):
            name = key[1:].decode()
            inward, outward = (
                f"{e}_network = {quoted(name)}{self._billed}" for e in ("dst", "src")
            )
            return Subject({"network": name}, (inward, outward))
        router, index = self.router(key[:ROUTER_BYTES]), int.from_bytes(key[ROUTER_BYTES:])
        known = self._routers.get(key[:ROUTER_BYTES])
        port = known.interfaces.get(index) if known else None
        inward, outward = (f"{router.filters[0]} and {way}_if = {index}" for way in DIRECTIONS)
        return Subject(
            router.key | {"interface": port.name if port else str(index)},
            (inward, outward),
            port.speed_bps if port else None,
            bool(port and port.external),
        )

    def router(self, key: bytes) -> Subject:
        if key == _NO_ADDRESS:
            return Subject({"router": "unnamed"}, ("not sampler_address exists",) * 2)
        address, known = IPv6Address(key[1:]), self._routers.get(key)
        texts = list(map(str, known.addresses)) if known else [str(address.ipv4_mapped or address)]
        among = f"in ({', '.join(texts)})" if texts[1:] else f"= {texts[0]}"
        name = known.name if known else texts[0]
        return Subject({"router": name}, (f"sampler_address {among}",) * 2)

    def lists_router(self, key: bytes) -> bool:
        return key in self._routers

    def is_shown(self, key: bytes) -> bool:
        """Flows with no interface are kept under index 0, only to know that their router is up."""
        return key.startswith(NETWORK) or any(key[ROUTER_BYTES:]) or self.is_listed(key)


def has_address(router: bytes) -> bool:
    return router != _NO_ADDRESS


def columns_of(places: Sequence[int] | Array) -> Array:
    """Of the keys at these places."""
    return (2 * np.asarray(places, np.intp)[:, None] + (0, 1)).ravel()


def columns_among(keys: Sequence[bytes], places: dict[bytes, int]) -> tuple[Array, Array]:
    """For those of the keys that have a place: their own columns, and those at their places."""
    found = np.array([places.get(key, -1) for key in keys], np.intp)
    return columns_of(np.flatnonzero(found >= 0)), columns_of(found[found >= 0])
