"""Generated flows as goflow2 writes them with -format=bin."""

import numpy as np

from consumers.demo.traffic import IPV6, GeneratedFlows
from sketches.extension import Array

_CHUNK = 50_000
_IPV6_PREFIX = np.frombuffer(bytes.fromhex("20010db8") + bytes(8), np.uint8)
Piece = tuple[Array, Array]  # Bytes for each flow, and which of them are written.


def encode(flows: GeneratedFlows) -> list[bytes]:
    """Length-prefixed records with the same values as `flows.to_json()`."""
    records: list[bytes] = []
    for first in range(0, len(flows), _CHUNK):
        pieces = _fields(flows, np.arange(first, min(first + _CHUNK, len(flows))))
        sizes = sum(kept.sum(axis=1) for _, kept in pieces)
        pieces.insert(0, _varint(np.asarray(sizes)))
        table, kept = (np.hstack(part) for part in zip(*pieces, strict=True))
        data, ends = table[kept].tobytes(), kept.sum(axis=1).cumsum().tolist()
        records += [data[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    return records


def _fields(flows: GeneratedFlows, rows: Array) -> list[Piece]:
    src, dst, port, size = flows.src[rows], flows.dst[rows], flows.dst_port[rows], flows.size[rows]
    end_ns, ones = flows.time_ms[rows] * 1_000_000, np.ones(len(rows), np.int64)
    values = {
        1: 4 * ones,
        4: rows,
        6: src,
        7: dst,
        9: size,
        10: size // 1200 + 1,
        11: 0xC0000201 + src % 2,
        12: 0 * ones,
        18: 1 + src % 3,
        19: 12 * ones,
        20: np.where(port == 53, 17, 6),
        21: 32768 + (src + size) % 28000,
        22: port,
        26: np.where(port == 53, 0, 24),
        27: 0x020000000001 * ones,
        28: 0x020000000002 * ones,
        30: np.where(src < IPV6, 0x0800, 0x86DD),
        110: end_ns,
        111: end_ns - 500_000_000,
        112: end_ns,
    }
    pieces = []
    for number, value in values.items():
        if number in (6, 7, 11, 12):
            pieces += [_varint((number << 3 | 2) * ones), *_address(value)]
        else:  # A zero is left out, with its tag.
            field = _varint((number << 3) * ones), _varint(value)
            pieces += [(table, kept & (value != 0)[:, None]) for table, kept in field]
    return pieces


def _varint(values: Array) -> Piece:
    rest = values[:, None] >> np.arange(0, max(int(values.max()).bit_length(), 1), 7)
    kept = rest > 0
    kept[:, 0] = True
    return (rest & 127 | (rest > 127) << 7).astype(np.uint8), kept


def _address(numbers: Array) -> list[Piece]:
    is_ipv6 = numbers >= IPV6
    host = (numbers % IPV6).astype(">u4").view(np.uint8).reshape(-1, 4)
    return [
        _varint(np.where(is_ipv6, 16, 4)),
        (np.tile(_IPV6_PREFIX, (len(numbers), 1)), np.repeat(is_ipv6[:, None], 12, axis=1)),
        (host, np.ones(host.shape, bool)),
    ]
