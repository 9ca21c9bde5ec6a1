"""A local RocksDB database for one shard's index. It can be rebuilt from the shard's state."""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import rocksdict

from consumers.core.rocks import (
    RocksTable,
    StorageError,
    Write,
    open_database,
    storage_errors,
)


class IndexDatabase:
    def __init__(self, path: Path, *, afresh: bool) -> None:
        if afresh:
            shutil.rmtree(path, ignore_errors=True)
        path.mkdir(parents=True, exist_ok=True)
        self._database = open_database(path)
        # After a crash the index is rebuilt, so a write-ahead log would serve nothing.
        options = rocksdict.WriteOptions()
        options.disable_wal = True
        self._database.set_write_options(options)
        # Reads are at random and seldom repeat, so filling the cache costs more than it saves.
        reading = rocksdict.ReadOptions()
        reading.fill_cache(False)
        self._database.set_read_options(reading)
        with storage_errors():  # Hashes hardly compress.
            self._database.set_options({"compression": "kNoCompression"})

    def get(self, keys: list[bytes]) -> list[bytes | None]:
        with storage_errors():
            values: list[bytes | None] = self._database.get(keys)
        return values

    def require(self, keys: list[bytes]) -> list[bytes]:
        values = [value for value in self.get(keys) if value is not None]
        if len(values) < len(keys):
            raise StorageError("Corruption: a part of the duplicate index is missing")
        return values

    def write(self, writes: Iterable[Write]) -> None:
        RocksTable(self._database).write(writes)

    def delete_range(self, start: bytes, stop: bytes) -> None:
        with storage_errors():
            self._database.delete_range(start, stop)

    def flush(self) -> None:
        with storage_errors():
            self._database.flush()

    def close(self) -> None:
        with suppress(StorageError), storage_errors():
            self._database.close()
