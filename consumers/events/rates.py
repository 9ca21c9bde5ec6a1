"""A pane's extra state: the true rates of records whose weight is spread over time.

Such a record reaches into later panes, so a window's rates do not follow from its own panes, and
are sent and stored apart from its sketch. A format that has them provides a `RateKeeper`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol, Self

from consumers.core.messages.results import Entry, Report
from consumers.core.store import Store
from consumers.formats.batch import Batch
from sketches.extension import Array, Keys

Span = tuple[int, int]


class RateOptions(NamedTuple):
    """What a monitor wants rates of."""

    weight: str | None
    pane_ms: int
    tables: int  # How many keys of each record get a rate, its group among them.
    key_width: int  # The number of fields in a key, with those of its group.
    group_width: int
    epsilon: float
    delta: float
    listed: int | None  # How many keys a result lists. None if light keys matter too.


class Rated(NamedTuple):
    key: tuple[Any, ...]  # Its group's fields first.
    values: Array  # For the `Readout` that made it.
    floor: float  # The most weight that it can lack.


class Readout(ABC):
    """The rates of one window, or of one group in it."""

    label: tuple[Any, ...]  # The group to which it is narrowed.

    @abstractmethod
    def within(self, label: tuple[Any, ...]) -> Self: ...

    @property
    @abstractmethod
    def whole(self) -> Rated:
        """All records, or all of the group."""

    @abstractmethod
    def weight(self, rated: Rated) -> float: ...

    @abstractmethod
    def groups(self, count: int) -> list[Rated]: ...

    @abstractmethod
    def fastest(self, count: int, above: float = 0) -> list[Rated]: ...

    @abstractmethod
    def look_up(self, keys: Sequence[Any]) -> list[Rated]: ...

    @abstractmethod
    def per_second(self, rated: Rated) -> tuple[float, float | None]: ...

    @abstractmethod
    def describe(self, entry: Entry, rated: Rated) -> None: ...

    @abstractmethod
    def describe_total(self, report: Report, total: float) -> None: ...


class RateCounter(Protocol):
    """Ingest's side, for one pane. How the log is cut into batches must not matter."""

    def add(self, batch: Batch, keyed: Sequence[tuple[Keys, Batch]]) -> None: ...

    def to_bytes(self) -> bytes: ...


class RateStore(Protocol):
    """Merge's side. What `known` and `expected` give means something only to the keeper."""

    def store(self, pane_ms: int, partition: int, version: int, data: bytes) -> None: ...

    def shortest_ms(self, data: bytes) -> float:
        """The shortest duration among a partial's records."""

    def carries(self, pane_ms: int) -> bool:
        """Whether the closed panes reach into this, the first open one."""

    def close(self, pane_ms: int) -> None: ...

    def known(self, span: Span, closed_ms: int, grace_ms: int) -> Any: ...

    def expected(self, span: Span, closed_ms: int, grace_ms: int) -> Any: ...

    def expire(self, before_ms: int) -> None: ...


class RateKeeper(Protocol):
    fields: tuple[str, ...]  # Those that it reads.
    open_bytes: int  # For a pane, in ingest.
    stored_bytes: int  # For a closed pane.

    def counter(self) -> RateCounter: ...

    def store(self, facts: Store) -> RateStore: ...

    def combine(self, parts: Iterable[Any]) -> Any:
        """The rates of neighbouring spans as one."""

    def readout(self, rates: Any, records: int, length_ms: int) -> Readout | None:
        """None unless all the window's `records` have their rate."""


def tidy(number: float) -> float:
    """Without the last digits, which rounding has spoilt."""
    rounded = float(f"{number:.10g}")
    return int(rounded) if rounded.is_integer() and rounded < 2**53 else rounded
