"""What was done, when, why and by whom: JSON lines in two files of bounded size."""

import logging
import os
import threading
from collections import deque
from pathlib import Path
from typing import Literal

import msgspec

from consumers.core.errors import UserError, printable
from consumers.core.logs import Throttle
from consumers.core.units import iso_time, now_ms
from consumers.mitigation.rules import Rule, rule_id

log = logging.getLogger(__name__)

AUTOMATIC = "automatic"
FILE_BYTES = 2 << 20  # About 5,000 events. The file before is kept too.
_IN_MEMORY = 1000  # Events that are not yet in a file. A dry run writes none.
_LONGEST_REASON = 500


class Event(msgspec.Struct):
    version: Literal[1]
    time: str
    action: str
    id: str
    rule: str
    by: str  # "automatic", "hand", or the program that refused.
    user: str | None
    why: str


class History:
    def __init__(self, journal: Path | None) -> None:
        """Its files are beside the journal. With none, it is kept in memory."""
        self._paths = [Path(f"{journal}.log{end}") for end in (".1", "")] if journal else []
        self._recent: deque[Event] = deque(maxlen=_IN_MEMORY)
        self._mutex, self._throttle = threading.Lock(), Throttle(log)

    def record(
        self, action: str, rule: Rule, why: str, by: str = AUTOMATIC, user: str | None = None
    ) -> None:
        when, why = iso_time(now_ms() // 1000 * 1000), printable(why, _LONGEST_REASON)
        with self._mutex:
            self._recent.append(Event(1, when, action, rule_id(rule), str(rule), by, user, why))
            is_full = len(self._recent) == _IN_MEMORY
        if is_full:
            self.flush()

    def flush(self) -> None:
        """One write for many events, after the routes have gone out."""
        with self._mutex:
            if not self._paths or not self._recent:
                return
            lines = [msgspec.json.encode(event) + b"\n" for event in self._recent]
            try:
                self._append(b"".join(lines))
                self._recent.clear()
            except OSError as error:  # They are tried again, and no rule waits for them.
                place = printable(self._paths[-1])
                self._throttle.warn("write", "cannot write %s: %s", place, error.strerror)

    def last(self, count: int) -> list[Event]:
        """Oldest first."""
        events: deque[Event] = deque(maxlen=count)
        with self._mutex:
            for path in self._paths:
                events += _read(path)
            events += self._recent
        return list(events)

    def _append(self, data: bytes) -> None:
        older, newer = self._paths
        if newer.exists() and newer.stat().st_size + len(data) > FILE_BYTES:
            newer.replace(older)
        with open(os.open(newer, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o640), "a+b") as file:
            size = file.seek(0, os.SEEK_END)
            is_torn = size and os.pread(file.fileno(), 1, size - 1) != b"\n"
            file.write(b"\n" + data if is_torn else data)
            file.flush()
            os.fsync(file.fileno())


def _read(path: Path) -> list[Event]:
    try:
        lines = path.read_bytes().splitlines()
    except FileNotFoundError:
        return []
    except OSError as error:
        raise UserError(f"cannot read {printable(path)}: {error.strerror}") from None
    events = []
    for number, line in enumerate(lines, 1):
        try:
            events.append(msgspec.json.decode(line, type=Event))
        except ValueError:
            log.warning("%s: line %d is damaged, or of a later release", printable(path), number)
    return events
