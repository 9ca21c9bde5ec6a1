"""Writes MaxMind DB files, after https://maxmind.github.io/MaxMind-DB/."""

import numpy as np

_ALIASES = ((0xFFFF << 32, 96), (0x2002 << 112, 16))  # They lead to the IPv4 tree, as in MaxMind's.
_EMPTY = -1


def write_mmdb(path, networks, record_size=28, ip_version=6):
    """`networks` has pairs of an ipaddress network and its record. They may nest."""
    width = 128 if ip_version == 6 else 32
    tree, data, offsets = [_EMPTY, _EMPTY], bytearray(), {}

    def slot(first, bits, node=0, done=0):
        """The place in `tree` for a prefix. It holds a node, _EMPTY, or -2 - a record's offset."""
        for shift in range(width - 1 - done, width - bits, -1):
            at = 2 * node + (first >> shift & 1)
            if tree[at] < 0:
                tree.extend((tree[at], tree[at]))
                tree[at] = len(tree) // 2 - 1
            node = tree[at]
        return 2 * node + (first >> width - bits & 1)

    ipv4_root = slot(0, 97) // 2 if ip_version == 6 else 0
    for network, record in sorted(networks, key=lambda pair: pair[0].prefixlen):
        if (key := repr(record)) not in offsets:
            offsets[key] = len(data)
            data += _encode(record)
        start = (ipv4_root, width - 32) if network.version == 4 else (0, 0)
        at = slot(int(network.network_address), start[1] + network.prefixlen, *start)
        tree[at] = -2 - offsets[key]
    for alias in _ALIASES if ip_version == 6 else ():
        tree[slot(*alias)] = ipv4_root
    count, links = len(tree) // 2, np.array(tree)
    records = np.select([links >= 0, links == _EMPTY], [links, count], count + 14 - links)
    raw = records.astype(">u4").view(np.uint8).reshape(count, 8).copy()
    if record_size == 28:
        raw[:, 4] |= raw[:, 0] << 4
    kept = {24: [1, 2, 3, 5, 6, 7], 28: range(1, 8), 32: range(8)}[record_size]
    about = {
        "node_count": count,
        "record_size": _unsigned(5, record_size),
        "ip_version": _unsigned(5, ip_version),
        "database_type": "Test",
        "languages": b"\x00\x04",
        "binary_format_major_version": _unsigned(5, 2),
        "binary_format_minor_version": _unsigned(5, 0),
        "build_epoch": b"\x01\x02\x01",
        "description": {},
    }
    parts = raw[:, kept].tobytes(), bytes(16), data, b"\xab\xcd\xefMaxMind.com", _encode(about)
    path.write_bytes(b"".join(parts))
    return path


def _encode(value):
    if isinstance(value, dict):
        return _head(7, len(value)) + b"".join(_encode(k) + _encode(v) for k, v in value.items())
    if isinstance(value, str):
        return _head(2, len(value.encode())) + value.encode()
    return _unsigned(6, value) if isinstance(value, int) else value


def _unsigned(kind, number):
    size = (number.bit_length() + 7) // 8
    return _head(kind, size) + number.to_bytes(size, "big")


def _head(kind, size):
    return bytes([kind << 5 | size] if size < 29 else [kind << 5 | 29, size - 29])
