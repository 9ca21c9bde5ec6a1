"""Which records a monitor counts, with what keys and weights, and how its keys are shown."""

from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network
from typing import Any

import numpy as np

from consumers.core.errors import ConfigError, printable
from consumers.core.input import Reject
from consumers.core.messages.common import Json
from consumers.core.messages.results import Entry
from consumers.events.columns import having, keys_of, matching, parse_field
from consumers.events.config import WindowConfig
from consumers.events.format import RecordFormat
from consumers.events.where import Where
from consumers.formats.batch import Batch
from consumers.formats.values import advice_on_separators
from sketches.base import Item
from sketches.extension import Array, Keys


class RecordSelection:
    def __init__(
        self,
        config: WindowConfig,
        source: RecordFormat,
        required: tuple[str, ...],
        optional: tuple[str, ...],
        *,
        signed: bool,
    ) -> None:
        """A record that lacks a `required` field counts in the totals alone."""
        self._config, self._source, self._signed = config, source, signed
        self._where = Where(config.where, source)
        self._required = sorted({parse_field(field).name for field in required})
        self.text_limit: int | None = None  # Longer text in a key is cut short.
        named = list(map(parse_field, (*required, *optional, *config.group_by)))
        others = config.weight, "duration_ms" if config.prorate else None
        names = *(field.name for field in named), *filter(None, others), *self._where.fields
        self.fields = tuple(dict.fromkeys(names))
        for name in self.fields:
            source.check_field(name)
        for field in named:
            if field.lengths:
                self.require_addresses(field.name)
        if config.weight:
            source.check_weight(config.weight)

    def require_addresses(self, field: str) -> None:
        try:
            self._source.parse(field, "2001:db8::1")
        except ValueError:
            raise ConfigError(
                f'"{printable(field)}" holds no addresses, so has no prefixes'
            ) from None

    def counted(self, batch: Batch) -> tuple[Batch, list[Reject]]:
        """The records that pass `where` and have a usable weight."""
        batch, field = self._where.apply(batch), self._config.weight
        if field is None:
            return batch, []
        numbers, token = batch.numbers(field), ("usable", field, self._signed)
        usable = batch.derive(token, lambda: ~np.isnan(numbers) if self._signed else numbers >= 0)
        kept = matching(batch, token, lambda: usable)
        rejects = []
        for row in np.flatnonzero(~usable).tolist() if kept is not batch else ():
            value = printable(repr(batch.columns[field].value(row)), 60)
            cause = "negative" if numbers[row] < 0 else "not a number up to 2**53"
            cause += advice_on_separators(batch.columns[field].value(row))
            rejects.append(Reject(batch.message[row], f'the weight "{field}" is {cause}: {value}'))
        return kept, rejects

    def keyed(self, batch: Batch) -> Batch:
        """The records that have every required field."""
        for name in self._required:
            batch = having(batch, name)
        return batch

    def keys(self, batch: Batch, fields: tuple[str, ...] | None = None) -> Keys:
        """The monitor's key, or other fields."""
        return keys_of(batch, self._config.key if fields is None else fields, self.text_limit)

    def weights(self, batch: Batch) -> Array:
        config, window_ms = self._config, int(self._config.window)
        weights = batch.numbers(config.weight)
        if not config.prorate:
            return weights

        def prorated() -> Array:
            # At most a window's share of a long flow can belong to one window.
            lengths = np.fmax(batch.numbers("duration_ms"), window_ms)
            shares = np.rint(weights * window_ms / lengths)
            return np.where(lengths > window_ms, shares, weights)

        return batch.derive(("prorated", config.weight, window_ms), prorated)

    def show(self, fields: tuple[str, ...], values: Iterable[Any]) -> Json:
        return {
            field: str(value)
            if isinstance(value, IPv4Network | IPv6Network)
            else self._source.show(parse_field(field).name, value)
            for field, value in zip(fields, values, strict=True)
        }

    def entry(self, item: Item, **more: Any) -> Entry:
        fields = self._config.key
        key = self.show(fields, item.key if len(fields) > 1 else (item.key,))
        names = self._source.context.names(key) or None
        return Entry(key, item.estimate, item.lower, item.upper, names=names, **more)

    def entries(self, items: Iterable[Item]) -> list[Entry]:
        return list(map(self.entry, items))
