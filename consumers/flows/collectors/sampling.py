"""Sampling rates: the record's own, a default for where it has none, and an override."""

from ipaddress import ip_network

import numpy as np

from consumers.core.config.stream import Rates, StreamConfig
from sketches.extension import ADDRESS, Array, Column, kernel, multiply_wide, u64


class Sampling:
    def __init__(self, stream: StreamConfig) -> None:
        self._default = _ByExporter(stream.default_sampling_rate)
        self._override = _ByExporter(stream.override_sampling_rate)
        self._is_set = bool(stream.default_sampling_rate or stream.override_sampling_rate)
        self.needs_exporter = bool(self._default.prefixes or self._override.prefixes)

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
        self._for_all = rates if isinstance(rates, int) else 0
        table = rates if isinstance(rates, dict) else {}
        networks = sorted(map(ip_network, table), key=lambda net: -net.num_addresses)
        by_network = {ip_network(prefix): rate for prefix, rate in table.items()}
        firsts = Column.of(network.network_address for network in networks)
        # From the widest to the narrowest, so that the longest prefix has the last word.
        self.prefixes = [
            (high, low, *divmod(2**128 - network.num_addresses, 2**64), by_network[network])
            for high, low, network in zip(firsts.high, firsts.low, networks, strict=True)
        ]

    def rates(self, exporters: Column | None) -> Array:
        if exporters is None:
            return np.array(self._for_all, np.uint64)
        rates = np.full(len(exporters), self._for_all, np.uint64)
        known = exporters.tags == ADDRESS
        for high, low, high_mask, low_mask, rate in self.prefixes:
            inside = (exporters.high & high_mask == high) & (exporters.low & low_mask == low)
            rates[inside & known] = rate
        return rates


@kernel
def scale(high: Array, low: Array, rates: Array) -> None:
    """Multiply counters in place. Cells have 128 bits, so an absurd product cannot wrap round."""
    for row in range(len(low)):
        if rates[row] > u64(1):
            high[row], low[row] = multiply_wide(low[row], min(rates[row], u64(2**63 - 1)))
