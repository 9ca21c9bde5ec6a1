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
_KEPT_MEANINGS = 16


class _Entry(msgspec.Struct):
    meaning: Json  # As `Monitor.meaning`.
    kept_ms: int
    earlier: list[Json] = []  # The meanings that it has had before, oldest first.


class _Roster(msgspec.Struct):
    version: int
    monitors: dict[str, _Entry]


def fresh_starts(plan: Plan) -> Iterator[str]:
    """A warning for each monitor that has run before, and does not go on from its history."""
    last = _recorded(plan)
    for name in sorted(last.keys() - plan.monitors.keys()):
        kept = Duration(last[name].kept_ms)
        yield f'the monitor "{printable(name)}" is gone. Its history is kept for {kept}'
    for name, entry in _entries(plan).items():
        if (old := last.get(name)) and old.meaning != entry.meaning:
            keys = sorted(old.meaning | entry.meaning)
            changed = [key for key in keys if old.meaning.get(key) != entry.meaning.get(key)]
            is_back = entry.meaning in old.earlier
            start = (
                "goes back to what is left of an earlier history" if is_back else "starts afresh"
            )
            yield (
                f'the monitor "{name}" {start}, as its {printable(" and ".join(changed))} '
                f"changed. Its present history is kept for {Duration(old.kept_ms)}, and is "
                "back if you undo the change"
            )


def is_recorded(plan: Plan) -> bool:
    return bool(_recorded(plan))


def record(plan: Plan) -> None:
    last, entries = _recorded(plan), _entries(plan)
    for name in last.keys() & entries.keys():
        meanings = *last[name].earlier, last[name].meaning
        entries[name].earlier = [m for m in meanings if m != entries[name].meaning][
            -_KEPT_MEANINGS:
        ]
    if entries == last:  # As at most reloads.
        return
    try:
        replace_file(_path(plan), msgspec.json.encode(_Roster(VERSION, entries)))
    except OSError as error:
        log.debug("cannot write %s: %s", _path(plan), error)


def _recorded(plan: Plan) -> dict[str, _Entry]:
    try:
        return msgspec.json.decode(_path(plan).read_bytes(), type=_Roster).monitors
    except (OSError, msgspec.DecodeError):
        return {}


def _entries(plan: Plan) -> dict[str, _Entry]:
    return {
        name: _Entry(msgspec.json.decode(msgspec.json.encode(monitor.meaning)), monitor.kept_ms)
        for name, monitor in plan.monitors.items()
    }


def _path(plan: Plan) -> Path:
    return Path(plan.settings.state.dir, FILE_NAME)
