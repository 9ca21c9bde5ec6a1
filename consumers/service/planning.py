"""Checks the config, and builds the streams, monitors and rules that it describes."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import msgspec

from consumers.core.config.alert import AlertConfig
from consumers.core.config.section import convert
from consumers.core.config.settings import Settings
from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, printable
from consumers.core.format import Format
from consumers.core.messages.common import Json
from consumers.core.monitor import Monitor
from consumers.events.format import RecordFormat
from consumers.flows import defaults
from consumers.flows.inventory.context import attach
from consumers.flows.inventory.lookups import Lookups
from consumers.runtime.plan import Plan, Stream
from consumers.service.registry import monitor_type, open_format
from consumers.service.rules import RuleWiring


def build(settings: Settings, path: Path | None = None) -> Plan:
    """`path` is the config file, to name in errors."""
    with _within(str(path or "settings")):
        lookups = Lookups.load(settings)
        plan = Plan(settings, partial(monitor_from_spec, lookups=lookups))
        for place, table in _named("stream", settings.streams or [defaults.STREAM]):
            config = convert(table, StreamConfig, place)
            with _within(place):
                plan.streams[config.name] = Stream(config, _open(config, lookups, strict=True))
        monitors, alerts = _with_defaults(plan)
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


def _with_defaults(plan: Plan) -> tuple[Sequence[Json], Sequence[Json]]:
    """The tables of the monitors and the rules. The file's own replace defaults of their name."""
    settings = plan.settings
    if settings.monitors and not settings.defaults:
        return settings.monitors, settings.alerts
    flows = [stream.name for stream in plan.streams.values() if stream.format.is_flows]
    if len(flows) != 1:
        raise ConfigError("add [[monitors]]: there are defaults only for one flow stream")

    def beside(own: Sequence[Json], usual: Iterable[Json]) -> list[Json]:
        names = [table.get("name") for table in own]
        return [*own, *(table for table in usual if table["name"] not in names)]

    monitors = ({**table, "stream": flows[0]} for table in defaults.FLOW_MONITORS)
    rules = defaults.FLOW_ALERTS if settings.defaults or not settings.alerts else []
    return beside(settings.monitors, monitors), beside(settings.alerts, rules)


def _attach_alerts(plan: Plan, tables: Sequence[Json]) -> None:
    wiring = RuleWiring(plan)
    for place, table in _named("alert", tables):
        config = convert(table, AlertConfig, place)
        with _within(place):
            wiring.add(config)
    wiring.finish()


def monitor_from_spec(spec: bytes, lookups: Lookups | None = None) -> Monitor:
    """Rebuild a monitor from its `spec`, as sent by a worker with another config."""
    tables = msgspec.json.decode(spec)
    stream = convert(tables["stream"], StreamConfig, "stream")
    source = _open(stream, lookups or Lookups.load(Settings()), strict=False)
    monitor = _monitor(tables["monitor"], source, "monitor")
    if tables.get("hidden"):
        monitor.hide()
    return monitor


def _open(stream: StreamConfig, lookups: Lookups, *, strict: bool) -> Format:
    source = open_format(stream)
    if isinstance(source, RecordFormat):
        attach(source, lookups, strict=strict)
    elif stream.where:
        raise ConfigError(f'"where" is for flows and events, not for {stream.format}')
    return source


def _monitor(table: Json, source: Format, place: str) -> Monitor:
    with _within(place):
        kind = monitor_type(table.get("kind"), source)
    config = convert({**table, "stream": source.stream.name}, kind.config_type, place)
    with _within(place):
        if not isinstance(source, kind.format_type):
            raise ConfigError(f"{config.kind} cannot watch a stream of {source.stream.format}")
        return kind(config, source)


def _named(noun: str, tables: Sequence[Json]) -> Iterator[tuple[str, Json]]:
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
