"""Checks the config, and builds the streams, monitors and rules that it describes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec

from consumers.core.config.alert import AlertConfig
from consumers.core.config.section import convert
from consumers.core.config.settings import Settings
from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, printable
from consumers.core.format import Format
from consumers.core.monitor import Monitor
from consumers.events import defaults
from consumers.runtime.plan import Plan, Stream
from consumers.service.registry import monitor_type, open_format
from consumers.service.rules import RuleWiring


def build(settings: Settings, path: Path | None = None) -> Plan:
    """`path` is the config file, to name in errors."""
    plan = Plan(settings, monitor_from_spec)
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
    wiring = RuleWiring(plan)
    for place, table in _named("alert", tables):
        config = convert(table, AlertConfig, place)
        with _within(place):
            wiring.add(config)
    wiring.finish()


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
        kind = monitor_type(table.get("kind"), source)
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
