"""Stores values that are over the changelog's message limit as several keys.

The value's own key holds a manifest, and is written after the chunks and deleted before them. A
chunk's key holds a digest of the value, and chunks have one size whatever the limit, so they are
write-once like facts.
"""

import hashlib
from collections.abc import Collection, Iterable, Iterator

from consumers.core.rocks import Write
from consumers.core.store import Table, after, number_at, ordered
from consumers.core.versions import require_known

_CHUNK = b"x"  # Then the value's key, the offset that caused it, its digest and the chunk's index.
_CHUNK_BYTES = 900_000
_MANIFEST = b"\x7f"  # No fact's stamp or checkpoint starts so. Then version, offset, digest, count.
_VERSION = 1
_TAG_BYTES = 8 + 16
_INDEX_BYTES = 8


class ChunkedTable:
    """Joins chunks on reading. A manifest with no chunks is a stale write, and reads as absent."""

    def __init__(self, table: Table, room: int) -> None:
        self._table, self._room = table, room
        self._chunks: dict[bytes, list[bytes]] = {}  # The keys of each value's chunks.
        for chunk, _ in table.scan(_CHUNK, after(_CHUNK)):
            self._chunks.setdefault(chunk[1 : -_TAG_BYTES - _INDEX_BYTES], []).append(chunk)
        # A crash can come between the chunks and their manifest.
        self._orphans = {key for key in self._chunks if table.get(key) is None}

    @property
    def in_use(self) -> bool:
        return bool(self._chunks)

    def get(self, key: bytes) -> bytes | None:
        value = self._table.get(key)
        return None if value is None else self._whole(key, value)

    def scan(self, start: bytes, stop: bytes) -> Iterator[tuple[bytes, bytes]]:
        for key, value in self._table.scan(start, stop):
            if (whole := self._whole(key, value)) is not None:
                yield key, whole

    def put(self, key: bytes, value: bytes, offset: int) -> list[Write]:
        """The writes that store a value, in order."""
        self._orphans.discard(key)
        if len(key) + len(value) <= self._room:
            return [(key, value)]
        tag = ordered(offset) + hashlib.blake2b(value, digest_size=16).digest()
        chunks: list[Write] = [
            (_CHUNK + key + tag + ordered(index), value[start : start + _CHUNK_BYTES])
            for index, start in enumerate(range(0, len(value), _CHUNK_BYTES))
        ]
        self._chunks[key] = sorted({*self._chunks.get(key, ()), *(chunk for chunk, _ in chunks)})
        return [*chunks, (key, _MANIFEST + bytes([_VERSION]) + tag + ordered(len(chunks)))]

    def garbage(self, deleted: Iterable[bytes], offset: int) -> list[bytes]:
        """The values whose chunks a checkpoint at `offset` no longer needs."""
        passed = [
            key
            for key in sorted(self._orphans)
            if number_at(self._chunks[key][-1], len(_CHUNK + key)) < offset
        ]
        return [*passed, *(key for key in deleted if key in self._chunks)]

    def chunks_of(self, keys: Iterable[bytes]) -> list[bytes]:
        return [chunk for key in keys for chunk in self._chunks[key]]

    def forget(self, keys: Collection[bytes]) -> None:
        self._orphans.difference_update(keys)
        for key in keys:
            self._chunks.pop(key, None)

    def _whole(self, key: bytes, value: bytes) -> bytes | None:
        if value[:1] != _MANIFEST:
            return value
        require_known(value[1], _VERSION, "a large stored value")
        stem, count = _CHUNK + key + value[2 : 2 + _TAG_BYTES], number_at(value, 2 + _TAG_BYTES)
        chunks = [self._table.get(stem + ordered(index)) for index in range(count)]
        return None if None in chunks else b"".join(filter(None, chunks))
