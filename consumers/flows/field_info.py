"""What each field of a flow holds, as filters, samples and the explorer's page need to know."""

import re
from contextlib import suppress

from consumers.events.filters.parser import TCP_FLAGS, flag_bits
from consumers.events.format import FieldInfo, Role
from consumers.flows.inventory.context import FlowContext

# What the fields that samples store by default take at most, before compression.
_SAMPLE_BYTES = {
    **dict.fromkeys(("src_addr", "dst_addr", "sampler_address"), 16),
    **dict.fromkeys(("src_port", "dst_port", "tcp_flags", "packet_size", "ip_length"), 2),
    **dict.fromkeys(("proto", "fragment", "flow_direction"), 1),
    **dict.fromkeys(("src_as", "dst_as", "in_if", "out_if", "duration_ms", "sampling_rate"), 4),
}
_NAME_BYTES = 2  # A name from the config repeats, so it compresses well.
_PROTOCOLS = ("tcp", "udp", "icmp", "ipv6-icmp", "gre", "esp", "ah", "sctp", "ospfigp")
_DIRECTIONS = ("inbound", "outbound", "internal", "transit")
_PATHS = "sampler_address", "router", "in_if", "out_if", "flow_direction", "next_hop"
_PARTIES = "src_", "dst_", "proto", "direction"
_AS_NUMBER = re.compile(r"[aA][sS]([0-9]{1,10})")


def describe(field: str, context: FlowContext) -> FieldInfo:
    return _typed(field, context)._replace(role=_role(field))


def _role(field: str) -> Role:
    if field.startswith(_PATHS):
        return "path"
    if field.endswith(("duration_ms", "sampling_rate")):
        return "none"
    return "party" if field.startswith(_PARTIES) else "trait"


def _typed(field: str, context: FlowContext) -> FieldInfo:
    is_bounded = not field.endswith("_country")  # A collector may send its own text there.
    if field in context.fields:
        lists = {
            "network": context.networks,
            "direction": _DIRECTIONS,
            "external": ("true", "false"),
        }
        return FieldInfo("text", lists.get(field.rpartition("_")[2], ()), _NAME_BYTES, is_bounded)
    # A router's address identifies no person.
    info = FieldInfo("number", (), _SAMPLE_BYTES.get(field), is_bounded, field != "sampler_address")
    if field == "proto":
        return info._replace(type="protocol", values=_PROTOCOLS)
    if field == "tcp_flags":
        return info._replace(type="flags", values=TCP_FLAGS)
    return info._replace(type="address") if "_addr" in field else info


def number_named(field: str, word: str) -> int | None:
    if field.endswith("_as") and (number := _AS_NUMBER.fullmatch(word)):
        return int(number[1])
    if field == "tcp_flags":
        with suppress(ValueError):
            return flag_bits(word)
    return None
