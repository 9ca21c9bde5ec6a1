"""Which networks are heavy in their own right?"""

from typing import Any

from consumers.config.section import Probability
from consumers.formats.base import RecordFormat
from consumers.formats.batch import Batch
from consumers.monitors.columns import matching, parse_field
from consumers.monitors.config import Top, WindowConfig
from consumers.monitors.pairs import Label, PrefixPairs, own_weights
from consumers.monitors.windowed import Window, WindowMonitor, percent
from consumers.stages.merger import Json
from sketches._cells import ADDRESS
from sketches.base import Item
from sketches.heavy_prefixes import IPV4_LENGTHS, IPV6_LENGTHS, HeavyPrefixes


class PrefixesConfig(WindowConfig, frozen=True, kw_only=True):
    top: Top = 10
    share: Probability = 0.02
    ipv4: tuple[int, ...] = IPV4_LENGTHS
    ipv6: tuple[int, ...] = IPV6_LENGTHS


class PrefixesMonitor(WindowMonitor[HeavyPrefixes]):
    config_type = PrefixesConfig
    config: PrefixesConfig
    adjustable = (*WindowMonitor.adjustable, "share")

    def __init__(self, config: PrefixesConfig, source: RecordFormat) -> None:
        super().__init__(config, source)
        if len(config.key) > 1 or parse_field(config.key[0]).lengths:
            raise ValueError(
                'the key must be one address field, such as key = ["dst_addr"]. '
                'Set the prefix lengths with "ipv4" and "ipv6"'
            )
        self.require_addresses(config.key[0])
        if config.share < 2 * self.epsilon:
            raise ValueError(f"share must be at least twice epsilon ({self.epsilon})")

    def new_sketch(self) -> HeavyPrefixes:
        return HeavyPrefixes(self.epsilon, ipv4=self.config.ipv4, ipv6=self.config.ipv6)

    def update(self, sketch: HeavyPrefixes, batch: Batch) -> None:
        (field,) = self.config.key
        addressed = matching(
            batch, ("address", field), lambda: batch.columns[field].tags == ADDRESS
        )
        sketch.update(self.keys(addressed), self.weights(addressed))

    def report(self, window: Window[HeavyPrefixes]) -> Json:
        items = window.sketch.top(window.top, share=self.config.share)
        return {
            "items": [
                {**shown, "whole": window.sketch.estimate(item.key).estimate}
                for shown, item in zip(self.show_items(items), items, strict=True)
            ]
        }

    def pairs(self) -> PrefixPairs:
        return PrefixPairs(self.config.ipv4, self.config.ipv6)

    def report_shared(self, window: Window[Any], label: Label, items: list[Item]) -> Json:
        found = own_weights(items, self.config.share * window.total)[: window.top]
        return {"items": [{**self.show_items([own])[0], "whole": whole} for own, whole in found]}

    def guarantee(self) -> str:
        return (
            f"finds each network with {percent(self.config.share)} of the total in its own right, "
            f"and weighs it whole within {percent(self.epsilon)}, always"
        )
