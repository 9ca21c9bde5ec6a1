"""Checks the config, and builds the streams, monitors and rules that it describes."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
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
from consumers.flows import defaults
from consumers.flows.format import Flows
from consumers.flows.inventory.inventory import Inventory
from consumers.flows.inventory.polled import Polled
from consumers.runtime.plan import Plan, Stream, stream_named
from consumers.service.registry import monitor_type, open_format
from consumers.service.rules import (
    BoundRule,
    bind,
    merger_with,
    rules_by_monitor,
    sample_other_ends,
    silence_guards,
    warnings_of,
)


def load_inventory(
    settings: Settings,
    path: Path | None,
    answers: Polled | None = None,
    last: Inventory | None = None,
) -> Inventory:
    with _within(str(path or "settings")):
        return Inventory.load(settings, answers, last)


def build(settings: Settings, path: Path | None = None, inventory: Inventory | None = None) -> Plan:
    """`path` is the config file, to name in errors."""
    inventory = inventory or load_inventory(settings, path)
    with _within(str(path or "settings")):
        sources = _open_streams(settings, inventory)
        monitor_tables, alert_tables = _with_defaults(settings, sources)
        monitors = _build_monitors(monitor_tables, sources)
        rules = _build_rules(alert_tables, monitors, sources)
    watched = rules_by_monitor(rules)
    for monitor, own_rules in watched.items():
        sample_other_ends(monitor, own_rules)
    running = dict.fromkeys((*monitors.values(), *watched))
    streams = {}
    for name, source in sources.items():
        own = tuple(monitor for monitor in running if monitor.source is source)
        urgent = frozenset(m.id for m in own if m.raises_alerts or m in watched)
        streams[name] = Stream(source.stream, source, own, urgent)
    return Plan(
        settings,
        partial(monitor_from_spec, inventory=inventory),
        streams,
        monitors,
        mergers={monitor.id: merger_with(monitor, own) for monitor, own in watched.items()},
        alerts=tuple(bound.rule.config for bound in rules),
        warnings=(*inventory.warnings(), *warnings_of(rules)),
    )


def _open_streams(settings: Settings, inventory: Inventory) -> dict[str, Format]:
    sources = {}
    for place, table in _named("stream", settings.streams or [defaults.STREAM]):
        config = convert(table, StreamConfig, place)
        with _within(place):
            sources[config.name] = open_format(config, inventory)
    return sources


def _build_monitors(tables: Sequence[Json], sources: Mapping[str, Format]) -> dict[str, Monitor]:
    monitors = {}
    for place, table in _named("monitor", tables):
        with _within(place):
            source = sources[stream_named(str(table.get("stream", "")), sources)]
        monitor = _monitor(table, source, place)
        monitors[monitor.name] = monitor
    for name, source in sources.items():
        if not any(monitor.source is source for monitor in monitors.values()):
            raise ConfigError(f'stream "{name}": no monitor watches it')
    return monitors


def _build_rules(
    tables: Sequence[Json], monitors: Mapping[str, Monitor], streams: Collection[str]
) -> list[BoundRule]:
    rules = []
    for place, table in _named("alert", tables):
        config = convert(table, AlertConfig, place)
        with _within(place):
            rules.append(bind(config, monitors, streams))
    return [*rules, *silence_guards(rules, monitors)]


def _with_defaults(
    settings: Settings, sources: Mapping[str, Format]
) -> tuple[Sequence[Json], Sequence[Json]]:
    """The tables of the monitors and the rules. The file's own replace defaults of their name."""
    if settings.monitors and not settings.defaults:
        return settings.monitors, settings.alerts
    flows = [name for name, source in sources.items() if isinstance(source, Flows)]
    if len(flows) != 1:
        raise ConfigError("add [[monitors]]: there are defaults only for one flow stream")

    def beside(own: Sequence[Json], usual: Iterable[Json]) -> list[Json]:
        names = [table.get("name") for table in own]
        return [*own, *(table for table in usual if table["name"] not in names)]

    monitors = ({**table, "stream": flows[0]} for table in defaults.FLOW_MONITORS)
    rules = defaults.FLOW_ALERTS if settings.defaults or not settings.alerts else []
    return beside(settings.monitors, monitors), beside(settings.alerts, rules)


def monitor_from_spec(spec: bytes, inventory: Inventory | None = None) -> Monitor:
    """Rebuild a monitor from its `spec`, as sent by a worker with another config."""
    tables = msgspec.json.decode(spec)
    stream = convert(tables["stream"], StreamConfig, "stream")
    source = open_format(stream, inventory or Inventory.load(Settings()), strict=False)
    monitor = _monitor(tables["monitor"], source, "monitor")
    return monitor.hidden() if tables.get("hidden") else monitor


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
