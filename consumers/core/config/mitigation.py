"""[mitigation]: what `sketchwatch mitigate` does about an attack."""

import re
from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import Annotated

from msgspec import Meta

from consumers.core.config.section import Section, check_choice
from consumers.core.units import MINUTE, Duration

_COMMUNITY = re.compile(r"(\d{1,5}):(\d{1,5})|no-export|no-advertise", re.ASCII)


class MitigationConfig(Section, frozen=True, kw_only=True):
    """No key turns a dry run into a real one: only the command line does."""

    method: str = "flowspec"
    protected: tuple[str, ...] = ()
    max_rules: Annotated[int, Meta(ge=1, le=10_000)] = 20
    expire: Duration = Duration(30 * MINUTE)  # After the last news of the attack.
    hold: Duration = Duration(0)  # After its end.
    max_age: Duration | None = None  # Of the flows behind a new rule. By default it suits streams.
    inseparable: str = "skip"
    rate_limit: str = "10 Mbps"
    ban_prefixes: bool = False  # Whether a blackhole or the script may get more than one host.
    next_hop: str = "192.0.2.1"
    next_hop_ipv6: str = "100::1"
    communities: tuple[str, ...] = ("65535:666", "no-export")
    notify_script: str | None = None
    journal: str | None = None  # By default, in [state] dir.

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("flowspec", "blackhole", "none"))
        check_choice("inseparable", self.inseparable, ("skip", "rate-limit", "discard"))
        if self.expire <= 0:
            raise ValueError("expire must be more than 0s")
        if self.max_age is not None and self.max_age <= 0:
            raise ValueError("max_age must be more than 0s")
        if self.method == "none" and not self.notify_script:
            raise ValueError('method = "none" does nothing without a notify_script')
        for key, texts, parse in (
            ("protected", self.protected, ip_network),
            ("next_hop", [self.next_hop], IPv4Address),
            ("next_hop_ipv6", [self.next_hop_ipv6], IPv6Address),
        ):
            for text in texts:
                try:
                    if "%" in text:
                        raise ValueError(f"{text!r} has a zone")
                    parse(text)
                except ValueError as error:
                    raise ValueError(f"{key}: {error}") from None
        for text in self.communities:
            found = _COMMUNITY.fullmatch(text)
            if not found or any(int(half) > 65535 for half in found.groups("0")):
                raise ValueError(f'communities: expected "65535:666" or "no-export", got {text!r}')
