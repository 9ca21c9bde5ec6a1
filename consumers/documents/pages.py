"""Fingerprints as ingest sends them and as the merge stage stores them: a page at a time.

A page is a version byte and a MessagePack list. It is small enough to read for the sake of one
fingerprint, and large enough that the changelog gets few messages.
"""

from collections.abc import Iterable, Iterator

import msgspec

from consumers.core.versions import Packing

PACKING = Packing("the duplicate index", 1)
SLOT_BITS = 7
SAMPLE_SIZE = 128
ANCHORS = 16  # A document is looked up by this many of its smallest hashes.
KEY_MODULUS = 16  # It is indexed under its anchors, and under one in this many of all its hashes.
KEY_LIMIT = 2**64 // KEY_MODULUS
_PAGE_BYTES = 32 << 10


class RecordTime(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """Orders the records of one document id. It is the same each time that a record is read."""

    time_ms: int
    place: tuple[int, int, int]  # Sorts as the input does.
    dated: bool  # False if the time is only that of the Kafka message.

    def is_after(self, other: "RecordTime") -> bool:
        if self.dated and other.dated and self.time_ms != other.time_ms:
            return self.time_ms > other.time_ms
        return self.place > other.place


class PageFingerprint(msgspec.Struct, array_like=True, gc=False):
    """One version of one document."""

    id: str
    url: str | None
    stamp: RecordTime
    shingles: int
    digest: int  # Of all its shingles.
    sample: bytes  # Little-endian 32-bit hashes, in order.
    keys: bytes  # Its smallest hashes in full, little-endian and in order.


_page_decoder = msgspec.msgpack.Decoder(list[PageFingerprint])
_slots_decoder = msgspec.msgpack.Decoder(list[msgspec.Raw])
from_slot = msgspec.msgpack.Decoder(PageFingerprint).decode


def to_pages(fingerprints: Iterable[PageFingerprint]) -> Iterator[bytes]:
    page: list[PageFingerprint] = []
    size = 0
    for one in fingerprints:
        length = len(one.sample) + len(one.keys) + len(one.id) + len(one.url or "")
        if page and (size + length > _PAGE_BYTES or len(page) == 1 << SLOT_BITS):
            yield PACKING.pack(page)
            page, size = [], 0
        page.append(one)
        size += length
    if page:
        yield PACKING.pack(page)


def slots(data: bytes) -> list[msgspec.Raw]:
    """A stored page's fingerprints, left for `from_slot` to decode, since few are wanted."""
    return PACKING.unpack(data, _slots_decoder)


def from_page(data: bytes) -> list[PageFingerprint]:
    """Raises ValueError for anything that is not a page."""
    fingerprints = PACKING.unpack(data, _page_decoder)
    if len(fingerprints) > 1 << SLOT_BITS or any(
        len(p.sample) % 4 or len(p.keys) % 8 for p in fingerprints
    ):
        raise ValueError("a page of fingerprints has an impossible size")
    return fingerprints
