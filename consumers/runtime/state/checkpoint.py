"""The stored form of a shard's small state. Fields may be added at the end, with defaults."""

import msgspec

from consumers.core.versions import Packing

# A reader of version 1 skips the fields that it does not know. Version 2 has the same layout, and
# is written only when that would be wrong, so that workers can be upgraded one at a time.
PLAIN, EXTENDED = Packing("the stored state", 1), Packing("the stored state", 2)


class SavedMonitor(msgspec.Struct, array_like=True):
    """One monitor on one shard."""

    spec: bytes
    last_sent_ms: int
    state: bytes | None = None
    # Not 0 once its state was dropped. It is part of each key, so that no key is reused.
    generation: int = 0
    failure: str | None = None
    failed_ms: int = 0
    stuck: int = 0  # Failures in a row after which an empty envelope failed too.
    unsaved: bool = False  # `state` could not be made, so the facts are useless after a restart.
    missed: bool = False  # The merger has yet to be told of a loss.
    missed_ms: int = 0  # When it was last told.


class UnfinishedEnvelope(msgspec.Struct, array_like=True):
    """An envelope of which some pieces have come."""

    last_sent_ms: int
    offsets: list[int] = []
    nbytes: int = 0


class Pieces(msgspec.Struct, array_like=True):
    # By digest, in the order of their latest piece.
    unfinished: dict[bytes, UnfinishedEnvelope] = {}
    finished: list[bytes] = []


class ShardCheckpoint(msgspec.Struct, array_like=True):
    next_offset: int
    monitors: dict[bytes, SavedMonitor]
    deletes: list[bytes]  # Repeated after a restart, since the crash may have come before them.
    pieces: Pieces = msgspec.field(default_factory=Pieces)
    partials_id: str = ""  # The ids that Kafka gave the two topics, if they are known.
    changelog_id: str = ""
    # When the first envelope after a loss of partials was sent; 0 until it comes.
    lost_ms: int | None = None


_decoder = msgspec.msgpack.Decoder(ShardCheckpoint)


def decode(value: bytes) -> ShardCheckpoint:
    return EXTENDED.unpack(value, _decoder)
