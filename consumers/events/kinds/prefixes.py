"""Which networks are heavy in their own right?"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from consumers.core.config.section import Probability
from consumers.core.messages.results import Report
from consumers.events.columns import matching, parse_field
from consumers.events.config import Top, WindowConfig
from consumers.events.format import RecordFormat
from consumers.events.groups.pairs import Label, Pairs
from consumers.events.monitor import WindowMonitor, percent
from consumers.events.rates import Rated, Readout
from consumers.events.selection import RecordSelection
from consumers.events.window import Window
from consumers.formats.batch import Batch
from sketches.base import Item
from sketches.extension import ADDRESS, Keys, is_ipv4, networks
from sketches.heavy_prefixes import IPV4_LENGTHS, IPV6_LENGTHS, HeavyPrefixes, heavy_in_own_right


class PrefixesConfig(WindowConfig, frozen=True, kw_only=True):
    top: Top = 10
    share: Probability = 0.02
    ipv4: tuple[int, ...] = IPV4_LENGTHS
    ipv6: tuple[int, ...] = IPV6_LENGTHS


class PrefixesMonitor(WindowMonitor[HeavyPrefixes]):
    question = "prefixes of {key} by {weight}"
    config_type = PrefixesConfig
    config: PrefixesConfig
    adjustable = (*WindowMonitor.adjustable, "share")

    def __init__(self, config: PrefixesConfig, source: RecordFormat) -> None:
        self.rated_keys = max(len({*config.ipv4}), len({*config.ipv6}))
        super().__init__(config, source)
        if len(config.key) > 1 or parse_field(config.key[0]).lengths:
            raise ValueError(
                'the key must be one address field, such as key = ["dst_addr"]. '
                'Set the prefix lengths with "ipv4" and "ipv6"'
            )
        self.selection.require_addresses(config.key[0])
        if config.share < 2 * self.epsilon:
            raise ValueError(f"share must be at least twice epsilon ({self.epsilon})")

    def new_sketch(self) -> HeavyPrefixes:
        return HeavyPrefixes(self.epsilon, ipv4=self.config.ipv4, ipv6=self.config.ipv6)

    def update(self, sketch: HeavyPrefixes, batch: Batch) -> None:
        addressed = self._addressed(batch)
        sketch.update(self.selection.keys(addressed), self.selection.weights(addressed))

    def report(self, window: Window[HeavyPrefixes]) -> Report:
        items = window.sketch.top(None, share=self.config.share)
        wholes = {own.key: window.sketch.estimate(own.key).estimate for own in items[: window.top]}
        return _report(self.selection, window, items, wholes)

    def keys_to_rate(self, batch: Batch) -> list[tuple[Keys, Batch]]:
        addressed = self._addressed(batch)
        (column,) = self.selection.keys(addressed).columns
        ipv4, ipv6 = (sorted({*lengths}) for lengths in (self.config.ipv4, self.config.ipv6))
        # The family with fewer lengths repeats its last, which reads the same in either table.
        cuts = ((ipv4[: n + 1][-1], ipv6[: n + 1][-1]) for n in range(self.rated_keys))
        return [(Keys([networks(column, *cut)]), addressed) for cut in cuts]

    def fastest(self, rates: Readout, count: int) -> list[Rated]:
        least = self.config.share * rates.weight(rates.whole)
        wholes = rates.fastest(math.ceil(1 / self.config.share), above=least * (1 - 1e-9))
        found = _in_own_right(wholes, lambda own: rates.weight(own) + own.floor >= least)
        return sorted(found, key=rates.weight, reverse=True)[:count]

    def _addressed(self, batch: Batch) -> Batch:
        (field,) = self.config.key
        return matching(batch, ("address", field), lambda: batch.columns[field].tags == ADDRESS)

    def pairs(self) -> Pairs:
        return _PrefixPairs(self.selection, self.config)

    def guarantee(self) -> str:
        return (
            f"finds each network with {percent(self.config.share)} of the total in its own right, "
            f"and weighs it whole within {percent(self.epsilon)}, always"
        )


class _PrefixPairs(Pairs):
    def __init__(self, selection: RecordSelection, config: PrefixesConfig) -> None:
        super().__init__(selection)
        self._share = config.share
        self._cuts: list[tuple[int | None, int | None]] = [
            (bits, None) for bits in sorted({*config.ipv4})
        ]
        self._cuts += [(None, bits) for bits in sorted({*config.ipv6})]

    def update(self, sketch: Any, labels: Keys, batch: Batch) -> None:
        (column,) = self.selection.keys(batch).columns
        levels = [Keys([*labels.columns, networks(column, *cut)]) for cut in self._cuts]
        is_address, is_v4 = column.tags == ADDRESS, is_ipv4(column)
        fits = np.array([is_address & (is_v4 == (bits is not None)) for bits, _ in self._cuts])
        # Record by record, so that the sketch does not depend on where batches end.
        rows, depths = np.nonzero(fits.T)
        pairs = Keys.concatenate(levels).take(depths * len(column) + rows)
        sketch.update(pairs, self.selection.weights(batch)[rows])

    def report(self, window: Window[Any], label: Label, items: list[Item]) -> Report:
        inner_first = sorted(items, key=lambda item: item.key.num_addresses)
        wholes = {item.key: item.estimate for item in items}
        found = heavy_in_own_right(inner_first, self._share * window.total)
        return _report(self.selection, window, found, wholes)


def _report(
    selection: RecordSelection, window: Window[Any], heavy: list[Item], wholes: dict[Any, float]
) -> Report:
    listed = heavy[: window.top]
    entries = [selection.entry(own, whole=wholes[own.key]) for own in listed]
    if window.rates and heavy:
        found = window.rates.look_up([own.key for own in heavy])
        rated = {own.key[-1]: own for own in _in_own_right(found, lambda _: True)}
        for own, entry in zip(listed, entries, strict=True):
            window.rates.describe(entry, rated[own.key])
    return Report(items=entries)


def _in_own_right(wholes: list[Rated], is_heavy: Callable[[Rated], bool]) -> list[Rated]:
    """The heavy networks, each without the heavy ones inside it."""
    found: list[Rated] = []
    for whole in sorted(wholes, key=lambda rated: rated.key[-1].num_addresses):
        inside = [inner for inner in found if inner.key[-1][0] in whole.key[-1]]
        values = whole.values - sum(inner.values for inner in inside)
        if is_heavy(own := whole._replace(values=np.maximum(values, 0))):
            found.append(own)
    return found
