"""The config, checked and turned into the streams and monitors that drivers run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec

from consumers.alerts.attaching import Attacher
from consumers.config import defaults
from consumers.config.alert import AlertConfig
from consumers.config.loader import Settings
from consumers.config.section import convert
from consumers.config.stream import StreamConfig
from consumers.errors import ConfigError, printable, suggest
from consumers.formats import open_format
from consumers.formats.base import Format
from consumers.monitors import monitor_type
from consumers.monitors.base import Monitor
from consumers.stages.reader import Checkpoint, Reader, ReaderContext


@dataclass(eq=False)
class Stream:
    config: StreamConfig
    format: Format
    monitors: list[Monitor] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.config.name

    @property
    def topic(self) -> str:
        return self.format.topic

    @property
    def grace_ms(self) -> int:
        return int(self.format.grace_ms if self.config.grace is None else self.config.grace)

    def reader(self, context: ReaderContext, saved: Checkpoint, now_ms: int) -> Reader:
        return self.monitors[0].reader_type(context, saved, now_ms)


@dataclass(eq=False)
class Plan:
    settings: Settings
    streams: dict[str, Stream]
    monitors: dict[str, Monitor]
    alerts: list[AlertConfig] = field(default_factory=list)

    @cached_property
    def by_id(self) -> dict[bytes, Monitor]:
        """All that run, including those that exist only to serve an alert rule."""
        return {m.id: m for stream in self.streams.values() for m in stream.monitors}

    def stream(self, name: str | None) -> Stream:
        """The named stream, or the only one."""
        if not name and len(self.streams) == 1:
            return next(iter(self.streams.values()))
        if name not in self.streams:
            problem = f'no stream "{printable(name)}"' if name else "say which stream is meant"
            raise ConfigError(f"{problem}. {suggest(name or '', self.streams)}")
        return self.streams[name]


def build(settings: Settings, path: Path | None = None) -> Plan:
    """`path` is the config file, to name in errors."""
    plan = Plan(settings, {}, {})
    with _within(str(path or "settings")):
        for place, table in _named("stream", settings.streams or [defaults.STREAM]):
            config = convert(table, StreamConfig, place)
            with _within(place):
                plan.streams[config.name] = Stream(config, open_format(config))
        monitors, alerts = settings.monitors, settings.alerts
        if not monitors:
            flows = [stream.name for stream in plan.streams.values() if stream.format.is_flows]
            if len(flows) != 1:
                raise ConfigError("add [[monitors]]: there are defaults only for one flow stream")
            monitors = tuple({**table, "stream": flows[0]} for table in defaults.FLOW_MONITORS)
            alerts = alerts or tuple(defaults.FLOW_ALERTS)
        for place, table in _named("monitor", monitors):
            with _within(place):
                stream = plan.stream(str(table.get("stream", "")))
            monitor = _monitor(table, stream.format, place)
            stream.monitors.append(monitor)
            plan.monitors[monitor.name] = monitor
        for stream in plan.streams.values():
            if not stream.monitors:
                raise ConfigError(f'stream "{stream.name}": no monitor watches it')
        if alerts:
            _attach_alerts(plan, alerts)
    return plan


def _attach_alerts(plan: Plan, tables: Sequence[dict[str, Any]]) -> None:
    attacher = Attacher(plan)
    for place, table in _named("alert", tables):
        config = convert(table, AlertConfig, place)
        with _within(place):
            attacher.add(config)
    attacher.finish()


def monitor_from_spec(spec: bytes) -> Monitor:
    """Rebuild a monitor from its `spec`, as sent by a worker with another config."""
    tables = msgspec.json.decode(spec)
    source = open_format(convert(tables["stream"], StreamConfig, "stream"))
    monitor = _monitor(tables["monitor"], source, "monitor")
    if tables.get("hidden"):
        monitor.hide()
    return monitor


def _monitor(table: dict[str, Any], source: Format, place: str) -> Monitor:
    with _within(place):
        kind = monitor_type(table.get("kind")).for_format(source)
    config = convert({**table, "stream": source.stream.name}, kind.config_type, place)
    with _within(place):
        if not isinstance(source, kind.format_type):
            raise ConfigError(f"{config.kind} cannot watch a stream of {source.stream.format}")
        return kind(config, source)


def _named(noun: str, tables: Sequence[dict[str, Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each table with the words that point to it in an error."""
    seen = set()
    for number, table in enumerate(tables, 1):
        place = f'{noun} "{printable(table["name"])}"' if "name" in table else f"{noun} {number}"
        if place in seen:
            raise ConfigError(f"{place}: the name is used twice")
        seen.add(place)
        yield place, table


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except (ConfigError, ValueError) as error:
        raise ConfigError(f"{place}: {error}") from None
