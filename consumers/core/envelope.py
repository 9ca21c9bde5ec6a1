"""A message on the partials topic: a version byte, MessagePack, and a CRC-32."""

import zlib

import msgspec

from consumers.core.statuses import IngestStatus
from consumers.core.versions import Packing

PACKING = Packing("a partial", 1)


class Envelope(msgspec.Struct, array_like=True, omit_defaults=True):
    """Bodies for one monitor, in order. Only that monitor's merger knows what they mean."""

    monitor_id: bytes
    spec: bytes  # The monitor's config, so that a merge worker with another config can serve it.
    sent_ms: int  # The sender's wall clock: the only clock that mergers see.
    bodies: list[bytes]
    status: IngestStatus | None = None  # Earlier releases skip it.

    def encode(self) -> bytes:
        framed = PACKING.pack(self)
        return framed + zlib.crc32(framed).to_bytes(4, "little")


_decoder = msgspec.msgpack.Decoder(Envelope)


def decode(data: bytes) -> Envelope:
    """Raises ValueError for anything that is not an envelope."""
    return PACKING.unpack(unframe(data), _decoder)


def unframe(data: bytes) -> memoryview:
    """A message without its checksum. Raises ValueError if that does not match."""
    framed = memoryview(data)[:-4]
    if not framed or zlib.crc32(framed).to_bytes(4, "little") != data[-4:]:
        raise ValueError("it is not a sketchwatch partial, or it is damaged")
    return framed
