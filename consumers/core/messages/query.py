"""The answer to a question about the sampled records of a range."""

from typing import Annotated, Literal

from msgspec import Struct

from consumers.core.messages.common import Json, Number, doc

Point = tuple[int, Number, Number, Number]  # A step's start in epoch ms; estimate, lower, upper.


class Sum(Struct, kw_only=True, omit_defaults=True):
    """A sum over the range."""

    estimate: Number
    lower: Number
    upper: Number
    series: Annotated[list[Point] | None, doc("With step: the sum in each step")] = None
    rows: Annotated[int | None, doc("How many sampled rows it rests on")] = None


class KeyedSum(Sum, kw_only=True, omit_defaults=True):
    key: Json
    filter: Annotated[str, doc("The filter that selects this group")] = ""
    filters: Annotated[dict[str, str], doc("Its part for each field")] = {}
    labels: Annotated[dict[str, str], doc("Names to show beside the key's values")] = {}


class QueryResult(Struct, omit_defaults=True):
    schema: int
    kind: Literal["query"]
    measure: Annotated[str, doc("bytes, packets or flows")]
    confidence: float
    window_start: str
    window_end: str
    total: Annotated[Sum, doc("Of all that the filter matches")]
    items: Annotated[list[KeyedSum], doc("Largest first")]
    rows: Annotated[int, doc("How many sampled rows matched")]
    step_seconds: Number | None = None
    warnings: Annotated[list[str], doc("Such as that too few rows matched")] = []
    incomplete: Annotated[bool, doc("Records of the range are known to be missing")] = False
    monitor: str = ""
    where: str = ""
    by: list[str] = []
    other: Annotated[Sum | None, doc("With by: what matches, and is in no item")] = None
    records: Annotated[
        list[Json] | None, doc("With rows: sampled records, and how much each stands_for")
    ] = None
    final: Annotated[bool, doc("The range is over, so its sums will not grow")] = False
    expired: Annotated[bool, doc("The start was cut to what is kept")] = False


class QueryField(Struct, omit_defaults=True):
    name: str
    type: Literal["address", "number", "protocol", "flags", "text"]
    values: Annotated[list[str], doc("Names that a filter can use")] = []
    truncated: Annotated[list[int | None], doc("The stored prefix lengths: IPv4, IPv6")] = []


class QueryFields(Struct):
    """What an explorer can be asked."""

    monitor: str
    monitors: Annotated[list[str], doc("All the explorers")]
    stream: str
    measures: list[str]
    fields: list[QueryField]
    retention_seconds: Number
