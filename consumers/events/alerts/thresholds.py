"""A rule's threshold for each key."""

import contextlib
import math
from collections.abc import Mapping
from ipaddress import IPv4Network, IPv6Network, ip_network

from consumers.core.errors import printable
from consumers.core.messages.common import Json
from consumers.events.alerts.combinations import Combinations
from consumers.events.context import Context

ALLOWED = math.inf
_BELOW_PREFIXES = -129
_Network = IPv4Network | IPv6Network


class Thresholds:
    """Exceptions by filter, exact value, prefix or named network, in that order of precedence.

    The most specific wins, and of equals the highest.
    """

    def __init__(
        self,
        default: float,
        exceptions: Mapping[str, float],
        combinations: Combinations | None = None,
        context: Context | None = None,
    ) -> None:
        self.default, self._combinations = default, combinations
        self._context = context or Context()
        self.lowest = min([default, *exceptions.values()])
        self._values: dict[str, float] = {}
        self._networks: dict[_Network, float] = {}
        for text, level in exceptions.items():
            if combinations and combinations.add(text, level):
                continue
            if network := _as_network(text):
                self._networks[network] = level
            elif "/" in text and _as_network(text.partition("/")[0]):
                raise ValueError(f'"{printable(text)}" is not a valid prefix')
            else:
                self._values[text] = level
        self._names_networks = any(name in self._values for name in self._context.networks)
        self._lengths = {(network.version, network.prefixlen) for network in self._networks}

    def of(self, key: Json) -> float:
        if self._combinations and (level := self._combinations.of(key)) is not None:
            return level
        # Specificity is counted in host bits, so that IPv4 and IPv6 compare.
        matches = [(-math.inf, self.default)]
        for text in map(str, key.values()):
            if text in self._values:
                matches.append((0, self._values[text]))
            elif self._networks and (network := _as_network(text)):
                for version, length in self._lengths:
                    if version == network.version and length <= network.prefixlen:
                        level = self._networks.get(network.supernet(new_prefix=length))
                        if level is not None:
                            matches.append((length - network.max_prefixlen, level))
            if self._names_networks and (name := self._context.network_of(text)) in self._values:
                matches.append((_BELOW_PREFIXES, self._values[name]))
        return max(matches)[1]


def _as_network(text: str) -> _Network | None:
    with contextlib.suppress(ValueError):
        return ip_network(text, strict=False)
    return None
