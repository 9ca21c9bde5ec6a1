"""The fields of a flow: ours, which mean the same for every producer, and a collector's own."""

import math
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from typing import Any

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, printable, suggest
from consumers.flows.collectors import bgp, dialects, producers
from consumers.flows.collectors.dialects import KINDS, Dialect
from consumers.formats import protocols, values
from consumers.formats.schema import COUNT, CUSTOM, FLAGS, IP, SECONDS, TIME

LISTED = (
    *dialects.FIELDS,
    "sampling_rate",
    "stated_sampling_rate",
    "packet_size",
    "ip_length",
    "flow_direction",
    "fragment",
    "fragment_offset",
    "next_hop_as",
)
OURS = frozenset((*LISTED, "flow_end_ms"))  # By the router's own clock, or 0.
# What is read from a record to work out our fields. Each is a key of a dialect.
PARTS = {
    **KINDS,
    **dict.fromkeys(("time", "start", "end", "arrival", "bin_start", "bin_end"), TIME),
    **dict.fromkeys(("duration_ms", "duration_ns", "uptime_start", "uptime_end"), COUNT),
    **dict.fromkeys(("elapsed", "duration_s"), SECONDS),  # `elapsed` also moves the time on.
    **dict.fromkeys(("rate", "fragment_offset", "ip_flags", "ip_length", "next_hop_as"), COUNT),
    **dict.fromkeys(("reverse_bytes", "reverse_packets", "egress_bytes", "egress_packets"), COUNT),
    **dict.fromkeys(("only", "export", "flow_direction", "hex_flags", "reverse_hex_flags"), CUSTOM),
    "reverse_tcp_flags": FLAGS,
}
DIRECTIONS = ("ingress", "egress")
COUNTRIES = ("src_country", "dst_country")
# The keys of [streams.fields] that are no field, or not the name of their part.
_MAPPED = {
    "time": "time",
    "start_time": "start",
    "end_time": "end",
    "duration_s": "duration_s",
    "duration_ns": "duration_ns",
    "sampling_rate": "rate",
    "stated_sampling_rate": "rate",
    "reverse_bytes": "reverse_bytes",
    "reverse_packets": "reverse_packets",
    "reverse_tcp_flags": "reverse_tcp_flags",
}
_WORKED_OUT = {
    "flow_end_ms": '"end_time"',
    "packet_size": '"bytes" and "packets"',
    "fragment": '"fragment_offset"',
}
# Real fields of collectors, which would otherwise pass for slips.
_KNOWN = frozenset(
    (
        *dialects.PROTOBUF_OTHERS,
        *COUNTRIES,
        *("net_src", "net_dst", "src_mask", "dst_mask", "src_tos", "dst_tos", "ip_flags"),
        *("pkt_srcaddr", "pkt_dstaddr", "pkt-srcaddr", "pkt-dstaddr", "orig_bytes", "duration"),
        *("sampling_direction", "sampler_name", "sampler_id", "out_bytes", "out_packets"),
    )
)
# Collectors have many fields with names like these, such as as_path_src. Those are no slips.
_OFTEN_RESEMBLED = ("next_hop_as", *bgp.EXAMPLES)
_SPELLINGS = {
    name: field
    for producer in reversed(producers.ALL)
    for field in KINDS
    for name in producer.dialect.get(field, ())
} | {
    f"{end}{mark}{what}": f"{ours}_{field}"
    for ours, ends in (("src", ("src", "source")), ("dst", ("dst", "dest", "destination")))
    for field, whats in (("addr", ("ip", "addr", "address", "host")), ("port", ("port",)))
    for end in ends
    for what in whats
    for mark in ("_", "")
}


def check_custom(name: str, known: Sequence[str], where: str) -> None:
    """Raise ConfigError for a name that is more likely a slip than a field of the collector."""
    problem = f'no field "{printable(name)}" in {where} records.'
    if name in _KNOWN or "." in name.strip("."):  # None of ours is nested.
        return
    if meant := _SPELLINGS.get(name) or _SPELLINGS.get(name.lower()):
        raise ConfigError(f"{problem} {suggest(meant, known)}")
    if not name.strip() or len(name) > 200 or not name.isprintable():
        raise ConfigError(f"{problem} {suggest(name, known)}")
    if _is_slip(name.lower(), known, 0.8):
        remedy = "If the collector does send it, name it in [streams.fields]."
        raise ConfigError(f"{problem} {suggest(name, known)} {remedy}")


def mapping(stream: StreamConfig) -> tuple[Dialect, Dialect]:
    """The stream's [streams.fields]: names for parts, and names for the collector's own fields."""
    parts, customs = {}, {}
    for ours, given in (stream.fields or {}).items():
        theirs = (given,) if isinstance(given, str) else given
        if ours in _WORKED_OUT:
            raise ConfigError(f'[streams.fields]: "{ours}" is worked out from {_WORKED_OUT[ours]}')
        if ours in _MAPPED or ours in OURS:
            parts[_MAPPED.get(ours, ours)] = theirs
            continue
        if theirs != (ours,):
            _check_key(ours, (*LISTED, *_MAPPED))
        customs[ours] = theirs
    return parts, customs


def _check_key(name: str, known: Collection[str]) -> None:
    edge = {"start": "start_time", "end": "end_time", "duration": "duration_s"}.get(name)
    meant = edge or (None if name in _KNOWN else _SPELLINGS.get(name))
    if meant or (name not in _KNOWN and _is_slip(name, known, 0.85)):
        raise ConfigError(
            f'[streams.fields]: unknown field "{printable(name)}". {suggest(meant or name, known)} '
            "Our name goes on the left, and the producer's on the right."
        )


def _is_slip(name: str, known: Collection[str], likeness: float) -> bool:
    meant = [field for field in known if field not in _OFTEN_RESEMBLED]
    return bool(get_close_matches(name, meant, 1, likeness))


def is_number(field: str) -> bool:
    return field in OURS and KINDS.get(field) != IP


def show(field: str, value: Any) -> Any:
    if field in bgp.EXAMPLES and value is not None:
        return bgp.show(field, value)
    if field == "proto" and value is not None:
        return protocols.NAMES.get(value, str(value))
    return DIRECTIONS[value] if field == "flow_direction" and value in (0, 1) else value


def parse(field: str, value: Any) -> Any:
    try:
        parsed = _parse(field, value)
    except ValueError as error:
        raise ValueError(f"{printable(repr(value), 60)} {error}") from None
    if field == "proto" and parsed == protocols.UNKNOWN and value != "unknown":
        hint = suggest(str(value), ("tcp", "udp", "icmp", "ipv6-icmp", "gre", "esp", "sctp"))
        raise ValueError(f"{printable(repr(value), 60)} is no protocol's name. {hint}")
    return parsed


def _parse(field: str, value: Any) -> Any:
    if field in bgp.EXAMPLES:
        return bgp.parse(field, value)
    word = str(value).lower()
    if field == "flow_direction" and word in DIRECTIONS:
        return DIRECTIONS.index(word)
    if field == "fragment" and word in ("false", "true"):
        return int(word == "true")
    if field == "flow_direction" and not word.isdigit():
        raise ValueError('is not "ingress" or "egress"')
    if field in OURS:
        return values.READERS[KINDS.get(field, COUNT)](value)
    if field in COUNTRIES and isinstance(value, str) and len(value) == 2:
        return value.upper()
    if not isinstance(value, str | int | float) or (isinstance(value, float) and math.isnan(value)):
        raise ValueError("is not text, a number or a boolean")
    return values.anything(value)
