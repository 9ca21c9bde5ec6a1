"""A shard's archived values on this worker's disk: one file each, named by its digest."""

import contextlib
import os
import re
from pathlib import Path

from consumers.core.store import digest_of

_TOPIC = "topic"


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
        """Of the history topic that has these files."""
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
