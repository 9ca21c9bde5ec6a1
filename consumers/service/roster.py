"""The monitors that last ran from a state directory, to tell what a new config starts afresh."""

import logging
from collections.abc import Iterator
from pathlib import Path

import msgspec

from consumers.core.errors import printable
from consumers.core.local_files import replace_file
from consumers.core.messages.common import Json
from consumers.core.units import Duration
from consumers.runtime.plan import Plan

log = logging.getLogger(__name__)

VERSION = 1
FILE_NAME = "monitors.json"


class _Entry(msgspec.Struct):
    meaning: Json  # As `Monitor.meaning`.
    kept_ms: int


class _Roster(msgspec.Struct):
    version: int
    monitors: dict[str, _Entry]


def fresh_starts(plan: Plan) -> Iterator[str]:
    """A warning for each monitor that has run before, and cannot go on from its history."""
    try:
        last = msgspec.json.decode(_path(plan).read_bytes(), type=_Roster)
    except (OSError, msgspec.DecodeError):
        return
    for name, entry in _entries(plan).items():
        if (old := last.monitors.get(name)) and old.meaning != entry.meaning:
            keys = sorted(old.meaning | entry.meaning)
            changed = [key for key in keys if old.meaning.get(key) != entry.meaning.get(key)]
            yield (
                f'the monitor "{name}" starts afresh, as its {printable(" and ".join(changed))} '
                f"changed. Its history is kept for {Duration(old.kept_ms)}, and is back if you "
                "undo the change"
            )


def record(plan: Plan) -> None:
    try:
        replace_file(_path(plan), msgspec.json.encode(_Roster(VERSION, _entries(plan))))
    except OSError as error:
        log.debug("cannot write %s: %s", _path(plan), error)


def _entries(plan: Plan) -> dict[str, _Entry]:
    return {
        name: _Entry(msgspec.json.decode(msgspec.json.encode(monitor.meaning)), monitor.kept_ms)
        for name, monitor in plan.monitors.items()
    }


def _path(plan: Plan) -> Path:
    return Path(plan.settings.state.dir, FILE_NAME)
