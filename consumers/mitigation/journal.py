"""What may be in force, on disk. ExaBGP keeps the routes of a process that it restarts."""

import fcntl
import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final, Literal

import msgspec

from consumers.core.config.settings import Settings
from consumers.core.errors import UserError, printable
from consumers.mitigation.decisions import Decisions
from consumers.mitigation.folders import make_folder
from consumers.mitigation.rules import Ban, Route

log = logging.getLogger(__name__)

_VERSION: Final = 2


class JournalFile(msgspec.Struct):
    """Version 1 lacks `refused` and `decisions`."""

    version: Literal[1, 2]
    routes: list[Route] = []
    bans: dict[str, Ban] = {}
    unconfirmed: set[str] = set()  # Addresses whose last call of the script has not succeeded.
    refused: list[Route] = []  # ExaBGP refused the last command about each.
    decisions: Decisions = msgspec.field(default_factory=Decisions)


def journal_path(settings: Settings) -> Path:
    """The history and the control socket are beside it."""
    return Path(settings.mitigation.journal or Path(settings.state.dir, "mitigation.json"))


class Journal:
    """Holds a lock until it is closed."""

    def __init__(self, path: Path) -> None:
        self._path, self._mutex = path.absolute(), threading.Lock()
        self._place = f"the journal {printable(self._path)}"
        self.entries = JournalFile(_VERSION)
        try:
            make_folder(self._path.parent)
            self._lock = os.open(f"{self._path}.lock", os.O_RDWR | os.O_CREAT, 0o644)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if self._path.exists():
                self.entries = msgspec.json.decode(self._path.read_bytes(), type=JournalFile)
                self.entries.version = _VERSION
            self._write()
        except BlockingIOError:
            raise UserError(f"{self._place} is in use by another `sketchwatch mitigate`") from None
        except OSError as error:
            raise UserError(
                f"cannot use {self._place}: {error.strerror}. Set [mitigation] journal to a path "
                "that ExaBGP's user can write"
            ) from None
        except ValueError as error:
            raise UserError(
                f"{self._place} is damaged, or of a later release: {printable(error)}. "
                "Delete it and restart ExaBGP, which withdraws the routes"
            ) from None

    @contextmanager
    def edit(self) -> Iterator[JournalFile]:
        with self._mutex:
            yield self.entries
            try:
                self._write()
            except OSError as error:  # A full disk must not keep a rule from coming or going.
                log.error("cannot write %s: %s", self._place, error.strerror)

    def close(self) -> None:
        os.close(self._lock)

    def _write(self) -> None:
        draft = Path(f"{self._path}.new")
        with draft.open("wb") as file:
            file.write(msgspec.json.encode(self.entries) + b"\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
