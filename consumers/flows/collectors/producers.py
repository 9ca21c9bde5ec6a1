"""The programs whose flows can be read with no config, and the field names that identify each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from consumers.core.units import MINUTE, SECOND
from consumers.flows.collectors import dialects
from consumers.flows.collectors import other_dialects as others
from consumers.flows.collectors.dialects import Dialect
from consumers.formats import reference

JSON, PROTOBUF, CSV = "JSON", "protobuf", "CSV"
Names = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Producer:
    name: str
    format: str  # What reads it, in the config.
    syntax: str
    dialect: Dialect = field(default_factory=dict)
    # Groups of field names. Its records have a name from each group. The first group is the most
    # distinctive.
    signature: tuple[Names, ...] = ()
    conflicting_names: Names = ()  # With one of these names, a record may be another producer's.
    grace_ms: int = 10 * SECOND
    flush_ms: int = 0  # How long it sums flows that have no times.
    states_rate: bool = True  # False if it never samples, or scales its counters itself.
    nested_in: Names = ()  # The objects in which its other fields are.
    # The event types that are flows, as read into the part "only". If empty, any value counts.
    flow_events: Names = ()
    is_packet: bool = False  # Each record is one packet.
    egress: int = 1  # The value of `flow_direction` that means egress.
    # Corrected protocol numbers, where IANA gives one of its names to another protocol.
    protocols: Mapping[int, int] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.name} {self.syntax}"

    @property
    def advice(self) -> str:
        advice = f'it looks like {self}; set the stream\'s format = "{self.format}"'
        if self is EVENTS:
            advice += ', or for flows format = "flows" and name their fields in [streams.fields]'
        return advice

    def wrote(self, record: reference.Record) -> bool:
        return all(reference.has_any(record, names) for names in self.signature)


def _json(name: str, format: str, dialect: Dialect, *signature: str, **more: Any) -> Producer:
    return Producer(name, format, JSON, dialect, tuple(tuple(s.split()) for s in signature), **more)


def _in_order(*producers: Producer) -> list[Producer]:
    """A record belongs to the first producer that it matches, so list the most common first.

    Each gets the identifying names of those before it as its `conflicting_names`.
    """
    return [
        replace(each, conflicting_names=signature_names(producers[:at]))
        for at, each in enumerate(producers)
    ]


def signature_names(producers: Sequence[Producer]) -> Names:
    return tuple(dict.fromkeys(name for each in producers for name in each.signature[0]))


_PMACCT: dict[str, Any] = {"grace_ms": 90 * SECOND, "flush_ms": MINUTE}
# One nfcapd file, within which there is no order.
_NFDUMP: dict[str, Any] = {"grace_ms": 5 * MINUTE, "states_rate": False}
# It logs a connection up to five minutes after its last packet.
_ZEEK: dict[str, Any] = {"grace_ms": 6 * MINUTE, "states_rate": False}
# It sums for up to ten minutes, and delivers about five later.
_AWS: dict[str, Any] = {"grace_ms": 15 * MINUTE, "states_rate": False}
_TELEGRAF: dict[str, Any] = {"grace_ms": 30 * SECOND, "nested_in": ("fields", "tags")}

IN_JSON = _in_order(
    _json(
        "goflow2",
        "goflow2",
        dialects.GOFLOW2,
        "time_received_ns time_received time_flow_end_ns time_flow_start_ns sampler_address",
    ),
    _json("Zeek", "auto", others.ZEEK, "id.orig_h id_orig_h", **_ZEEK),
    _json(
        "pmacct",
        "pmacct",
        dialects.PMACCT,
        "ip_src ip_dst net_src net_dst peer_ip_src port_src port_dst as_src as_dst iface_in "
        "iface_out stamp_inserted stamp_updated timestamp_arrival",
        **_PMACCT,
    ),
    _json(
        "nfdump",
        "nfdump",
        dialects.NFDUMP,
        "src4_addr src6_addr dst4_addr dst6_addr ip4_router ip6_router export_sysid t_first",
        **_NFDUMP,
    ),
    _json(
        "Suricata",
        "auto",
        others.SURICATA,
        "dest_ip stats.uptime",
        "event_type",
        "flow_id flow netflow stats",
        grace_ms=MINUTE,
        states_rate=False,
        nested_in=("flow",),
        flow_events=("flow", "netflow"),
    ),
    _json(
        "ECS",
        "auto",
        others.ECS,
        "source.ip destination.ip netflow.type",
        "network.bytes source.bytes destination.bytes netflow.type",
        grace_ms=MINUTE,
        nested_in=("netflow",),
    ),
    _json(
        "Telegraf", "auto", others.TELEGRAF_SFLOW, "fields.agent_ip", is_packet=True, **_TELEGRAF
    ),
    _json(
        "Telegraf",
        "auto",
        others.TELEGRAF,
        "fields.src fields.dst tags.version",
        "tags.source fields.protocol",
        **_TELEGRAF,
    ),
    _json(
        "ktranslate",
        "auto",
        others.KTRANSLATE,
        "l4_src_port l4_dst_port in_pkts",
        "src_addr dst_addr",
        "in_bytes out_bytes",
        grace_ms=MINUTE,
        nested_in=("custom_str", "custom_int", "custom_bigint"),
    ),
    _json("AWS VPC", "auto", others.AWS, "srcaddr", "bytes", "start end", **_AWS),
    _json("Akvorado", "auto", others.AKVORADO, "ExporterAddress", grace_ms=30 * SECOND, egress=2),
    _json("goflow2", "goflow2", dialects.GOFLOW2, "TimeReceived TimeFlowEnd SamplerAddress"),
    # Sums that have no address.
    _json(
        "pmacct", "pmacct", dialects.PMACCT, "event_type ip_proto", "packets", "bytes", **_PMACCT
    ),
    _json("nfdump", "nfdump", dialects.NFDUMP, "in_packets", "first", "last", **_NFDUMP),
    _json(
        "flows in",
        "auto",
        dialects.union(*dialects.JSON_DIALECTS.values()),
        "src_addr dst_addr SrcAddr DstAddr",
    ),
)
GOFLOW2_JSON, PMACCT_JSON, PLAIN_JSON = IN_JSON[0], IN_JSON[2], IN_JSON[-1]
GOFLOW2_PROTOBUF = Producer(
    "goflow2", "goflow2-protobuf", PROTOBUF, dialects.PROTOBUF, (dialects.PROTOBUF_EVIDENCE,)
)
EVENTS = Producer("events in", "json", JSON)


def _table(name: str, format: str, **more: Any) -> Producer:
    """People edit tables, so one may mix the names of several collectors."""
    mixed = dialects.union(*dialects.CSV_DIALECTS.values())
    return Producer(name, format, CSV, mixed, (dialects.evidence(mixed),), **more)


# CSV logs, which are recognised by their signature. Any other CSV goes to the entry of TABLES that
# knows most of the header's names.
LOGS = (
    Producer("Zeek", "auto", CSV, others.ZEEK, (others.ZEEK["src_addr"],), **_ZEEK),
    Producer(
        "AWS VPC",
        "auto",
        CSV,
        others.AWS,
        (("srcaddr", "pkt_srcaddr"), ("start", "end", "log_status", "interface_id")),
        **_AWS,
    ),
)
TABLES = {
    "nfdump": _table("nfdump", "nfdump", protocols={94: 4}, **_NFDUMP),
    "pmacct": _table("pmacct", "pmacct", **_PMACCT),
    "auto": _table("flows in", "auto", grace_ms=5 * MINUTE),
}
ALL = (*IN_JSON, GOFLOW2_PROTOBUF, *LOGS, *TABLES.values())


def named(format: str, syntax: str) -> Producer:
    """The producer for a stream that names its collector. Any flow field identifies a record."""
    usual = next(each for each in ALL if (each.format, each.syntax) == (format, syntax))
    if syntax == PROTOBUF:
        return usual
    dialect = (dialects.JSON_DIALECTS if syntax == JSON else dialects.CSV_DIALECTS)[format]
    conflicting_names = signature_names(IN_JSON[:-1]) if syntax == JSON else ()
    return replace(
        usual,
        dialect=dialect,
        signature=(dialects.evidence(dialect),),
        conflicting_names=conflicting_names,
    )


def mapped(theirs: Dialect, syntax: str) -> Producer:
    """For a stream that names its fields. Those that it leaves out have our own names."""
    dialect = {**dialects.PLAIN_CSV, **theirs}
    edges = (*theirs.get("end", ()), *theirs.get("start", ()))
    dialect["time"] = theirs.get("time") or (*edges, *dialect["time"])
    ends = ("src_addr", "dst_addr", "src_as", "dst_as")
    signature = [name for part in ends for name in dialect[part]]
    signature += [name for part in dialects.KINDS for name in theirs.get(part, ())]
    return Producer("flows in", "flows", syntax, dialect, (tuple(signature),), grace_ms=MINUTE)
