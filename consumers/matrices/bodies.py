"""What matrix readers send to mergers: a version byte, then MessagePack."""

import msgspec

from consumers.core.versions import Packing
from consumers.matrices.chunk import Header, Identity
from consumers.matrices.chunk import Window as Window

PACKING = Packing("matrix state", 1)


class Note(msgspec.Struct, array_like=True, tag=0):
    """A chunk has been read."""

    header: Header
    window: Window | None
    partition: int
    offset: int
    checksum: int
    entries: int
    digest: bytes  # What the monitor's first pass needs of the values.


class Fault(msgspec.Struct, array_like=True, tag=1):
    """A chunk was unusable, so its matrix is."""

    identity: Identity
    window: Window | None
    cause: str


class Beat(msgspec.Struct, array_like=True, tag=2):
    """Keeps later passes going, and says over which time a partition is known to be read."""

    partition: int
    partitions: int
    since_ms: int
    checked_ms: int


Body = Note | Fault | Beat
_decoder = msgspec.msgpack.Decoder(Body)


def decode(data: bytes) -> Body:
    body: Body = PACKING.unpack(data, _decoder)
    return body
