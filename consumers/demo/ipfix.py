"""Generated flows as a router exports them: IPFIX messages (RFC 7011), one for each datagram."""

import struct
from collections.abc import Iterator

import numpy as np

from consumers.demo.traffic import IPV6, GeneratedFlows
from sketches.extension import Array

_DATAGRAM_BYTES = 1400
_HEADER, _SET_HEADER = struct.Struct(">HHIII"), struct.Struct(">HH")
_VERSION, _DOMAIN, _TEMPLATE_SET = 10, 1, 2
_DURATION_MS = 500
_DOCUMENTATION_PREFIX = 0x2001_0DB8

# Each field's name here, IANA's number for it, and its layout.
_Template = list[tuple[str, int, str]]
_SHARED: _Template = [
    ("start_ms", 152, ">u8"),
    ("end_ms", 153, ">u8"),
    ("bytes", 1, ">u8"),
    ("packets", 2, ">u8"),
    ("src_port", 7, ">u2"),
    ("dst_port", 11, ">u2"),
    ("proto", 4, "u1"),
    ("tcp_flags", 6, "u1"),
    ("in_if", 10, ">u4"),
    ("out_if", 14, ">u4"),
    ("src_as", 16, ">u4"),
]
_FOR_IPV4, _FOR_IPV6 = 256, 257
_TEMPLATES: dict[int, _Template] = {
    _FOR_IPV4: [("src", 8, ">u4"), ("dst", 12, ">u4"), *_SHARED],
    _FOR_IPV6: [("src", 27, "(4,)>u4"), ("dst", 28, "(4,)>u4"), *_SHARED],
}


def datagrams(flows: GeneratedFlows, sequence: int = 0) -> Iterator[bytes]:
    """The flows, with the same values as in `GeneratedFlows.to_json`, IPv4 first.

    Every datagram repeats its template, because collectors decode in parallel and drop data that
    overtakes it. `sequence` is the number of flows exported before these.
    """
    is_ipv6 = flows.src >= IPV6
    if (is_ipv6 != (flows.dst >= IPV6)).any():
        raise ValueError("a flow's two addresses must be of one family")
    for number, chosen in ((_FOR_IPV4, ~is_ipv6), (_FOR_IPV6, is_ipv6)):
        template, records = _template_set(number), _records(flows, chosen, number)
        room = _DATAGRAM_BYTES - _HEADER.size - len(template) - _SET_HEADER.size
        for first in range(0, len(records), step := room // records.itemsize):
            part = records[first : first + step]
            body, export_s = template + _set(number, part.tobytes()), part["end_ms"].max() // 1000
            size = _HEADER.size + len(body)
            yield _HEADER.pack(_VERSION, size, export_s, sequence % 2**32, _DOMAIN) + body
            sequence += len(part)


def _records(flows: GeneratedFlows, chosen: Array, number: int) -> Array:
    src, dst, size = flows.src[chosen], flows.dst[chosen], flows.size[chosen]
    records = np.zeros(len(src), [(name, layout) for name, _, layout in _TEMPLATES[number]])
    for name, addresses in (("src", src), ("dst", dst)):
        if number == _FOR_IPV4:
            records[name] = addresses
        else:
            records[name][:, 0], records[name][:, 3] = _DOCUMENTATION_PREFIX, addresses - IPV6
    records["end_ms"] = flows.time_ms[chosen]
    records["start_ms"] = flows.time_ms[chosen] - _DURATION_MS
    records["bytes"], records["dst_port"], records["out_if"] = size, flows.dst_port[chosen], 12
    for name, column in flows.details().items():
        records[name] = column[chosen]
    return records


def _template_set(number: int) -> bytes:
    template = _TEMPLATES[number]
    pairs = [(element, np.dtype(layout).itemsize) for _, element, layout in template]
    return _set(_TEMPLATE_SET, np.array([(number, len(template)), *pairs], ">u2").tobytes())


def _set(number: int, body: bytes) -> bytes:
    return _SET_HEADER.pack(number, _SET_HEADER.size + len(body)) + body
