"""An answer that the API will not give."""

import msgspec

from consumers.errors import printable


class Refusal(Exception):
    """Becomes a response with this status and the body {"error": message}."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def cause_in(body: bytes | bytearray) -> str:
    """The message in another worker's refusal. Raises msgspec.DecodeError if it is none."""
    return printable(msgspec.json.decode(body, type=_Body).error, 500)


class _Body(msgspec.Struct):
    error: str
