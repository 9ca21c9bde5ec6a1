"""The contract of formats whose messages hold timed records.

A layer above attaches what it knows of its records at four places:

| Place        | Gives                                                              |
|--------------|--------------------------------------------------------------------|
| `describe`   | what a field holds, for filters, samples and sizing                |
| `context`    | derived fields, and names to show                                  |
| `observer`   | a look at each batch that ingest reads                             |
| `rates`      | a pane's extra state, for records whose weight is spread over time |
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

from consumers.core.config.stream import StreamConfig
from consumers.core.format import Format
from consumers.core.input import Messages
from consumers.core.metrics import Metrics
from consumers.events.context import Context
from consumers.events.context import Decoder as Decoder
from consumers.events.observer import Observer
from consumers.events.rates import RateKeeper, RateOptions

_CELL_BYTES = 17  # A tag and two words, which hold an address, a number or short text.


# What a field says of a record, when a change is explained: whose it is, which way it went, or
# what it looks like. Traffic can move between paths, but not between parties.
Role = Literal["party", "path", "trait", "none"]


class FieldInfo(NamedTuple):
    type: Literal["address", "number", "protocol", "flags", "text"]
    values: Sequence[str] = ()  # To offer in a filter box.
    sample_bytes: int | None = None  # Its size in a sampled row, if samples store it by default.
    is_bounded: bool = True  # False if a producer can put any text in it.
    is_truncated: bool = False  # Whether a sample's `truncate` applies to it.
    role: Role = "party"
    member: str = ""  # If it holds a list, an example of a member. `number_named` reads them.
    is_spare: bool = False  # Whether a sample that has no room leaves it out of its usual fields.


class RecordFormat(Format):
    """Timed records with named fields, which windowed monitors can watch."""

    record_name: ClassVar[str] = "records"
    usual_weights: ClassVar[tuple[str, ...]] = ()  # Fields that every record can be weighed by.
    usual_fields: ClassVar[tuple[str, ...]] = ()  # What to show of a record, unless told.
    duration_field: ClassVar[str | None] = None  # How long a record's weight took, in ms.
    clock_field: ClassVar[str | None] = None  # The address of the device that dated a record.

    def __init__(self, stream: StreamConfig) -> None:
        super().__init__(stream)
        self.context = Context()

    def field_names(self) -> tuple[str, ...]:
        """The fields that are known before any record is read. Records may have others."""
        return ()

    def describe(self, field: str) -> FieldInfo | None:
        """None for a field that is not among `field_names`."""
        return None

    def check_field(self, name: str) -> None:
        """Raise ConfigError if no record can have this field."""

    def check_weight(self, name: str) -> None:
        """Raise ConfigError if this field cannot hold a number."""

    def check_flags(self, field: str) -> None:
        """Raise ValueError if a test of this field's bits can only be a mistake."""

    def key_bytes(self, fields: Sequence[str]) -> int:
        """The room that a sketch which recovers its keys gives to a key of these fields."""
        return _CELL_BYTES * (len(fields) + 1)

    def observer(self, needed: Sequence[str], metrics: Metrics | None = None) -> Observer:
        """`needed` are the fields that monitors cannot do without."""
        return Observer(self, needed)

    def rates(self, options: RateOptions) -> RateKeeper | None:
        """None unless this weight has true rates."""
        return None

    @abstractmethod
    def decoder(self, fields: Sequence[str]) -> Decoder:
        """A decoder of these fields, for one partition or file.

        Every record that it returns has a time. Its result for a message does not depend on the
        messages before it, and no bytes make it raise.
        """

    def second_decoder(self, fields: Sequence[str]) -> Decoder:
        """As `decoder`, for messages that have been decoded before: it counts nothing again."""
        return self.decoder(fields)

    def fields_in(self, messages: Messages) -> list[str]:
        """Those that the first few records have, but for their time."""
        return list(self.field_names())

    def absent_fields(self, messages: Messages, fields: Sequence[str]) -> set[str]:
        """Of fields that are decoded as 0 when absent, those that none of a few messages has."""
        return set()

    def show(self, field: str, value: Any) -> Any:
        """A field's value as people write it, ready for JSON."""
        return value if value is None or isinstance(value, str | int | float) else str(value)

    def parse(self, field: str, value: Any) -> Any:
        """A value from the config as the decoder would give it. Raises ValueError."""
        return value

    def number_named(self, field: str, word: str) -> int | None:
        """The number that a word of a filter stands for in this field, such as AS64500."""
        return None

    def equal_cells(self, value: Any) -> list[Any]:
        """A parsed number, and any text that the decoder gives for an equal one."""
        return [value]
