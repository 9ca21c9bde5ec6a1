"""What an explorer can be asked, for completion in a filter box."""

from consumers.core.messages.query import QueryField, QueryFields
from consumers.events.explorer.monitor import ExplorerMonitor


def describe(monitor: ExplorerMonitor, explorers: list[str]) -> QueryFields:
    fields = [_field(monitor, name) for name in monitor.lengths]
    for field, lengths in zip(fields, monitor.lengths.values(), strict=True):
        if lengths:
            field.type, field.truncated = "address", list(lengths)
    measures, seconds = list(monitor.measures), monitor.retention_ms // 1000
    return QueryFields(monitor.name, explorers, monitor.config.stream, measures, fields, seconds)


def _field(monitor: ExplorerMonitor, name: str) -> QueryField:
    if info := monitor.source.describe(name):
        return QueryField(name, info.type, list(info.values))
    return QueryField(name, "number" if name in monitor.weights else "text")
