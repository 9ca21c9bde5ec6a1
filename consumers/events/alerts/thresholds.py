"""A rule's threshold for each key."""

import contextlib
import math
from collections.abc import Mapping
from ipaddress import ip_network

from consumers.core.errors import printable
from consumers.core.messages.common import Json
from consumers.core.prefixes import Prefix, PrefixTable
from consumers.events.alerts.combinations import Combinations
from consumers.events.context import Context

ALLOWED = math.inf
_BELOW_PREFIXES = -129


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
        prefixes: dict[Prefix, float] = {}
        for text, level in exceptions.items():
            if combinations and combinations.add(text, level):
                continue
            if prefix := _as_prefix(text):
                prefixes[prefix] = level
            elif "/" in text and _as_prefix(text.partition("/")[0]):
                raise ValueError(f'"{printable(text)}" is not a valid prefix')
            else:
                self._values[text] = level
        self._names_networks = any(name in self._values for name in self._context.networks)
        self._prefixes = PrefixTable(prefixes)

    def of(self, key: Json) -> float:
        if self._combinations and (level := self._combinations.of(key)) is not None:
            return level
        # Specificity is counted in host bits, so that IPv4 and IPv6 compare.
        matches = [(-math.inf, self.default)]
        for text in map(str, key.values()):
            if text in self._values:
                matches.append((0, self._values[text]))
            elif self._prefixes.values and (own := _as_prefix(text)):
                around = self._prefixes.longest(own)
                matches += [(around.bits - 128, self._prefixes.values[around])] if around else []
            if self._names_networks and (name := self._context.network_of(text)) in self._values:
                matches.append((_BELOW_PREFIXES, self._values[name]))
        return max(matches)[1]


def _as_prefix(text: str) -> Prefix | None:
    with contextlib.suppress(ValueError):
        return Prefix.of(ip_network(text, strict=False))
    return None
