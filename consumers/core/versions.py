"""The version that every stored form of the service starts with."""

from typing import TypeVar

import msgspec

T = TypeVar("T")


class NewerFormatError(Exception):
    """The bytes are sound, but a later release wrote them."""


def require_known(version: int, newest: int, what: str) -> None:
    if version > newest:
        raise NewerFormatError(f"{what} has format version {version}")


class Packing:
    """A version byte, then MessagePack. `what` names the data in an error."""

    def __init__(self, what: str, version: int) -> None:
        self.what, self.version = what, version

    def pack(self, value: object) -> bytes:
        return bytes([self.version]) + msgspec.msgpack.encode(value)

    def unpack(self, data: bytes | memoryview, decoder: "msgspec.msgpack.Decoder[T]") -> T:
        """Raises ValueError for bytes that do not fit the decoder."""
        require_known(data[0] if data else 0, self.version, self.what)
        return decoder.decode(memoryview(data)[1:])
