"""Sampled flows as one structured array, and the addresses in it."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address

import numpy as np
import zstandard

from consumers.core.prefixes import Prefix
from sketches.extension import GOLDEN, Array, Reader, Writer, from_planes, to_planes

_ROW_1 = np.dtype(  # Version 1 of stored rows.
    [
        *((f"{end}_{half}", "<u8") for end in ("dst", "src", "router") for half in ("high", "low")),
        ("time_ms", "<i8"),
        ("duration_ms", "<f4"),
        ("bytes", "<f4"),
        ("packets", "<f4"),  # 0 if the collector does not count them.
        ("scale", "<f4"),  # How many flows the row stands for. In an open sample, its priority.
        ("src_as", "<u4"),
        ("in_if", "<u4"),
        ("src_port", "<u2"),
        ("dst_port", "<u2"),
        ("proto", "u1"),
        ("flags", "u1"),
        ("shape", "u1"),
        ("seen", "u1"),  # The packets that the router itself sampled, up to 255.
    ]
)
ROW = np.dtype(
    [
        *_ROW_1.descr,
        ("size", "<u2"),  # The mean IP length of its packets, or 0 if they are not counted.
        ("idle_ms", "<u2"),  # From its last packet to `time_ms`: NetFlow's inactive timeout.
        ("has_offset", "u1"),  # A later fragment that is known by its offset, not by ports of 0.
    ]
)
NO_ROWS = np.empty(0, ROW)
# A flow's weight is its bytes and this much for each packet, so that one sample serves floods of
# both kinds. It is the ratio of the default floors.
PACKET_BYTES = 312
IPV4_BITS = 96  # The length of the prefix into which IPv4 is mapped.
_RAW = np.dtype((np.void, ROW.itemsize))
_FEW = 24
VERSION = 2  # Of every stored form that holds rows.


def take(rows: Array, which: Array) -> Array:
    """numpy copies structured rows field by field, which is ten times slower than this."""
    taken: Array = rows.view(_RAW)[which].view(ROW)
    return taken


def join(parts: list[Array]) -> Array:
    return np.concatenate([NO_ROWS.view(_RAW), *(part.view(_RAW) for part in parts)]).view(ROW)


def among(values: Array, few: Sequence[int] | Array) -> Array:
    """`np.isin`, without the 40 microseconds that it takes to choose a method."""
    if len(few) > _FEW:
        return np.isin(values, few)
    return np.asarray(np.equal.outer(few, values).any(axis=0))


def weights(rows: Array) -> Array:
    """Of each flow itself, before `scale`."""
    found: Array = rows["bytes"] + rows["packets"].astype(np.float64) * PACKET_BYTES
    return found


def scramble(words: Array) -> Array:
    words = (words ^ words >> np.uint64(31)) * np.uint64(GOLDEN)
    words = (words ^ words >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return words ^ words >> np.uint64(32)


def address_keys(rows: Array, end: str, ipv4: int = 32, ipv6: int = 128) -> Array:
    """A number for each row's address at one end, or for its prefix of these lengths."""
    high, low = rows[f"{end}_high"], rows[f"{end}_low"]
    if (ipv4, ipv6) != (32, 128):
        high_mask, low_mask = _masks(ipv6)
        is_ipv4 = (high == 0) & (low >> np.uint64(32) == 0xFFFF)
        low = low & np.where(is_ipv4, _masks(IPV4_BITS + ipv4)[1], low_mask)
        high = high & high_mask
    keys: Array = scramble(high) + low
    return keys


def write_rows(out: Writer, rows: Array) -> None:
    # Byte by byte across the rows, most of which are then runs of one value.
    out.blob(zstandard.compress(to_planes(rows).tobytes(), 1) if len(rows) else b"")


def read_rows(source: Reader) -> Array:
    if not (packed := source.blob()):
        return NO_ROWS
    planes = np.frombuffer(zstandard.decompress(packed), np.uint8)
    layout = _ROW_1 if source.version == 1 else ROW
    source.require(len(planes) % layout.itemsize == 0, "its rows are cut short")
    if layout is ROW:
        return from_planes(planes, ROW)
    added = np.zeros(len(planes) // layout.itemsize * (ROW.itemsize - layout.itemsize), np.uint8)
    rows = from_planes(np.concatenate((planes, added)), ROW)
    sizes = rows["bytes"] / np.maximum(rows["packets"], 1) * (rows["packets"] > 0)
    rows["size"] = np.minimum(sizes + 0.001, 2**16 - 1)
    return rows


def address(high: int, low: int) -> IPv4Address | IPv6Address:
    whole = IPv6Address(int(high) << 64 | int(low))
    return whole.ipv4_mapped or whole


def host_of(row: np.void) -> Prefix:
    """Its destination."""
    return Prefix(int(row["dst_high"]) << 64 | int(row["dst_low"]), 128)


def within(prefix: Prefix, rows: Array, end: str = "dst") -> Array:
    """Which rows have their address at one end in the prefix."""
    (high, low), (high_mask, low_mask) = prefix.words, _masks(prefix.bits)
    found: Array = rows[f"{end}_low"] & low_mask == np.uint64(low)
    found &= rows[f"{end}_high"] & high_mask == np.uint64(high)
    return found


def _masks(bits: int) -> tuple[np.uint64, np.uint64]:
    high, low = divmod(2**128 - (1 << 128 - bits), 2**64)
    return np.uint64(high), np.uint64(low)
