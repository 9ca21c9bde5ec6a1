"""What the config adds to a stream: derived fields, names to show, and the stream's filter."""

from collections.abc import Callable, Mapping, Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Any, Protocol

from consumers.core.input import Messages, Reject
from consumers.formats.batch import Batch
from sketches.extension import Column

Decoder = Callable[[Messages], tuple[Batch, list[Reject]]]
Address = IPv4Address | IPv6Address | str
Network = IPv4Network | IPv6Network


class DerivedField(Protocol):
    @property
    def needs(self) -> tuple[str, ...]:
        """The fields that it is made from."""

    @property
    def column(self) -> Callable[[Batch], Column]: ...


class RecordFilter(Protocol):
    fields: tuple[str, ...]

    def apply(self, batch: Batch) -> Batch: ...


class Context:
    """This base names nothing."""

    networks: tuple[str, ...] = ()  # The names that `network_of` can give.
    fields: tuple[str, ...] = ()  # Those that it adds to each record.
    nbytes = 0

    def __init__(self, derived: Mapping[str, DerivedField] | None = None) -> None:
        self._derived = derived or {}
        self.where: RecordFilter | None = None

    def network_of(self, address: Address | Network) -> str | None:
        """The name of the longest prefix that holds an address, or the whole of a prefix."""
        return None

    def names(self, key: Mapping[str, Any]) -> dict[str, str]:
        """What to show beside the values of a result's key, such as {"dst_addr": "acme"}."""
        return {}

    def decoder(self, fields: Sequence[str], plain: Callable[[Sequence[str]], Decoder]) -> Decoder:
        """A decoder that adds to what a `plain` one reads from the records themselves."""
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
