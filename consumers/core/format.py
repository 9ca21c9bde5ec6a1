"""What a format must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ClassVar

from consumers.core.config.stream import StreamConfig
from consumers.core.input import Messages
from consumers.core.units import MINUTE

Progress = Callable[[int], None]


class Format(ABC):
    """One kind of input. The constructor raises ConfigError for a stream that cannot work."""

    default_topic: ClassVar[str | None] = None
    default_grace_ms: ClassVar[int] = MINUTE
    record_name: ClassVar[str] = ""  # What its records are, if other formats give the same.

    def __init__(self, stream: StreamConfig) -> None:
        self.stream = stream
        self.on_recognised: Callable[[str], None] = lambda _: None  # Told what "auto" has found.

    @property
    def topic(self) -> str:
        return self.stream.topic or self.default_topic or self.stream.name

    @property
    def grace_ms(self) -> int:
        return self.usual_grace_ms if self.stream.grace is None else int(self.stream.grace)

    @property
    def usual_grace_ms(self) -> int:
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

    def warnings(self) -> list[str]:
        """Warnings about all that has been read, which no single record could show."""
        return []

    def payload(self, messages: Messages, index: int) -> bytes:
        """What `send` publishes for a message of a file."""
        return (b"" if self.stream.columns else messages.header) + messages.value(index)
