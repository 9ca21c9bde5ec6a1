"""The result of a windowed monitor. A field that a kind does not give is left out."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from msgspec import UNSET, Struct, UnsetType

from consumers.core.messages.common import Json, Number, doc
from consumers.core.messages.matrices import NpzPart
from consumers.core.units import epoch_ms


class Interval(Struct):
    estimate: Number
    lower: Number
    upper: Number
    confidence: Number


class Entry(Struct, omit_defaults=True):
    """One key. Its true value is between `lower` and `upper`."""

    key: Json
    estimate: Number
    lower: Number
    upper: Number
    previous: Annotated[Number | None, doc("changes: its weight in the window before")] = None
    whole: Annotated[Number | None, doc("prefixes: its weight with all that is inside")] = None
    bps: Annotated[Number | None, doc("Its true rate, in bits a second")] = None
    pps: Annotated[Number | None, doc("In packets a second")] = None
    sampling: Annotated[Interval | None, doc("The bounds, with routers' sampling error")] = None
    names: Annotated[dict[str, str] | None, doc("What the config calls the key's values")] = None


class Rate(Struct, omit_defaults=True):
    """A key's true rate. It may come from long flows whose records are in earlier windows."""

    key: Json
    bps: Number
    pps: Number | None = None
    names: dict[str, str] | None = None


class Sample(Struct):
    time: str
    record: Json


class Counts(Struct):
    records: int
    total: Number


class Graph(Struct):
    """Edge i joins names[sources[i]] and names[targets[i]]."""

    names: list[str]
    sources: list[int]
    targets: list[int]
    weights: list[float]


class Report(Struct, kw_only=True, omit_defaults=True):
    """What a kind says of a window or a group: `items`, one `estimate`, or `samples`."""

    items: Annotated[list[Entry] | None, doc("Keys, largest first")] = None
    estimate: Number | None = None
    lower: Number | None = None
    upper: Number | None = None
    confidence: Annotated[Number | None, doc("The chance that the bounds hold")] = None
    samples: list[Sample] | None = None
    max_error: Annotated[Number | None, doc("The most that an unlisted key can weigh")] = None
    previous_total: Annotated[Number | None, doc("changes: null if unknown")] | UnsetType = UNSET
    confirmed: Annotated[bool | None, doc("majority: the lower bound is over half")] = None
    new: Annotated[Interval | None, doc("distinct: keys not in the window before")] = None
    returning: Annotated[Interval | None, doc("distinct: keys in it too")] = None
    variance: Annotated[Number | None, doc("f2: of a key's weight")] = None
    variance_lower: Number | None = None
    variance_upper: Number | None = None
    keys: Annotated[Number | None, doc("f2: how many keys the variance is over")] = None
    norm: Annotated[Number | None, doc("l2_heavy_hitters: the L2 norm")] = None
    pairs: Annotated[Number | None, doc("spread: all distinct pairs")] = None
    summary: Annotated[str | None, doc("sparsifier: the outcome in one line")] = None
    bound: Annotated[Number | None, doc("sparsifier: every cut is within this share")] = None
    vacuous: Annotated[bool | None, doc("sparsifier: no bound holds")] = None
    lowest: Annotated[Number | None, doc("sparsifier: the least stretch")] | UnsetType = UNSET
    highest: Number | UnsetType | None = UNSET
    kept: Annotated[int | None, doc("sparsifier: edges, of `out_of`")] = None
    out_of: int | None = None
    nodes: int | None = None
    graph: Annotated[Graph | None, doc("sparsifier: in the API. The topic has `npz`")] = None
    npz: NpzPart | None = None
    bps: Annotated[Number | None, doc("Flows: the true rate of all, in bits a second")] = None
    pps: Annotated[Number | None, doc("In packets a second, if the flows count packets")] = None
    rates: Annotated[list[Rate] | None, doc("The fastest keys; beside `groups`, groups")] = None
    total_sampling: Annotated[Interval | None, doc("`total`, with routers' sampling error")] = None

    def fields(self) -> Json:
        """For building a larger message around the report."""
        return {name: getattr(self, name) for name in self.__struct_fields__}


class Group(Report, omit_defaults=True):
    group: Json
    records: int
    total: Number
    shared_sketch: Annotated[bool, doc("Its bounds are relative to the whole window")] = False
    names: Annotated[dict[str, str] | None, doc("What the config calls the group's values")] = None


class Reading(NamedTuple):
    key: Json  # The group's fields, then the item's. Empty for an ungrouped single estimate.
    estimate: float
    lower: float
    upper: float
    total: float  # Of the window, or of the group.


class WindowResult(Report, omit_defaults=True):
    """One window of one monitor, or a range of windows."""

    schema: int
    kind: str
    monitor: str
    final: Annotated[bool, doc("False while the window is open. Add up only final results")]
    window_start: Annotated[str, doc("UTC, aligned to the epoch")]
    window_end: Annotated[str, doc("Not part of the window")]
    records: Annotated[int, doc("Exact, with the records that lack the key")]
    total: Annotated[Number, doc("The exact sum of weights")]
    incomplete: Annotated[bool | None, doc("True if records are known to be missing")] = None
    error: Annotated[str | None, doc("Why the monitor gave only the counts")] = None
    truncated: Annotated[bool | None, doc("Lists were cut to fit the message limit")] = None
    expired: Annotated[bool | None, doc("For a range: its start was cut by retention")] = None
    groups: Annotated[list[Group] | None, doc("With group_by; largest first")] = None
    overflow: Annotated[Counts | None, doc("The groups that are not listed")] = None

    @property
    def span(self) -> tuple[int, int]:
        return epoch_ms(self.window_start), epoch_ms(self.window_end)

    @property
    def parts(self) -> "list[Group] | list[WindowResult]":
        return [self] if self.groups is None else self.groups

    def readings(self) -> Iterator[Reading]:
        """Any kind's numbers as a flat list, for metrics, alert rules and tables."""
        for part in self.parts:
            group = part.group if isinstance(part, Group) else {}
            if part.estimate is not None:
                yield Reading(group, part.estimate, part.lower or 0, part.upper or 0, part.total)
            for item in part.items or ():
                yield Reading(group | item.key, item.estimate, item.lower, item.upper, part.total)


def key_text(key: Json) -> str:
    """A key on one line, such as "192.0.2.1, 443"."""
    return ", ".join(str(value) for value in key.values())
