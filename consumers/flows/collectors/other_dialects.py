"""What producers other than goflow2, pmacct and nfdump call the flow fields."""

from consumers.flows.collectors.dialects import Dialect, dialect_of, union


def _inside(outer: str, dialect: Dialect) -> Dialect:
    return {part: tuple(f"{outer}.{name}" for name in names) for part, names in dialect.items()}


# The counters with "ip" include headers, as routers' do. `ts` is the connection's start.
ZEEK = dialect_of(
    src_addr="id.orig_h id_orig_h",
    dst_addr="id.resp_h id_resp_h",
    src_port="id.orig_p id_orig_p",
    dst_port="id.resp_p id_resp_p",
    proto="ip_proto proto",
    bytes="orig_ip_bytes orig_bytes",
    packets="orig_pkts",
    reverse_bytes="resp_ip_bytes resp_bytes",
    reverse_packets="resp_pkts",
    time="ts",
    elapsed="duration",
    only="orig_ip_bytes conn_state orig_pkts orig_bytes resp_ip_bytes",
)

# Alerts repeat their flow's counters, so the event's type decides what counts.
SURICATA = dialect_of(
    src_addr="src_ip",
    dst_addr="dest_ip",
    src_port="src_port",
    dst_port="dest_port",
    proto="proto",
    hex_flags="tcp.tcp_flags_ts tcp.tcp_flags",
    reverse_hex_flags="tcp.tcp_flags_tc",
    bytes="flow.bytes_toserver netflow.bytes",
    packets="flow.pkts_toserver netflow.pkts",
    reverse_bytes="flow.bytes_toclient",
    reverse_packets="flow.pkts_toclient",
    time="timestamp flow.end netflow.end",
    start="flow.start netflow.start",
    end="flow.end netflow.end",
    only="event_type",
)

ECS = union(
    dialect_of(
        src_addr="source.ip",
        dst_addr="destination.ip",
        sampler_address="observer.ip",
        src_port="source.port",
        dst_port="destination.port",
        proto="network.iana_number network.transport",
        bytes="source.bytes network.bytes",
        packets="source.packets network.packets",
        reverse_bytes="destination.bytes",
        reverse_packets="destination.packets",
        src_as="source.as.number",
        dst_as="destination.as.number",
        src_country="source.geo.country_iso_code",
        dst_country="destination.geo.country_iso_code",
        time="@timestamp event.end event.created",
        start="event.start",
        end="event.end",
        duration_ns="event.duration",
        only="source.ip destination.ip netflow.source_ipv4_address netflow.source_ipv6_address",
    ),
    _inside(
        "netflow",
        dialect_of(
            src_addr="source_ipv4_address source_ipv6_address",
            dst_addr="destination_ipv4_address destination_ipv6_address",
            tcp_flags="tcp_control_bits",
            reverse_tcp_flags="reverse_tcp_control_bits",
            src_as="bgp_source_as_number",
            dst_as="bgp_destination_as_number",
            in_if="ingress_interface",
            out_if="egress_interface",
            rate="sampling_interval sampler_random_interval exporter.sampling_interval",
            flow_direction="flow_direction",
            fragment_offset="fragment_offset",
            start="flow_start_milliseconds flow_start_seconds",
            end="flow_end_milliseconds flow_end_seconds",
            uptime_start="flow_start_sys_up_time",
            uptime_end="flow_end_sys_up_time",
        ),
    ),
)

_TELEGRAF = union(
    _inside(
        "fields",
        dialect_of(
            src_addr="src",
            dst_addr="dst",
            sampler_address="agent_ip",
            src_port="src_port",
            dst_port="dst_port",
            proto="protocol",
            tcp_flags="tcp_flags",
            src_as="bgp_src_as",
            dst_as="bgp_dst_as",
            in_if="in_snmp",
            out_if="out_snmp",
            rate="sampling_interval flow_sampler_interval",
            flow_direction="direction",
            fragment_offset="fragment_offset",
        ),
    ),
    dialect_of(sampler_address="tags.source", time="timestamp"),
)
TELEGRAF = union(
    _TELEGRAF,
    _inside(
        "fields",
        dialect_of(
            bytes="in_bytes in_total_bytes initiator_bytes out_bytes",
            packets="in_packets in_total_packets initiator_packets out_packets",
            reverse_bytes="rev_in_bytes rev_in_total_bytes responder_bytes",
            reverse_packets="rev_in_packets rev_in_total_packets responder_packets",
            reverse_tcp_flags="rev_tcp_flags",
            start="flow_start_ms flow_start",
            end="flow_end_ms flow_end",
            duration_ms="flow_duration_ms",
            uptime_start="first_switched",
            uptime_end="last_switched",
            only="src dst",
        ),
    ),
)
# In sFlow, `in_bytes` and `in_total_packets` are an interface's counters, not a flow's.
TELEGRAF_SFLOW = union(
    _TELEGRAF,
    _inside(
        "fields",
        dialect_of(bytes="l2_bytes ipv4_total_len ipv6_total_len", only="sampling_interval"),
    ),
)

KTRANSLATE = dialect_of(
    src_addr="src_addr",
    dst_addr="dst_addr",
    sampler_address="SamplerAddress custom_str.SamplerAddress",
    src_port="l4_src_port",
    dst_port="l4_dst_port",
    proto="protocol",
    tcp_flags="tcp_flags",
    bytes="in_bytes",
    packets="in_pkts",
    egress_bytes="out_bytes",
    egress_packets="out_pkts",
    src_as="src_as",
    dst_as="dst_as",
    in_if="input_port",
    out_if="output_port",
    src_country="src_geo",
    dst_country="dst_geo",
    rate="sample_rate",
    time="timestamp",
)

AWS = dialect_of(
    src_addr="srcaddr pkt_srcaddr pkt-srcaddr",
    dst_addr="dstaddr pkt_dstaddr pkt-dstaddr",
    src_port="srcport",
    dst_port="dstport",
    proto="protocol",
    tcp_flags="tcp_flags tcp-flags",
    bytes="bytes",
    packets="packets",
    flow_direction="flow_direction flow-direction",
    time="end start",
    start="start",
    end="end",
    only="bytes packets srcaddr pkt_srcaddr",  # Not the rows that say NODATA or SKIPDATA.
)

AKVORADO = dialect_of(
    src_addr="SrcAddr",
    dst_addr="DstAddr",
    sampler_address="ExporterAddress",
    src_port="SrcPort",
    dst_port="DstPort",
    proto="Proto",
    tcp_flags="TCPFlags",
    bytes="Bytes",
    packets="Packets",
    src_as="SrcAS",
    dst_as="DstAS",
    in_if="InIf",
    out_if="OutIf",
    src_country="SrcCountry",
    dst_country="DstCountry",
    flow_direction="FlowDirection",
    fragment_offset="IPFragmentOffset",
    rate="SamplingRate",
    time="TimeReceived",
)
