"""The `explorer` kind."""

from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from consumers.core.errors import ConfigError, printable
from consumers.core.input import Reject
from consumers.core.merger import Merger, MergerContext
from consumers.core.monitor import Cost, Footprint
from consumers.core.outbox import MAX_BODY_BYTES
from consumers.core.units import DAY, HOUR, MINUTE, Duration
from consumers.events.columns import SHORTEST_CLIP, keys_of, parse_field
from consumers.events.config import WindowConfig
from consumers.events.explorer.block import Parts
from consumers.events.explorer.config import ExplorerConfig
from consumers.events.explorer.merger import ExplorerMerger
from consumers.events.explorer.sampler import REMEMBERED_MINUTES, WAITING_BYTES, OpenMinute, Sampler
from consumers.events.format import RecordFormat
from consumers.events.selection import RecordSelection
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.reader import WindowReader
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch
from sketches.extension import ADDRESS, CELL_BYTES, NETWORK, Column

_ID_AND_TIME_BYTES, _WEIGHT_BYTES = 11, 5
_LONGEST_TEXT = 256
_QUERY_BYTES = 150 << 20
_MOST_BLOCK_BYTES = MAX_BODY_BYTES - (1 << 20)
_SLIP_LIKENESS = 0.85  # Above that of real fields' names, such as next_hop and next_hop_as.


class ExplorerMonitor(PaneMonitor):
    config_type = ExplorerConfig
    adjustable = (
        "fields",
        "more_fields",
        "truncate",
        "size",
        "keep_minutes",
        "keep_hours",
        "retention",
    )
    question = "any question about {stream}, afterwards"
    reader_type = WindowReader
    window_ms = pane_ms = MINUTE
    config: ExplorerConfig

    def __init__(self, config: ExplorerConfig, source: RecordFormat) -> None:
        super().__init__(config, source)
        self.retention_ms = int(config.retention)
        self.weights = config.weights or source.usual_weights
        self.measures = *self.weights, source.record_name
        if self.measures[-1] in self.weights:
            raise ConfigError(f'"{self.measures[-1]}" is always counted; remove it from "weights"')
        self._stored = self._stored_fields()
        # Each field that can be asked about, with the prefix lengths that it is cut to.
        self.lengths = dict(map(parse_field, self._stored)) | dict.fromkeys(self.weights)
        self._selections = [
            RecordSelection(self._counting(weight, first=not at), source, (), (), signed=False)
            for at, weight in enumerate(self.weights or (None,))
        ]
        for name, lengths in self.lengths.items():
            source.check_field(name)
            if lengths:
                self.require_addresses(name)
        self._text_limit = self._text_that_fits()
        decoded = [parse_field(field).name for field in self._stored]
        self.duration_field = source.duration_field if source.duration_field in decoded else None
        self._sampler = Sampler(
            config.size, self.weights, decoded, self._as_stored, self.duration_field
        )

    def fields(self) -> tuple[str, ...]:
        names = (name for own in self._selections for name in own.fields)
        return tuple(dict.fromkeys((*names, *filter(None, [self.duration_field]))))

    def usual_fields(self) -> tuple[str, ...]:
        """What is stored if the config does not say."""
        infos = {name: self.source.describe(name) for name in self.source.field_names()}
        usual = {name: info for name, info in infos.items() if info and info.sample_bytes}
        has_room = self._rows * self._row_bytes(usual, 0) < _MOST_BLOCK_BYTES
        return tuple(name for name, info in usual.items() if has_room or not info.is_spare)

    def require_addresses(self, field: str) -> None:
        self._selections[0].require_addresses(field)

    def new_summary(self, salt: int = 0) -> Summary:
        return Summary(OpenMinute(self._sampler))

    def load_summary(self, data: bytes) -> Summary:
        kind: Any = Parts
        return Summary.from_bytes(data, kind)

    def counted(self, batch: Batch) -> tuple[Batch, list[Reject]]:
        """The records that pass `where` and have usable weights."""
        rejects = []
        for selection in self._selections:
            batch, refused = selection.counted(batch)
            rejects += refused
        return batch, rejects

    def add(self, summary: Summary, batch: Batch) -> list[Reject]:
        batch, rejects = self.counted(batch)
        if len(batch):
            summary.records += len(batch)
            summary.sketch.add(batch)
        return rejects

    @property
    def card_form(self) -> None:
        return None

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return ExplorerMerger(self, self.config.kept_ms, context, saved)

    def cost(self) -> Cost:
        error = 100 / (0.01 * (self.config.size - 1) * 60) ** 0.5
        guarantee = (
            f"any sum is unbiased; 1% of an hour's traffic within {error:.2g}% (RMS) for "
            f"{Duration(self.config.kept_ms[0])}; kept {self.config.retention}"
        )
        return Cost(self._block_bytes, "minute, hour and day", guarantee)

    def footprint(self, partitions: int, shards: int) -> Footprint:
        block, open_minutes = self._block_bytes, self.source.grace_ms // MINUTE + 2
        # A partition's rows are thinned only when it has news, so the first read keep more.
        copies = open_minutes * (1 + np.log(partitions))
        held, unpacked = int(block * copies), block + self._rows * CELL_BYTES * len(self.lengths)
        thresholds = 12 * self._rows * (REMEMBERED_MINUTES + open_minutes)
        # An hour is rolled up at once: its minutes, and their copies on the way to the archive.
        roll_up = 3 * 60 * block + 6 * unpacked
        minutes_ms, hours_ms, days_ms = self.config.kept_ms
        blocks = minutes_ms // MINUTE + hours_ms // HOUR + days_ms // DAY + 2 * (60 + 24) + 1
        ingest = 2 * WAITING_BYTES + thresholds + int(unpacked * (copies + 3))
        return Footprint(ingest, roll_up + _QUERY_BYTES, held + block * blocks)

    @property
    def _rows(self) -> int:
        return self.config.size * len(self.measures)

    @property
    def _block_bytes(self) -> int:
        return self._rows * self._row_bytes(self._stored, self._text_limit)

    def _row_bytes(self, fields: Iterable[str], text_limit: int) -> int:
        own = (self._usual_bytes(parse_field(f).name) or text_limit + 3 for f in fields)
        return _ID_AND_TIME_BYTES + _WEIGHT_BYTES * len(self.weights) + sum(own)

    def _usual_bytes(self, name: str) -> int | None:
        info = self.source.describe(name)
        return info.sample_bytes if info else None

    def _text_that_fits(self) -> int:
        """Text is cut short, so that no input can make a partial larger than a message."""
        for limit in range(_LONGEST_TEXT, SHORTEST_CLIP - 1, -8):
            if self._rows * self._row_bytes(self._stored, limit) < _MOST_BLOCK_BYTES:
                return limit
        raise ConfigError('a minute would be too large. Lower "size", or list fewer "fields"')

    def _stored_fields(self) -> tuple[str, ...]:
        """As keys name them, such as "src_addr/24/48". Weights are stored anyway."""
        fields = _by_name(self.config.fields or self.usual_fields(), "fields")
        for name, field in _by_name(self.config.more_fields, "more_fields").items():
            self._check_spelling(name)
            # Naming a field again can shorten its addresses, but never undoes a prefix.
            if not parse_field(fields.get(name, name)).lengths:
                fields[name] = field
        if not fields:
            raise ConfigError('the key "fields" is required, such as fields = ["user", "status"]')
        return tuple(self._cut(field) for name, field in fields.items() if name not in self.weights)

    def _check_spelling(self, name: str) -> None:
        """A slip would otherwise show only when its history is needed."""
        known = self.source.field_names()
        alike = get_close_matches(name.lower(), known, 1, _SLIP_LIKENESS)
        if alike and name not in known:
            raise ConfigError(
                f'"more_fields": no field "{printable(name)}". Did you mean "{alike[0]}"? '
                "If the collector does send it, name it in [streams.fields]."
            )

    def _cut(self, field: str) -> str:
        """`truncate` applies unless the format exempts a field, or that has its own prefix."""
        if not self.config.truncate or parse_field(field).lengths:
            return field
        try:
            self.source.parse(field, "2001:db8::1")
        except ValueError:
            return field
        if (info := self.source.describe(field)) and not info.is_truncated:
            return field
        return "{}/{}/{}".format(field, *self.config.truncate)

    def _counting(self, weight: str | None, *, first: bool) -> WindowConfig:
        where = self.config.where if first else {}
        return WindowConfig(name=self.name, kind=self.config.kind, weight=weight, where=where)

    def _as_stored(self, batch: Batch) -> dict[str, Column]:
        columns = dict(batch.columns)
        for field in self._stored:
            name, lengths = parse_field(field)
            if lengths or len(columns[name].data):
                (own,) = keys_of(batch, (field,), self._text_limit).columns
                # A truncated address stays an address, which filters can test.
                columns[name] = replace(own, tags=np.where(own.tags >= NETWORK, ADDRESS, own.tags))
        return columns


def _by_name(fields: tuple[str, ...], key: str) -> dict[str, str]:
    names = [parse_field(field).name for field in fields]
    for name in names:
        if names.count(name) > 1:
            raise ConfigError(f'"{key}" names "{printable(name)}" twice')
    return dict(zip(names, fields, strict=True))
