"""Ended attacks as stored bytes: one attack, or all of a day's.

The bytes are a version, a MessagePack header that holds the alerts, and a CRC-32. The alerts are
lines of JSON, as they were published, in zstd.
"""

import zlib
from collections.abc import Sequence
from typing import Self

import msgspec
import zstandard

from consumers.core.messages.attacks import AttackAlert
from consumers.core.units import DAY
from consumers.core.versions import Packing
from consumers.events.history.store import BlockEntry

_PACKING = Packing("a block of ended attacks", 1)
_CRC_BYTES = 4


class _Content(msgspec.Struct, array_like=True):
    day_ms: int
    count: int
    is_whole: bool  # False if attacks of this day were dropped.
    lines: bytes


_content = msgspec.msgpack.Decoder(_Content)
_alert = msgspec.json.Decoder(AttackAlert)


class EndedBlock:
    def __init__(self, data: bytes) -> None:
        """Raises ValueError for damaged bytes."""
        if _crc(data[:-_CRC_BYTES]) != data[-_CRC_BYTES:]:
            raise ValueError("a block of ended attacks is damaged")
        self.data, self._content = data, _PACKING.unpack(data[:-_CRC_BYTES], _content)

    @classmethod
    def of(cls, day_ms: int, alerts: Sequence[AttackAlert], *, is_whole: bool = True) -> Self:
        return cls._build(
            day_ms, len(alerts), is_whole, msgspec.json.Encoder().encode_lines(alerts)
        )

    @classmethod
    def rolled_up(cls, blocks: Sequence[Self], tier: int, start_ms: int) -> Self:
        parts = [block._content for block in blocks]
        lines = b"".join(zstandard.decompress(part.lines) for part in parts)
        count, is_whole = sum(part.count for part in parts), all(part.is_whole for part in parts)
        return cls._build(start_ms, count, is_whole, lines)

    def entry(self, tier: int) -> BlockEntry:
        own = self._content
        return BlockEntry(tier, own.day_ms, own.count, own.is_whole, own.day_ms + DAY)

    def alerts(self) -> list[AttackAlert]:
        return _alert.decode_lines(zstandard.decompress(self._content.lines))

    @classmethod
    def _build(cls, day_ms: int, count: int, is_whole: bool, lines: bytes) -> Self:
        data = _PACKING.pack(_Content(day_ms, count, is_whole, zstandard.compress(lines)))
        return cls(data + _crc(data))


def _crc(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CRC_BYTES, "little")
