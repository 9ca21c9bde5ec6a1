"""What a check has to say."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    level: Literal["ok", "warning", "problem"]  # With a problem, the service gives no results.
    text: str
    stream_line: str = ""  # For the stream's table. A comment, if the user must fill it in.
    table: str = ""  # A further table for the config.
