"""What an explorer can be asked, for completion in a filter box."""

from consumers.core.messages.query import QueryField, QueryFields
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.filters.parser import TCP_FLAGS

_PROTOCOLS = ["tcp", "udp", "icmp", "ipv6-icmp", "gre", "esp", "ah", "sctp", "ospfigp"]
_DIRECTIONS = ["inbound", "outbound", "internal", "transit"]


def describe(monitor: ExplorerMonitor, explorers: list[str]) -> QueryFields:
    fields = [_field(monitor, name) for name in monitor.lengths]
    for field, lengths in zip(fields, monitor.lengths.values(), strict=True):
        if lengths:
            field.type, field.truncated = "address", list(lengths)
    measures, seconds = list(monitor.measures), monitor.retention_ms // 1000
    return QueryFields(monitor.name, explorers, monitor.config.stream, measures, fields, seconds)


def _field(monitor: ExplorerMonitor, name: str) -> QueryField:
    source = monitor.source
    if name in source.context.fields and not name.endswith("_as"):
        networks, truth = list(source.context.networks), ["true", "false"]
        values = {"network": networks, "direction": _DIRECTIONS, "external": truth}
        return QueryField(name, "text", values.get(name.rpartition("_")[2], []))
    if not source.is_flows or name not in source.field_names():
        return QueryField(name, "number" if name in monitor.weights else "text")
    if name == "proto":
        return QueryField(name, "protocol", _PROTOCOLS)
    if name == "tcp_flags":
        return QueryField(name, "flags", list(TCP_FLAGS))
    return QueryField(name, "address" if "_addr" in name else "number")
