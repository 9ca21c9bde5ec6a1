"""Addresses to listen on, and whether they are free."""

import argparse
import errno
import re
import socket
from typing import NamedTuple

from deploy.up.errors import Refusal

LOOPBACK = "127.0.0.1"
_LAST_PORT = 65535
_LOOPBACK_OF_WILDCARD = {"": LOOPBACK, "0.0.0.0": LOOPBACK, "::": "::1"}


class Address(NamedTuple):
    host: str  # Empty for all of this host's addresses.
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        return self.host in _LOOPBACK_OF_WILDCARD

    @property
    def local(self) -> "Address":
        """Where it is reached from this host."""
        return Address(_LOOPBACK_OF_WILDCARD.get(self.host, self.host), self.port)


def parse_port(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= _LAST_PORT:
        raise argparse.ArgumentTypeError(f'expected a port from 1 to {_LAST_PORT}, not "{text}"')
    return int(text)


def parse_address(text: str) -> Address:
    found = re.fullmatch(r"(?:\[([\da-fA-F:.]+)\]|([\w.-]*)):(\d+)", text, re.ASCII)
    if not found:
        raise argparse.ArgumentTypeError(
            f'expected HOST:PORT, such as 192.0.2.10:2055 or [2001:db8::10]:2055, not "{text}"'
        )
    return Address(found[1] or found[2], parse_port(found[3]))


def require_free(address: Address, kind: socket.SocketKind, remedy: str) -> None:
    """goflow2 sets SO_REUSEPORT, so it would share a port with another collector and not say so."""
    where = f"{'UDP' if kind == socket.SOCK_DGRAM else 'TCP'} {address}"
    is_dual = not address.host and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if is_dual or ":" in address.host else socket.AF_INET
    try:
        with socket.socket(family, kind) as probe:
            if is_dual:
                probe.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            if kind == socket.SOCK_STREAM:  # The last run's closed connections do not count.
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(address)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise Refusal(f"{where} is in use. Stop the program that has it, or {remedy}") from None
        raise Refusal(f"cannot listen on {where}: {error.strerror}. Please {remedy}") from None
