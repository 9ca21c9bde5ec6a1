"""Version 2 of the partials topic: pieces of an envelope that is over the message limit.

An envelope that fits is still sent whole, as version 1.
"""

import hashlib
import zlib

import msgspec

from consumers.core import envelope
from consumers.core.envelope import Envelope
from consumers.core.versions import Packing

_PACKING = Packing("a partial", 2)
_HEADER_BYTES = 128


class EnvelopePiece(msgspec.Struct, tag=1, array_like=True):
    """A run of an encoded envelope's bytes. One sender's pieces arrive in order."""

    digest: bytes  # Of the whole and of how it was cut.
    index: int
    count: int
    monitor_id: bytes
    sent_ms: int
    data: bytes


class PartialsLost(msgspec.Struct, tag=2, array_like=True):
    """Written first to a partials topic that replaces a deleted one."""


Message = Envelope | EnvelopePiece | PartialsLost
_decoder = msgspec.msgpack.Decoder(EnvelopePiece | PartialsLost)


def split(whole: Envelope, room: int) -> list[bytes]:
    """The Kafka messages that carry an envelope, each of at most `room` bytes."""
    value = whole.encode()
    if len(value) <= room:
        return [value]
    size = room - _HEADER_BYTES
    digest = hashlib.blake2b(value, digest_size=16, salt=size.to_bytes(8, "big")).digest()
    runs = [value[start : start + size] for start in range(0, len(value), size)]
    return [
        encode(EnvelopePiece(digest, index, len(runs), whole.monitor_id, whole.sent_ms, run))
        for index, run in enumerate(runs)
    ]


def encode(message: EnvelopePiece | PartialsLost) -> bytes:
    framed = _PACKING.pack(message)
    return framed + zlib.crc32(framed).to_bytes(4, "little")


def decode(data: bytes) -> Message:
    """Any message of the partials topic. Raises ValueError for anything else."""
    if data[:1] == bytes([_PACKING.version]):
        return _PACKING.unpack(envelope.unframe(data), _decoder)
    return envelope.decode(data)
