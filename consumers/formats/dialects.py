"""What each collector calls the flow fields. Names are in order of preference."""

from collections.abc import Mapping
from functools import reduce

from consumers.formats.schema import COUNT, FLAGS, IP, PORT, PROTO

Dialect = Mapping[str, tuple[str, ...]]

KINDS = {
    "src_addr": IP,
    "dst_addr": IP,
    "sampler_address": IP,
    "src_port": PORT,
    "dst_port": PORT,
    "proto": PROTO,
    "tcp_flags": FLAGS,
    "bytes": COUNT,
    "packets": COUNT,
    "src_as": COUNT,
    "dst_as": COUNT,
    "in_if": COUNT,
    "out_if": COUNT,
}
FIELDS = (*KINDS, "duration_ms")
# Fields that few collectors send, or that are worked out from others.
MORE_FIELDS = (
    "sampling_rate",
    "stated_sampling_rate",
    "packet_size",
    "flow_direction",
    "fragment",
    "fragment_offset",
)
# The `duration` column of a table that gives no end time. See tables.Header.
ELAPSED = "firstseen+duration"


def _dialect(**names: str) -> Dialect:
    """Beside the fields there are `rate`, `time`, `start`, `end` and `elapsed`."""
    return {field: tuple(spellings.split()) for field, spellings in names.items()}


def union(*dialects: Dialect) -> Dialect:
    def both(a: Dialect, b: Dialect) -> Dialect:
        return {key: tuple(dict.fromkeys(a.get(key, ()) + b.get(key, ()))) for key in {**a, **b}}

    return reduce(both, dialects)


_GOFLOW2_V2 = _dialect(
    **{field: field for field in KINDS},
    rate="sampling_rate",
    flow_direction="flow_direction",
    fragment_offset="fragment_offset",
    ip_flags="ip_flags",
    time="time_received_ns time_received time_flow_end_ns time_flow_end time_flow_start_ns",
    start="time_flow_start_ns time_flow_start",
    end="time_flow_end_ns time_flow_end",
)
GOFLOW2 = union(
    _GOFLOW2_V2,
    _dialect(
        src_addr="SrcAddr",
        dst_addr="DstAddr",
        sampler_address="SamplerAddress",
        src_port="SrcPort",
        dst_port="DstPort",
        proto="Proto",
        tcp_flags="TCPFlags TcpFlags",
        bytes="Bytes",
        packets="Packets",
        src_as="SrcAS SrcAs",
        dst_as="DstAS DstAs",
        in_if="InIf",
        out_if="OutIf",
        rate="SamplingRate",
        flow_direction="FlowDirection",
        fragment_offset="FragmentOffset",
        time="TimeReceived TimeFlowEnd TimeFlowStart",
        start="TimeFlowStartMs TimeFlowStart",
        end="TimeFlowEndMs TimeFlowEnd",
    ),
)

PROTOBUF = {**_GOFLOW2_V2, "ip_flags": ("time_flow_start",)}
PROTOBUF_ADDRESSES = ("src_addr", "dst_addr", "sampler_address")
PROTOBUF_EVIDENCE = (*PROTOBUF["time"], *PROTOBUF_ADDRESSES)
PROTOBUF_NUMBERS = {
    "time_received": 2,
    "sampling_rate": 3,
    "time_flow_end": 5,
    "src_addr": 6,
    "dst_addr": 7,
    "bytes": 9,
    "packets": 10,
    "sampler_address": 11,
    "src_as": 14,
    "dst_as": 15,
    "in_if": 18,
    "out_if": 19,
    "proto": 20,
    "src_port": 21,
    "dst_port": 22,
    "tcp_flags": 26,
    "fragment_offset": 36,
    "flow_direction": 42,
    "time_flow_start": 38,  # In version 2 this is ip_flags, which is too small to pass for a date.
    "time_received_ns": 110,
    "time_flow_start_ns": 111,
    "time_flow_end_ns": 112,
}

PMACCT = _dialect(
    src_addr="ip_src net_src",
    dst_addr="ip_dst net_dst",
    sampler_address="peer_ip_src",
    src_port="port_src",
    dst_port="port_dst",
    proto="ip_proto",
    tcp_flags="tcp_flags",
    bytes="bytes",
    packets="packets",
    src_as="as_src",
    dst_as="as_dst",
    in_if="iface_in",
    out_if="iface_out",
    rate="sampling_rate",
    time="timestamp_arrival timestamp_end stamp_updated timestamp_start stamp_inserted "
    "timestamp_max timestamp_export",
    start="timestamp_start timestamp_min stamp_inserted",
    end="timestamp_end timestamp_max stamp_updated",
)

# nfdump's receive time is when the file was collected or converted, so it comes last.
NFDUMP = _dialect(
    src_addr="src4_addr src6_addr",
    dst_addr="dst4_addr dst6_addr",
    sampler_address="ip4_router ip6_router",
    src_port="src_port",
    dst_port="dst_port",
    proto="proto",
    tcp_flags="tcp_flags",
    bytes="in_bytes",
    packets="in_packets",
    src_as="src_as",
    dst_as="dst_as",
    in_if="input_snmp",
    out_if="output_snmp",
    time="last t_last first t_first received",
    start="first t_first",
    end="last t_last",
)
NFDUMP_CSV = _dialect(
    src_addr="sa srcaddr",
    dst_addr="da dstaddr",
    sampler_address="ra routerip",
    src_port="sp srcport",
    dst_port="dp dstport",
    proto="pr proto",
    tcp_flags="flg flags",
    bytes="ibyt bytes",
    packets="ipkt packets",
    src_as="sas srcas",
    dst_as="das dstas",
    in_if="in input",
    out_if="out output",
    time="te lastseen ts firstseen",
    start="ts firstseen",
    end="te lastseen",
    elapsed=ELAPSED,
)
PMACCT_CSV = _dialect(
    src_addr="src_ip",
    dst_addr="dst_ip",
    sampler_address="peer_src_ip",
    src_port="src_port",
    dst_port="dst_port",
    proto="protocol",
    tcp_flags="tcp_flags",
    bytes="bytes",
    packets="packets",
    src_as="src_as",
    dst_as="dst_as",
    in_if="in_iface",
    out_if="out_iface",
    rate="sampling_rate",
    time="timestamp_arrival timestamp_end timestamp_start",
    start="timestamp_start",
    end="timestamp_end",
)
# A table that someone made, with our own field names.
PLAIN_CSV = union(
    _GOFLOW2_V2,
    _dialect(
        rate="sampling_interval",
        time="time timestamp end_ms start_ms",
        start="start_ms",
        end="end_ms",
    ),
)

JSON_DIALECTS = {"goflow2": GOFLOW2, "pmacct": PMACCT, "nfdump": NFDUMP}
CSV_DIALECTS = {"nfdump": NFDUMP_CSV, "pmacct": PMACCT_CSV, "auto": PLAIN_CSV}


def evidence(dialect: Dialect) -> tuple[str, ...]:
    """Names that show a record to be a flow. Many other events have `bytes` or a `time` too."""
    names = (name for field in ("time", *KINDS) for name in dialect[field])
    common = ("bytes", "time", "timestamp", "ts", "first", "last", "received", "in", "out")
    return tuple(name for name in dict.fromkeys(names) if name not in common)
