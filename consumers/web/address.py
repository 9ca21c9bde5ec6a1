"""The server's socket, and the URL at which others reach it."""

import ipaddress
import os
import socket

from consumers.core.config.http import HttpConfig
from consumers.core.errors import UserError


def listen(config: HttpConfig) -> socket.socket:
    try:
        return socket.create_server((config.host, config.port), family=_family(config.host))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UserError(
            f"cannot listen on {config.listen}: {cause}. Choose another with --listen"
        ) from None


def advertised(config: HttpConfig, port: int, broker: str) -> str:
    """A wildcard is no address, so it gives way to the one from which Kafka is reached."""
    if config.advertise:
        return config.advertise.rstrip("/")
    host = config.host
    if (address := as_address(host)) and address.is_unspecified:
        host = _facing(broker, _family(host))
    return _url(host, port)


def local(config: HttpConfig) -> str:
    """The URL at which a worker with this config is reached from its own machine."""
    return _url({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(config.host, config.host), config.port)


def as_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _facing(broker: str, family: socket.AddressFamily) -> str:
    host, _, port = broker.rpartition(":")
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((host.strip("[]"), int(port)))  # Chooses a route and sends nothing.
            return str(probe.getsockname()[0])
    except (OSError, UnicodeError):
        return socket.gethostname()


def _family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def _url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
