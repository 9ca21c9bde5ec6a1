"""What a shard looks documents up in: their postings, and the current version of each id.

It is a cache, built from the ledger in the shard's durable state. On closing, it stores a seal that
identifies that state. It is reused only if the shard starts from the same state, and is otherwise
rebuilt.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from consumers.core.rocks import StorageError
from consumers.documents import postings
from consumers.documents.pages import RecordTime
from consumers.documents.runs import Runs
from consumers.documents.store import IndexDatabase

_SEAL = b"seal"


class Version(msgspec.Struct, array_like=True, gc=False):
    """The newest record of an id."""

    number: int  # Its page, and its slot there.
    digest: int
    since: RecordTime  # The first record of the id that had this text.
    latest: RecordTime


class LedgerEntry(msgspec.Struct, array_like=True):
    """What one envelope added to the index: a line of the ledger."""

    stored_ms: int
    end_page: int
    versions: dict[str, Version]
    postings: bytes


_version_decoder = msgspec.msgpack.Decoder(Version)


class Index:
    def __init__(self, path: Path, filter_bytes: int, *, afresh: bool) -> None:
        # The keys of runs only increase. Among the ids' keys, RocksDB would keep rewriting them.
        self._ids = IndexDatabase(path / "ids", afresh=afresh)
        try:
            self._blocks = IndexDatabase(path / "runs", afresh=afresh)
        except StorageError:
            self._ids.close()
            raise
        self._stores = self._blocks, self._ids
        self.runs = Runs(self._blocks, filter_bytes)

    @classmethod
    def reopen(cls, path: Path, filter_bytes: int, seal: bytes) -> "Index | None":
        """The index that was closed with this seal, if it is there."""
        if not path.exists():
            return None
        try:
            index = cls(path, filter_bytes, afresh=False)
        except StorageError:
            return None
        with suppress(StorageError):
            if all(store.get([_SEAL]) == [seal] for store in index._stores):
                index._write_seal(None)
                index.runs.load()
                return index
        index.close(None)
        return None

    def versions(self, ids: Iterable[str]) -> dict[str, Version]:
        names = list(ids)
        found = zip(names, self._ids.get(list(map(_key, names))), strict=True)
        return {name: _version_decoder.decode(value) for name, value in found if value}

    def add(self, entry: LedgerEntry) -> None:
        encode = msgspec.msgpack.encode
        self._ids.write((_key(name), encode(new)) for name, new in entry.versions.items())
        self.runs.add(postings.from_bytes(entry.postings))

    def remove(self, entry: LedgerEntry) -> None:
        """Forget the ids that have had no newer record since `entry`."""
        current = self.versions(entry.versions).items()
        gone = [name for name, now in current if now.number == entry.versions[name].number]
        self._ids.write((_key(name), None) for name in gone)

    def close(self, seal: bytes | None) -> None:
        if seal is not None:
            with suppress(StorageError):  # Without a seal it is rebuilt.
                self.runs.save()
                self._write_seal(seal)
        for store in self._stores:
            store.close()

    def _write_seal(self, seal: bytes | None) -> None:
        for store in self._stores:
            store.write([(_SEAL, seal)])
            store.flush()


def _key(name: str) -> bytes:
    return b"i" + name.encode()
