"""What each field of a flow holds, as filters, samples and the explorer's page need to know."""

import re
from contextlib import suppress
from difflib import get_close_matches

from consumers.events.filters.parser import TCP_FLAGS, flag_bits
from consumers.events.format import FieldInfo, Role
from consumers.flows.collectors import bgp, dialects
from consumers.flows.inventory.context import FlowContext

# What the fields that samples store by default take at most, before compression.
_SAMPLE_BYTES = {
    **dict.fromkeys(("src_addr", "dst_addr", "sampler_address"), 16),
    **dict.fromkeys(("src_port", "dst_port", "tcp_flags", "packet_size", "ip_length"), 2),
    **dict.fromkeys(("proto", "fragment", "flow_direction"), 1),
    **dict.fromkeys(("src_as", "dst_as", "in_if", "out_if", "duration_ms", "sampling_rate"), 4),
    "next_hop_as": 4,
}
# Left out of a sample that is too large with them, so that its config stays valid.
_SPARE = "next_hop_as", "in_if_role", "out_if_role", "in_if_provider", "out_if_provider"
# Of goflow2's other fields, those that hold bits.
_OTHER_FLAGS = "ip_tos", "forwarding_status"
_NAME_BYTES = 2  # A name from the config repeats, so it compresses well.
_PROTOCOLS = ("tcp", "udp", "icmp", "ipv6-icmp", "gre", "esp", "ah", "sctp", "ospfigp")
_DIRECTIONS = ("inbound", "outbound", "internal", "transit")
_PATHS = "sampler_address", "router", "in_if", "out_if", "flow_direction", "next_hop", "as_path"
_PARTIES = "src_", "dst_", "proto", "direction"
_AS_NUMBER = re.compile(r"[aA][sS]([0-9]{1,10})")


def describe(field: str, context: FlowContext) -> FieldInfo:
    return _typed(field, context)._replace(role=_role(field), is_spare=field in _SPARE)


def _role(field: str) -> Role:
    if field.startswith(_PATHS):
        return "path"
    if field.endswith(("duration_ms", "sampling_rate")):
        return "none"
    return "party" if field.startswith(_PARTIES) else "trait"


def _typed(field: str, context: FlowContext) -> FieldInfo:
    if field in bgp.EXAMPLES:
        return FieldInfo("text", is_bounded=False, member=bgp.EXAMPLES[field])
    is_bounded = not field.endswith("_country")  # A collector may send its own text there.
    if field in context.fields:
        lists = {
            "network": context.networks,
            "direction": _DIRECTIONS,
            "external": ("true", "false"),
        }
        # A description says no more of a flow's way than its interface's name does.
        sample_bytes = None if field.endswith("_description") else _NAME_BYTES
        return FieldInfo("text", lists.get(field.rpartition("_")[2], ()), sample_bytes, is_bounded)
    # A router's address identifies no person.
    info = FieldInfo("number", (), _SAMPLE_BYTES.get(field), is_bounded, field != "sampler_address")
    if field == "proto":
        return info._replace(type="protocol", values=_PROTOCOLS)
    if field == "tcp_flags":
        return info._replace(type="flags", values=TCP_FLAGS)
    return info._replace(type="address") if "_addr" in field else info


def check_flags(field: str) -> None:
    """For a collector's own field. Most could hold bits, for all that is known of them."""
    meant = "bgp_communities" if field == "comms" else field.lower()
    if alike := get_close_matches(meant, bgp.EXAMPLES, 1, 0.75):
        raise ValueError(f'"has" cannot search "{field}". Did you mean "{alike[0]}"?')
    if field in dialects.PROTOBUF_OTHERS and field not in _OTHER_FLAGS:
        raise ValueError(f'"{field}" holds no flags; use "=" or "in"')


def number_named(field: str, word: str) -> int | None:
    if field in bgp.EXAMPLES:
        return bgp.member(field, word)
    if field.endswith("_as") and (number := _AS_NUMBER.fullmatch(word)):
        return int(number[1])
    if field == "tcp_flags":
        with suppress(ValueError):
            return flag_bits(word)
    return None
