"""A RocksDB database as a table of raw bytes, with a fixed memory budget."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rocksdict

_WRITE_BUFFER_BYTES = 8 << 20
_CACHE_BYTES = 8 << 20

Write = tuple[bytes, bytes | None]  # None deletes the key.


class StorageError(Exception):
    """RocksDB failed. rocksdict raises bare exceptions, which cannot be caught selectively."""

    @property
    def is_corruption(self) -> bool:
        # A missing file means a damaged directory; a full disk or a lock does not.
        signs = ("Corruption", "No such file", "Invalid argument")
        return any(sign in str(self) for sign in signs)


@contextmanager
def storage_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise StorageError(str(error)) from None


def open_database(path: Path) -> Any:
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_write_buffer_size(_WRITE_BUFFER_BYTES)
    options.set_max_write_buffer_number(2)
    options.set_max_bytes_for_level_base(4 * _WRITE_BUFFER_BYTES)
    options.set_target_file_size_base(2 * _WRITE_BUFFER_BYTES)
    options.set_max_manifest_file_size(4 << 20)
    options.set_compression_type(rocksdict.DBCompressionType.lz4())
    options.set_max_open_files(128)
    options.set_keep_log_file_num(2)
    options.set_max_log_file_size(1 << 20)
    blocks = rocksdict.BlockBasedOptions()
    blocks.set_block_cache(rocksdict.Cache(_CACHE_BYTES))
    blocks.set_bloom_filter(10, False)
    options.set_block_based_table_factory(blocks)
    with storage_errors():
        return rocksdict.Rdict(str(path), options)


class RocksTable:
    def __init__(self, database: Any) -> None:
        self._database = database

    def get(self, key: bytes) -> bytes | None:
        with storage_errors():
            value: bytes | None = self._database.get(key)
        return value

    def scan(self, start: bytes, stop: bytes) -> Iterator[tuple[bytes, bytes]]:
        with storage_errors():
            cursor = self._database.iter()
            cursor.seek(start)
            while cursor.valid() and (key := cursor.key()) < stop:
                yield key, cursor.value()
                cursor.next()
            cursor.status()

    def write(self, writes: Iterable[Write]) -> None:
        """Apply all of the writes or none."""
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, value in writes:
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        with storage_errors():
            self._database.write(batch)
