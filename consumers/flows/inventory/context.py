"""The context of one stream: look-ups for display, derived fields, and the stream's own filter.

None of it is part of a monitor's id or spec. Flows are labelled as they are read, and the labels
are stored as text, so a new customer or this week's database costs no history. It also means that
a merge worker needs no prefixes to merge partials: it names keys from its own config, if it can.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from consumers.core.errors import printable
from consumers.core.input import Messages, Reject
from consumers.events.context import Address, Context, Decoder, Interface, Network
from consumers.events.format import RecordFormat
from consumers.events.where import Where
from consumers.flows.inventory.geo import COUNTRIES
from consumers.flows.inventory.lookups import DIRECTIONS, Derived, Lookups
from consumers.formats.batch import Batch


def attach(source: RecordFormat, lookups: Lookups, *, strict: bool = True) -> None:
    """Without `strict`, for a monitor from another worker's config, any name is accepted."""
    source.context = context = (
        FlowContext(lookups, strict=strict) if source.is_flows else StreamContext({})
    )
    if source.stream.where:
        context.where = Where(source.stream.where, source)


class StreamContext(Context):
    def __init__(self, derived: Mapping[str, Derived]) -> None:
        self._derived = derived
        self.where: Where | None = None

    def decoder(self, fields: Sequence[str], plain: Callable[[Sequence[str]], Decoder]) -> Decoder:
        where = self.where
        wanted = dict.fromkeys((*fields, *(where.fields if where else ())))
        derived = {name: self._derived[name] for name in wanted if name in self._derived}
        if not derived and not where:
            return plain(fields)
        needs = (derived[name].needs if name in derived else (name,) for name in wanted)
        decode = plain(list(dict.fromkeys(name for names in needs for name in names)))

        def with_context(messages: Messages) -> tuple[Batch, list[Reject]]:
            read, rejects = decode(messages)
            columns = {**read.columns, **{n: field.column(read) for n, field in derived.items()}}
            batch = Batch(columns, read.time_ms, read.message)
            if where:
                batch = where.apply(batch)
            # A new batch, since late decoding counts its rows from what the decoder gave.
            columns = {name: batch.columns[name] for name in fields}
            return Batch(columns, batch.time_ms, batch.message), rejects

        return with_context


class FlowContext(StreamContext):
    def __init__(self, lookups: Lookups, *, strict: bool) -> None:
        self._networks, self._routers, self._geo = lookups
        derived = lookups.geo_fields("src") | lookups.geo_fields("dst")
        if self._networks.names or not strict:
            derived |= lookups.network_fields()
        if self._routers or not strict:
            derived |= lookups.router_fields()
        super().__init__(derived)
        self.is_strict, self.networks = strict, self._networks.names
        self.fields = tuple(name for name in derived if not name.endswith("_as"))
        self.has_speeds = self._routers.has_speeds
        self.nbytes = self._networks.nbytes + self._geo.nbytes

    def prefixes(self, network: str) -> list[Network]:
        return self._networks.prefixes(network)

    def network_of(self, address: Address | Network) -> str | None:
        return self._networks.name_of(address)

    def router_name(self, address: Address) -> str | None:
        router = self._routers.find(address)
        return router.name if router else None

    def interface(self, router: Address, index: int | str) -> Interface | None:
        found = self._routers.find(router)
        if found is None:
            return None
        if isinstance(index, str):
            return next((port for port in found.interfaces.values() if port.name == index), None)
        return found.interfaces.get(index)

    def as_name(self, number: int) -> str | None:
        return self._geo.as_names.get(number)

    def names(self, key: Mapping[str, Any]) -> dict[str, str]:
        router, names = key.get("sampler_address") or key.get("router"), {}
        for field, value in key.items():
            name = None
            if field.startswith(("src_addr", "dst_addr")):
                name = self.network_of(value)
            elif field in ("src_as", "dst_as"):
                name = self.as_name(value)
            elif field == "sampler_address":
                name = self.router_name(value)
            elif field in ("in_if", "out_if") and router:
                interface = self.interface(router, value)
                name = interface.name if interface else None
            if name and name != str(value):
                names[field] = name
        return names

    def parse(self, field: str, value: Any) -> Any:
        names, shown = self._derived[field].names, printable(repr(value), 60)
        if names is None:
            truth = {"true": True, "false": False}.get(str(value).lower())
            if truth is None:
                raise ValueError(f"{shown} is neither true nor false")
            return truth
        if names is COUNTRIES and str(value).upper() not in names.codes:
            raise ValueError(f'{shown} is no country code of two letters, such as "DE"')
        if not isinstance(value, str):
            raise ValueError(f"{shown} is not a name in quotes")
        return names.spelled(value) if self.is_strict or names is DIRECTIONS else value
