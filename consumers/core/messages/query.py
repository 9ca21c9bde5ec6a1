"""The answer to a question about the sampled records of a range."""

from typing import Annotated, Literal

from msgspec import Struct, field

from consumers.core.messages.common import Json, Number, doc
from consumers.core.messages.results import Interval
from consumers.core.units import SECOND, epoch_ms

AT_LEAST, SO_FAR = "at least", "so far"
Point = tuple[int, Number, Number, Number]  # A step's start in epoch ms; estimate, lower, upper.


class Sum(Struct, kw_only=True, omit_defaults=True):
    """A sum over the range."""

    estimate: Number
    lower: Number
    upper: Number
    series: Annotated[list[Point] | None, doc("With step: the sum in each step")] = None
    rows: Annotated[int | None, doc("How many sampled rows it rests on")] = None
    peak: Annotated[
        Interval | None, doc("With step: the highest rate a second. Absent if it is too unsure")
    ] = None
    p95: Annotated[
        Interval | None, doc("The same for the 95th percentile of 20 or more five-minute steps")
    ] = None
    peaks: Annotated[
        list[Point] | None, doc("Of the total: the highest five minutes within each longer step")
    ] = None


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
    # Unlike a plain default, a factory's is always written. Earlier releases left out false.
    final: Annotated[bool, doc("The range is over, so its sums will not grow")] = field(
        default_factory=bool
    )
    expired: Annotated[bool, doc("The start was cut to what is kept")] = False
    peak_step_seconds: Annotated[Number | None, doc("The step of `peak`: 300 at most")] = None
    complete_from: Annotated[str | None, doc("If the records begin during the range: when")] = None
    complete_until: Annotated[
        str | None, doc("If it is not final: records may yet come for the time after this")
    ] = None
    exact: Annotated[bool, doc("It is from all the records, and `rows` counts those")] = False
    exact_command: Annotated[str, doc("For a rough answer: how to get the exact one")] = ""

    @property
    def seconds(self) -> float:
        return (epoch_ms(self.window_end) - epoch_ms(self.window_start)) / SECOND

    def seconds_of(self, time_ms: int) -> float:
        """Of one step. The last may be cut short, but a few seconds make no rate."""
        left = max((epoch_ms(self.window_end) - time_ms) / SECOND, self.peak_step_seconds or 0)
        return min(self.step_seconds or left, left)

    @property
    def shortfall(self) -> str:
        """What to say of its sums if they may lack records."""
        if self.incomplete or self.complete_from:
            return AT_LEAST
        return "" if self.final else SO_FAR

    def shortfall_of(self, time_ms: int) -> str:
        """The same of one step."""
        if self.incomplete or (self.complete_from and time_ms < epoch_ms(self.complete_from)):
            return AT_LEAST
        end_ms = time_ms + (self.step_seconds or 0) * SECOND
        return SO_FAR if self.complete_until and end_ms > epoch_ms(self.complete_until) else ""


class ComposedFilter(Struct):
    where: str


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
