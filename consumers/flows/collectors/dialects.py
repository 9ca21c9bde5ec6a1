"""What each collector calls the flow fields. Names are in order of preference."""

from collections.abc import Mapping
from functools import reduce

from consumers.formats.schema import COUNT, FLAGS, IP, PORT, PROTO
from consumers.formats.tables import ELAPSED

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


def dialect_of(**names: str) -> Dialect:
    """Its keys are fields, and the parts from which other fields are worked out."""
    return {field: tuple(spellings.split()) for field, spellings in names.items()}


def union(*dialects: Dialect) -> Dialect:
    def both(a: Dialect, b: Dialect) -> Dialect:
        return {key: tuple(dict.fromkeys(a.get(key, ()) + b.get(key, ()))) for key in {**a, **b}}

    return reduce(both, dialects)


_GOFLOW2_V2 = dialect_of(
    **{field: field for field in KINDS},
    rate="sampling_rate",
    flow_direction="flow_direction",
    fragment_offset="fragment_offset",
    ip_flags="ip_flags",
    next_hop_as="next_hop_as",
    export="type",
    time="time_received_ns time_received time_flow_end_ns time_flow_end time_flow_start_ns",
    start="time_flow_start_ns time_flow_start",
    end="time_flow_end_ns time_flow_end",
)
GOFLOW2 = union(
    _GOFLOW2_V2,
    dialect_of(
        export="Type",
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
        next_hop_as="NextHopAS NextHopAs",
        as_path="AsPath",
        bgp_communities="BgpCommunities",
        in_if="InIf",
        out_if="OutIf",
        rate="SamplingRate",
        flow_direction="FlowDirection",
        fragment_offset="FragmentOffset",
        src_country="src_country SrcCountry",
        dst_country="dst_country DstCountry",
        time="TimeReceived TimeFlowEnd TimeFlowStart",
        start="TimeFlowStartMs TimeFlowStart",
        end="TimeFlowEndMs TimeFlowEnd",
    ),
)

PROTOBUF = {**_GOFLOW2_V2, "ip_flags": ("time_flow_start",)}
PROTOBUF_ADDRESSES = ("src_addr", "dst_addr", "sampler_address", "next_hop", "bgp_next_hop")
PROTOBUF_EVIDENCE = (*PROTOBUF["time"], *PROTOBUF_ADDRESSES[:3])
PROTOBUF_LISTS = {"mpls_ttl": 80, "mpls_label": 81, "bgp_communities": 101, "as_path": 102}
# Those that keep goflow2's names.
PROTOBUF_OTHERS = PROTOBUF_LISTS | {
    "type": 1,
    "sequence_num": 4,
    "next_hop": 12,
    "next_hop_as": 13,
    "src_net": 16,
    "dst_net": 17,
    "ip_tos": 23,
    "forwarding_status": 24,
    "ip_ttl": 25,
    "src_mac": 27,
    "dst_mac": 28,
    "vlan_id": 29,
    "etype": 30,
    "icmp_type": 31,
    "icmp_code": 32,
    "src_vlan": 33,
    "dst_vlan": 34,
    "fragment_id": 35,
    "ipv6_flow_label": 37,
    "observation_domain_id": 70,
    "observation_point_id": 71,
    "bgp_next_hop": 100,
    "ipv6_routing_header_seg_left": 106,
}
PROTOBUF_NUMBERS = PROTOBUF_OTHERS | {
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

PMACCT = dialect_of(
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
    next_hop_as="peer_as_dst next_hop_as",
    bgp_communities="comms",
    in_if="iface_in",
    out_if="iface_out",
    rate="sampling_rate",
    time="timestamp_arrival timestamp_end stamp_updated timestamp_start stamp_inserted "
    "timestamp_max timestamp_export",
    start="timestamp_start timestamp_min",
    end="timestamp_end timestamp_max",
    arrival="timestamp_arrival",
    bin_start="stamp_inserted",
    bin_end="stamp_updated",
    flow_direction="sampling_direction",
    src_country="country_ip_src",
    dst_country="country_ip_dst",
)

# nfdump's receive time is when the file was collected or converted, so it comes last.
NFDUMP = dialect_of(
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
    reverse_bytes="out_bytes",
    reverse_packets="out_packets",
    flow_direction="direction",
    src_country="src_geo",
    dst_country="dst_geo",
)
NFDUMP_CSV = dialect_of(
    src_addr="sa srcaddr",
    dst_addr="da dstaddr",
    sampler_address="ra routerip",
    src_port="sp srcport",
    dst_port="dp dstport",
    proto="pr proto",
    tcp_flags="flg flags",
    bytes="ibyt inbytes bytes",
    packets="ipkt inpackets packets",
    reverse_bytes="obyt outbytes",
    reverse_packets="opkt outpackets",
    flow_direction="dir",
    src_as="sas srcas",
    dst_as="das dstas",
    in_if="in input",
    out_if="out output",
    time="te lastseen ts firstseen tr received",
    start="ts firstseen",
    end="te lastseen",
    elapsed=ELAPSED,
)
PMACCT_CSV = dialect_of(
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
    next_hop_as="peer_dst_as next_hop_as",
    bgp_communities="comms bgp_comms",
    in_if="in_iface",
    out_if="out_iface",
    rate="sampling_rate",
    time="timestamp_arrival timestamp_end timestamp_start",
    start="timestamp_start",
    end="timestamp_end",
    arrival="timestamp_arrival",
    flow_direction="sampling_direction",
)
# A table that someone made, with our own field names.
PLAIN_CSV = union(
    _GOFLOW2_V2,
    dialect_of(
        rate="sampling_interval",
        time="time timestamp end_ms start_ms",
        start="start_ms",
        end="end_ms",
        duration_ms="duration_ms",
    ),
)

JSON_DIALECTS = {"goflow2": GOFLOW2, "pmacct": PMACCT, "nfdump": NFDUMP}
CSV_DIALECTS = {"nfdump": NFDUMP_CSV, "pmacct": PMACCT_CSV, "auto": PLAIN_CSV}


def evidence(dialect: Dialect) -> tuple[str, ...]:
    """Names that show a record to be a flow. Many other events have `bytes` or a `time` too."""
    names = (name for field in ("time", *KINDS) for name in dialect[field])
    common = ("bytes", "time", "timestamp", "ts", "first", "last", "received", "tr", "in", "out")
    return tuple(name for name in dict.fromkeys(names) if name not in common)
