"""A shard's archived values: in its table, and then in files that are named by their digests."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from consumers.core.store import (
    ARCHIVED_BYTES,
    ARCHIVED_DIGEST,
    Pending,
    after,
    digest_of,
    unstamped,
)

_TOPIC = "topic"


class ArchivedParts:
    """The archived values that are committed to the table, each known by the key of its bytes."""

    def __init__(self, pending: Pending, prefixes: Iterable[bytes]) -> None:
        """`prefixes` are those of the monitors' facts."""
        self._pending, self._prefixes = pending, sorted(prefixes)

    def digests(self) -> dict[bytes, bytes]:
        return {
            prefix + ARCHIVED_BYTES + key.removeprefix(prefix + ARCHIVED_DIGEST): value
            for prefix in self._prefixes
            for key, value in self._scan(prefix + ARCHIVED_DIGEST)
        }

    def unmoved(self, last: bytes, count: int) -> list[tuple[bytes, bytes]]:
        """The next parts after the key `last` whose bytes are still in the table."""
        found = (self._scan(prefix + ARCHIVED_BYTES, last + b"\0") for prefix in self._prefixes)
        left = (part for part in chain.from_iterable(found) if part[0] not in self._pending.deletes)
        return list(islice(left, count))

    def is_moved_out(self, key: bytes) -> bool:
        """Whether a part's bytes are out of the table, although it has not expired."""
        table, digest_key = self._pending.table, key.replace(ARCHIVED_BYTES, ARCHIVED_DIGEST, 1)
        return table.get(digest_key) is not None and table.get(key) is None

    def moved(self, keys: Iterable[bytes]) -> None:
        """The archive has these parts, so the next checkpoint takes them out of the table."""
        self._pending.deletes.update(keys)

    def _scan(self, prefix: bytes, first: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        for key, stamped in self._pending.table.scan(max(prefix, first), after(prefix)):
            yield key, unstamped(stamped)


class Archive:
    """A file is written only once the history topic has it, so any can be fetched again."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def read(self, digest: bytes) -> bytes | None:
        try:
            return (self.folder / digest.hex()).read_bytes()
        except FileNotFoundError:
            return None

    def write(self, digest: bytes, value: bytes) -> None:
        self._replace(digest.hex(), value)

    def remove(self, digest: bytes) -> None:
        (self.folder / digest.hex()).unlink(missing_ok=True)

    def digests(self) -> set[bytes]:
        names = os.listdir(self.folder) if self.folder.is_dir() else []
        return {bytes.fromhex(name) for name in names if re.fullmatch("[0-9a-f]{40}", name)}

    def remove_damaged(self) -> None:
        """Files are not synced, so a power cut may have left some short."""
        for digest in self.digests():
            if digest_of(self.read(digest) or b"") != digest:
                self.remove(digest)

    @property
    def topic_id(self) -> str:
        """The id of the history topic that holds copies of these files."""
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / _TOPIC).read_text("ascii", "replace")
        return ""

    @topic_id.setter
    def topic_id(self, topic_id: str) -> None:
        self._replace(_TOPIC, topic_id.encode())

    def _replace(self, name: str, value: bytes) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "new").write_bytes(value)
        (self.folder / "new").replace(self.folder / name)
