"""The contract of formats whose messages hold timed records."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from consumers.core.format import Format
from consumers.events.context import Context
from consumers.events.context import Decoder as Decoder


class RecordFormat(Format):
    """Timed records with named fields, which windowed monitors can watch."""

    context = Context()  # Wiring sets it, before any monitor is built.

    def field_names(self) -> tuple[str, ...]:
        """The fields that are known before any record is read. Records may have others."""
        return ()

    def check_field(self, name: str) -> None:
        """Raise ConfigError if no record can have this field."""

    @abstractmethod
    def decoder(self, fields: Sequence[str]) -> Decoder:
        """A decoder of these fields, for one partition or file.

        Every record that it returns has a time. Its result for a message does not depend on the
        messages before it, and no bytes make it raise.
        """

    def second_decoder(self, fields: Sequence[str]) -> Decoder:
        """As `decoder`, for messages that have been decoded before: it counts nothing again."""
        return self.decoder(fields)

    def show(self, field: str, value: Any) -> Any:
        """A field's value as people write it, ready for JSON."""
        return value if value is None or isinstance(value, str | int | float) else str(value)

    def parse(self, field: str, value: Any) -> Any:
        """A value from the config as the decoder would give it. Raises ValueError."""
        return value

    def equal_cells(self, value: Any) -> list[Any]:
        """A parsed number, and any text that the decoder gives for an equal one."""
        return [value]
