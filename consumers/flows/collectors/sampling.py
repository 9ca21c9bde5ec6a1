"""Sampling rates: the record's own, a default for where it has none, and an override."""

from ipaddress import ip_network

import numpy as np

from consumers.core.config.stream import Rates, StreamConfig
from consumers.core.prefixes import Prefix
from consumers.events.address_map import AddressMap
from sketches.extension import Array, Column, kernel, multiply_wide, u64

_ALL_IPV4 = Prefix.of(ip_network("0.0.0.0/0"))


class Sampling:
    def __init__(self, stream: StreamConfig) -> None:
        self._default = _ByExporter(stream.default_sampling_rate)
        self._override = _ByExporter(stream.override_sampling_rate)
        self._is_set = bool(stream.default_sampling_rate or stream.override_sampling_rate)
        self.needs_exporter = self._default.has_prefixes or self._override.has_prefixes

    def rates(self, stated: Array, exporters: Column | None) -> Array:
        """Each record's rate, where 0 stands for 1."""
        if not self._is_set:
            return stated
        override = self._override.rates(exporters)
        return np.where(
            override, override, np.where(stated, stated, self._default.rates(exporters))
        )


class _ByExporter:
    def __init__(self, rates: Rates | None) -> None:
        table = rates if isinstance(rates, dict) else {}
        by_prefix = {Prefix.of(ip_network(text)): rate for text, rate in table.items()}
        # Exporters are often written as IPv4 mapped into IPv6, so "::/0" means all of them.
        around_ipv4 = [p for p in by_prefix if p.bits < 96 and _ALL_IPV4.widened(p.bits) == p]
        if around_ipv4:
            by_prefix.setdefault(_ALL_IPV4, by_prefix[max(around_ipv4)])
        self.has_prefixes = bool(by_prefix)
        self._map = AddressMap.of_prefixes({p: at for at, p in enumerate(by_prefix, 1)})
        for_all = rates if isinstance(rates, int) else 0
        self._rates = np.array([for_all, *by_prefix.values()], np.uint64)

    def rates(self, exporters: Column | None) -> Array:
        if exporters is None:
            return np.array(self._rates[0])
        if not self.has_prefixes:
            return np.full(len(exporters), self._rates[0])
        return self._rates.take(self._map.find(exporters))


@kernel
def scale(high: Array, low: Array, rates: Array) -> None:
    """Multiply counters in place. Cells have 128 bits, so an absurd product cannot wrap round."""
    for row in range(len(low)):
        if rates[row] > u64(1):
            high[row], low[row] = multiply_wide(low[row], min(rates[row], u64(2**63 - 1)))
