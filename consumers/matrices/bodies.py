"""What matrix readers send to mergers: a version byte, then MessagePack."""

import msgspec

from consumers.core.versions import Packing
from consumers.matrices.chunk import ChunkHeader, Identity
from consumers.matrices.chunk import Window as Window

PACKING = Packing("matrix state", 1)


class ChunkRead(msgspec.Struct, array_like=True, tag=0):
    """A chunk has been read."""

    header: ChunkHeader
    window: Window | None
    partition: int
    offset: int
    checksum: int
    entries: int
    digest: bytes  # What the monitor's first pass needs of the values.


class ChunkRejected(msgspec.Struct, array_like=True, tag=1):
    """A chunk was unusable, so its matrix is."""

    identity: Identity
    window: Window | None
    cause: str


class ReadProgress(msgspec.Struct, array_like=True, tag=2):
    """A heartbeat: the partition was read to its end from `since_ms` to `checked_ms`.

    It also drives the merger's later passes while no chunks arrive.
    """

    partition: int
    partitions: int
    since_ms: int
    checked_ms: int


Body = ChunkRead | ChunkRejected | ReadProgress
_decoder = msgspec.msgpack.Decoder(Body)


def decode(data: bytes) -> Body:
    body: Body = PACKING.unpack(data, _decoder)
    return body
