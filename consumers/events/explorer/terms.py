"""A question's filter, groups and measure, checked against what an explorer stores."""

from collections.abc import Iterator, Mapping
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any

from consumers.core.errors import ConfigError, printable, suggest
from consumers.core.messages.common import Json
from consumers.events.columns import Field, column_of, parse_field
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.question import QueryError, Question
from consumers.events.filters import Filter, FilterError, parse, tree
from consumers.events.filters.tokens import is_keyword, quoted
from consumers.formats.batch import Batch
from sketches.extension import Keys

COUNTS = "flows", "records", "events", "count"  # Any of these counts records.


class Terms:
    """The constructor raises QueryError."""

    def __init__(self, monitor: ExplorerMonitor, question: Question) -> None:
        self.monitor, self._source, self._names = monitor, monitor.source, question.by
        self.place = self._place_of(question.measure)
        self.measure = monitor.measures[self.place]
        self.filter = self._filter(question.where) if question.where else None
        self._by = list(map(self._group, question.by))
        self.fields = *(self.filter.fields if self.filter else ()), *(f.name for f in self._by)
        infos = {name: self._source.describe(name) for name in self.fields}
        self.lists = [name for name, info in infos.items() if info and info.member]

    def keys(self, batch: Batch) -> Keys:
        return Keys([column_of(batch, field) for field in self._by])

    def named(self, keys: Keys, row: int) -> Json:
        """A group's key, filters and labels."""
        key, filters = self.key(keys, row), self.filters(keys, row)
        whole = " and ".join(filters.values())
        return {"key": key, "filter": whole, "filters": filters, "labels": self.labels(key)}

    def key(self, keys: Keys, row: int) -> Json:
        pairs = zip(self._names, self._by, keys.columns, strict=True)
        return {name: self.shown(field.name, column.value(row)) for name, field, column in pairs}

    def records(self, batch: Batch) -> list[Json]:
        """Every stored field of each row."""
        fields = self.monitor.lengths.items()
        columns = {name: column_of(batch, Field(name, lengths)) for name, lengths in fields}
        return [
            {name: self.shown(name, column.value(row)) for name, column in columns.items()}
            for row in range(len(batch))
        ]

    def filters(self, keys: Keys, row: int) -> dict[str, str]:
        """For each field of one group's key, the filter that selects its value."""
        pairs = zip(self._names, self._by, keys.columns, strict=True)
        return {name: self.term(field.name, column.value(row)) for name, field, column in pairs}

    def term(self, field: str, value: Any) -> str:
        """The filter that selects one value of a field."""
        name = field if field.isidentifier() and not is_keyword(field) else quoted(field)
        shown = self.shown(field, value)
        if value is None:
            return f"not {name} exists"
        if isinstance(value, IPv4Network | IPv6Network):
            return f"{name} in {value}"
        if isinstance(value, str | bytes) or (isinstance(shown, str) and " " in shown):
            return f"{name} = {quoted(str(shown))}"
        return f"{name} = {str(shown).lower() if isinstance(shown, bool) else shown}"

    def labels(self, key: Mapping[str, Any]) -> dict[str, str]:
        labels = self._source.context.names(key)
        for field, value in key.items():
            info = self._source.describe(field)
            if info and info.type == "flags" and isinstance(value, int) and value:
                labels[field] = "|".join(n for bit, n in enumerate(info.values) if value >> bit & 1)
        return labels

    def shown(self, name: str, value: Any) -> Any:
        if isinstance(value, IPv4Network | IPv6Network):
            return str(value)
        return self._source.show(name, value)

    def _place_of(self, measure: str) -> int:
        measures = self.monitor.measures
        if measure in measures or not measure:
            return measures.index(measure) if measure else 0
        if measure in COUNTS:
            return len(measures) - 1
        hint = suggest(measure[:100], measures)
        raise QueryError(f'no measure "{printable(measure, 60)}". {hint}', "measure")

    def _unstored(self, name: str) -> str | None:
        """Why a field cannot be asked about."""
        stored = self.monitor.lengths
        if name in stored:
            return None
        try:
            self._source.check_field(name)
        except ConfigError as error:
            return str(error)
        hint = printable(suggest(name[:100], stored), 1000)
        if name in self._source.field_names():
            hint = f'Ask with --exact, or store it from now on with more_fields = ["{name}"]'
        return f'"{printable(name, 60)}" is not among the explorer\'s "fields". {hint}'

    def _group(self, text: str) -> Field:
        try:
            name, lengths = parse_field(text)
            if problem := self._unstored(name):
                raise ConfigError(problem)
            if lengths:
                self.monitor.require_addresses(name)
        except ConfigError as error:
            raise QueryError(f'"by": {error}', "by") from None
        stored = self.monitor.lengths[name]
        if not (stored and lengths):
            return Field(name, stored or lengths)
        ipv4, ipv6 = (
            min((bits for bits in pair if bits is not None), default=None)
            for pair in zip(stored, lengths, strict=True)
        )
        return Field(name, (ipv4, ipv6))

    def _filter(self, text: str) -> Filter:
        try:
            found = Filter(text, self._source)
            for test in _tests(parse(text)):
                name = (
                    test.field.text if test.field.text in found.fields else test.field.text.lower()
                )
                if problem := self._unstored(name):
                    raise FilterError(problem, text, test.field.position)
                for value in test.values if isinstance(test, tree.In) else ():
                    self._check_prefix(name, value, text)
        except FilterError as error:
            raise QueryError(f'"where": {error}', "where", error.position) from None
        return found

    def _check_prefix(self, name: str, value: tree.Word | tree.Range, text: str) -> None:
        """A test for one truncated address would match nothing, or its whole network."""
        lengths = self.monitor.lengths[name]
        if not lengths:
            return
        word = value if isinstance(value, tree.Word) else value.first
        try:
            network = ip_network(word.text, strict=False)
        except ValueError:
            return
        bits = lengths[network.version == 6]
        if bits is not None and network.prefixlen > bits:
            problem = (
                f"it is stored truncated; ask for {name} in {network.supernet(new_prefix=bits)}"
            )
            raise FilterError(problem, text, word.position)


def tested_fields(where: str) -> list[str]:
    """As they are written. Raises FilterError."""
    return [test.field.text for test in _tests(parse(where))]


def _tests(node: tree.Node) -> Iterator[tree.Test]:
    if isinstance(node, tree.And | tree.Or):
        for term in node.terms:
            yield from _tests(term)
    elif isinstance(node, tree.Not):
        yield from _tests(node.term)
    else:
        yield node
