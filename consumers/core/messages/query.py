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


class KeyedSum(Sum, omit_defaults=True):
    key: Json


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
