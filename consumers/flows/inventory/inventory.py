"""All that the config says about addresses, and the columns that follow from it."""

from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from consumers.core.config.settings import Settings
from consumers.flows.inventory import polled
from consumers.flows.inventory.geo import COUNTRIES, Geo
from consumers.flows.inventory.listing import list_routers
from consumers.flows.inventory.names import Names
from consumers.flows.inventory.networks import Networks
from consumers.flows.inventory.polled import Polled
from consumers.flows.inventory.routers import KnownRouters
from consumers.formats.batch import Batch
from sketches.extension import ADDRESS, BOOLEAN, INTEGER, Array, Column, kernel, u64

# In the order of 2 * (the source is ours) + (the destination is ours).
DIRECTIONS = Names("direction", ("transit", "inbound", "outbound", "internal"))
_DIRECTION_CODES = np.array([*DIRECTIONS.codes.values(), 0], np.uint32)
_MOST_WARNINGS = 10


class Derived(NamedTuple):
    """A field that is made from others."""

    needs: tuple[str, ...]
    column: Callable[[Batch], Column]
    names: Names | None = None  # All its values, if it is text.


class Inventory(NamedTuple):
    """Shared by the streams. It never changes: a reload makes another."""

    networks: Networks
    routers: KnownRouters
    geo: Geo

    @classmethod
    def load(
        cls, settings: Settings, answers: Polled | None = None, last: Self | None = None
    ) -> Self:
        """Raises ConfigError. Without `answers`, a worker's are read from the state directory."""
        if answers is None:
            is_polled = settings.inventory.discover or any("snmp" in r for r in settings.routers)
            answers = polled.load(Path(settings.state.dir)) if is_polled else {}
        routers, networks = list_routers(settings, answers), Networks.load(settings.networks)
        is_same = last and last.geo.is_current(settings.geo)
        return cls(networks, routers, last.geo if last and is_same else Geo(settings.geo))

    def warnings(self) -> tuple[str, ...]:
        return *self.routers.warnings, *islice(self.networks.warnings(), _MOST_WARNINGS)

    def network_fields(self) -> dict[str, Derived]:
        names = self.networks.coded

        def codes(batch: Batch, field: str) -> Array:
            return batch.derive(field, lambda: self.networks.map.find(batch.columns[field]))

        def network(field: str) -> Derived:
            return Derived((field,), lambda batch: names.column(codes(batch, field)), names)

        def direction(batch: Batch) -> Column:
            source, destination = ((codes(batch, end) != 0).view(np.uint8) for end in ends)
            which = 2 * source + destination
            for end in ends:
                which[batch.columns[end].tags != ADDRESS] = len(DIRECTIONS.codes)
            return DIRECTIONS.column(_DIRECTION_CODES.take(which))

        ends = "src_addr", "dst_addr"
        return {
            "src_network": network("src_addr"),
            "dst_network": network("dst_addr"),
            "direction": Derived(ends, direction, DIRECTIONS),
        }

    def router_fields(self) -> dict[str, Derived]:
        routers, exporter = self.routers, "sampler_address"

        def codes(batch: Batch) -> Array:
            return batch.derive(exporter, lambda: routers.map.find(batch.columns[exporter]))

        def interface(field: str) -> dict[str, Derived]:
            def rows(batch: Batch) -> Array:
                return batch.derive(field, lambda: routers.rows(codes(batch), batch.columns[field]))

            def text(names: Names, codes: Array) -> Derived:
                return Derived((exporter, field), lambda b: names.column(codes[rows(b)]), names)

            def external(batch: Batch) -> Column:
                tags, high = np.full(len(batch), BOOLEAN, np.uint8), np.zeros(len(batch), np.uint64)
                return Column(tags, high, routers.is_external[rows(batch)])

            return {
                **{f"{field}_{name}": text(*coded) for name, coded in routers.texts.items()},
                f"{field}_external": Derived((exporter, field), external),
            }

        router = Derived((exporter,), lambda b: routers.coded.column(codes(b)), routers.coded)
        return {"router": router, **interface("in_if"), **interface("out_if")}

    def geo_fields(self, end: str) -> dict[str, Derived]:
        """`end` is "src" or "dst"."""
        asn, country, address = self.geo.asn, self.geo.country, f"{end}_addr"

        def as_number(batch: Batch) -> Column:
            # Only the router knows the AS of private addresses.
            assert asn
            own, found = batch.columns[f"{end}_as"], asn.find(batch.columns[address])
            return Column(*_or_else(found, own.tags, own.high, own.low))

        def code(batch: Batch) -> Column:
            assert country
            return COUNTRIES.column(country.find(batch.columns[address]))

        fields = {f"{end}_as": Derived((address, f"{end}_as"), as_number)} if asn else {}
        return fields | (
            {f"{end}_country": Derived((address,), code, COUNTRIES)} if country else {}
        )


@kernel
def _or_else(numbers: Array, tags: Array, high: Array, low: Array) -> tuple[Array, Array, Array]:
    """The numbers as cells, with the given cell in the place of each 0."""
    new_tags, new_high, new_low = np.empty_like(tags), np.empty_like(high), np.empty_like(low)
    for row in range(len(numbers)):
        unknown = u64(numbers[row] == 0)
        new_tags[row] = tags[row] * unknown + u64(INTEGER) * (u64(1) - unknown)
        new_high[row], new_low[row] = high[row] * unknown, low[row] * unknown + numbers[row]
    return new_tags, new_high, new_low
