"""The plan for a question about files: the config's explorer alone, or one made for it."""

from contextlib import suppress
from pathlib import Path
from typing import cast

import msgspec

from consumers.core.config.settings import Settings
from consumers.core.errors import ConfigError, printable, suggest
from consumers.core.messages.common import Json
from consumers.events.columns import parse_field
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.question import Question
from consumers.events.explorer.terms import COUNTS, tested_fields
from consumers.flows import defaults
from consumers.runtime.plan import Plan
from consumers.service import planning

_FOREVER = "36500d"
_MOST_FOUND = 24


def plan_for_files(
    settings: Settings,
    path: Path | None,
    stream_name: str | None,
    monitor_name: str | None,
    question: Question,
    *,
    any_field: bool = False,
    like: Path | None = None,
) -> tuple[Plan, ExplorerMonitor]:
    """Nothing expires. Unless the config lists the fields, those of the question are stored.

    With `any_field`, they always are. With `like`, so are those of that file's first records.
    """
    table = _explorer(settings, stream_name, monitor_name)
    table |= dict.fromkeys(("keep_minutes", "keep_hours", "retention"), _FOREVER)
    streams = list(settings.streams or [defaults.STREAM])
    if len(streams) > 1:
        names = {str(stream.get("name")): stream for stream in streams}
        if (name := table.get("stream") or stream_name) not in names:
            problem = f'no stream "{printable(name)}"' if name else "say which --stream is meant"
            raise ConfigError(f"{problem}. {suggest(str(name or ''), names)}")
        streams = [names[str(name)]]

    def build(**keys: object) -> tuple[Plan, ExplorerMonitor]:
        alone = {"streams": streams, "monitors": [table | keys], "alerts": [], "defaults": False}
        plan = planning.build(msgspec.structs.replace(settings, **alone), path)
        plan.stream(stream_name)
        return plan, cast(ExplorerMonitor, plan.monitors[table["name"]])

    is_events = streams[0].get("format") in ("json", "csv")
    source_time = streams[0].get("time") if is_events else None
    listed = list(table.get("fields") or ())
    if listed and not any_field:
        return build()
    _, probe = build(fields=listed or ["bytes" if source_time is None else source_time])
    if not (listed or probe.source.field_names()) and like:
        listed = _found_in(like, probe)
    return build(**_keys_for(question, probe, listed))


def _found_in(path: Path, probe: ExplorerMonitor) -> list[str]:
    if not path.is_file():
        raise ConfigError(f'{printable(path)} is no plain file, so list the explorer\'s "fields"')
    for messages in filter(len, probe.source.read_file(path, lambda _: None)):
        return probe.source.fields_in(messages)[:_MOST_FOUND]
    return []


def _explorer(settings: Settings, stream: str | None, name: str | None) -> Json:
    tables = {
        str(table.get("name")): table
        for table in settings.monitors
        if table.get("kind") == "explorer" and stream in (None, table.get("stream", stream))
    }
    if name and name not in (tables or ["explorer"]):
        raise ConfigError(
            f'no explorer "{printable(name)}". {suggest(name, tables or ["explorer"])}'
        )
    usual = {"name": "explorer", "kind": "explorer"}
    return dict(tables[name] if name in tables else next(iter(tables.values()), usual))


def _keys_for(question: Question, probe: ExplorerMonitor, listed: list[str]) -> Json:
    source, weights = probe.source, list(probe.weights)
    if (
        question.measure
        and question.measure not in (*weights, *COUNTS)
        and not source.usual_weights
    ):
        weights.append(question.measure)
    fields = list(probe.usual_fields()) if not listed else []
    fields += filter(None, [source.duration_field])
    # A mistake is reported when the question is checked, with its place.
    with suppress(ConfigError):
        for name in (*(parse_field(f).name for f in question.by), *tested_fields(question.where)):
            name = name.lower() if name.lower() in source.field_names() else name
            with suppress(ConfigError):
                source.check_field(name)
                fields.append(name)
    known = [parse_field(field).name for field in listed]
    fields = [*listed, *(name for name in fields if name not in known)]
    fields = fields or weights or [source.stream.time or "time"]
    return {"fields": list(dict.fromkeys(fields)), "weights": weights}
