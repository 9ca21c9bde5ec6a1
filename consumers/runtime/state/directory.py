"""The state directory: one worker's local copy of what the changelog holds."""

import contextlib
import fcntl
import os
import re
import shutil
from pathlib import Path

from consumers.core.errors import UserError


class StateDirectory:
    """Holds a lock until the process ends."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o644)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.ftruncate(self._lock, 0)
            os.write(self._lock, str(os.getpid()).encode())
        except BlockingIOError:
            holder = os.read(self._lock, 20).decode("ascii", "ignore")
            raise UserError(
                f"the state directory {self.path} is in use by another sketchwatch (process "
                f"{holder}). Give each worker its own with --state-dir"
            ) from None
        except OSError as error:
            raise UserError(
                f"cannot use the state directory {self.path}: {error.strerror}"
            ) from None

    def for_changelog(self, changelog_id: str) -> Path:
        """The folder for this changelog. Copies of any other changelog are useless, and go."""
        folder = self.path / f"tables-{changelog_id}"
        self.discard(keep=folder)
        return folder

    def discard(self, keep: Path | None = None) -> None:
        for folder in self.path.iterdir():
            if folder != keep and re.fullmatch("tables-[0-9a-f]{32}", folder.name):
                shutil.rmtree(folder, ignore_errors=True)

    def size(self) -> int:
        total = 0
        for folder, _, names in os.walk(self.path):
            for name in names:
                with contextlib.suppress(FileNotFoundError):  # RocksDB deletes files as it goes.
                    total += os.stat(os.path.join(folder, name)).st_size
        return total
