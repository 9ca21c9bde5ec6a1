"""What a format must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

from consumers.config.stream import StreamConfig
from consumers.formats.batch import Batch
from consumers.formats.messages import Messages, Reject
from consumers.units import MINUTE

Decoder = Callable[[Messages], tuple[Batch, list[Reject]]]
Progress = Callable[[int], None]


class Format(ABC):
    """One kind of input. The constructor raises ConfigError for a stream that cannot work."""

    default_topic: ClassVar[str | None] = None
    default_grace_ms: ClassVar[int] = MINUTE
    is_flows: ClassVar[bool] = False

    def __init__(self, stream: StreamConfig) -> None:
        self.stream = stream
        self.on_recognised: Callable[[str], None] = lambda _: None  # Told what "auto" has found.

    @property
    def topic(self) -> str:
        return self.stream.topic or self.default_topic or self.stream.name

    @property
    def grace_ms(self) -> int:
        """For a stream that sets no grace."""
        return self.default_grace_ms

    @property
    def is_recognised(self) -> bool:
        """False while the grace is only a guess, because no record has shown the format yet."""
        return True

    @abstractmethod
    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        """Cut a file ("-" is standard input) into messages, in bounded memory.

        Calls `progress` with each further number of bytes read from disk. Raises InputError when
        the rest of the file cannot be read.
        """

    def remarks(self) -> list[str]:
        """Warnings about all that has been read, which no single record could show."""
        return []

    def payload(self, messages: Messages, index: int) -> bytes:
        """What `send` publishes for a message of a file."""
        return (b"" if self.stream.columns else messages.header) + messages.value(index)


class RecordFormat(Format):
    """Timed records with named fields, which windowed monitors can watch."""

    def check_field(self, name: str) -> None:
        """Raise ConfigError if no record can have this field."""

    @abstractmethod
    def decoder(self, fields: Sequence[str]) -> Decoder:
        """A decoder of these fields, for one partition or file.

        Every record that it returns has a time. Its result for a message does not depend on the
        messages before it, and no bytes make it raise.
        """

    def show(self, field: str, value: Any) -> Any:
        """A field's value as people write it, ready for JSON."""
        return value if value is None or isinstance(value, str | int | float) else str(value)

    def parse(self, field: str, value: Any) -> Any:
        """A value from the config as the decoder would give it. Raises ValueError."""
        return value

    def equal_cells(self, value: Any) -> list[Any]:
        """A parsed number, and any text that the decoder gives for an equal one."""
        return [value]
