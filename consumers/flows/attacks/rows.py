"""Sampled flows as one structured array, and prefixes to pick them by."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import NamedTuple, Self

import numpy as np
import zstandard

from sketches.extension import GOLDEN, IPV4_MAPPED, Array, Reader, Writer

ROW = np.dtype(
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
NO_ROWS = np.empty(0, ROW)
# A flow's weight is its bytes and this much for each packet, so that one sample serves floods of
# both kinds. It is the ratio of the default floors.
PACKET_BYTES = 312
IPV4_BITS = 96  # The length of the prefix into which IPv4 is mapped.
_RAW = np.dtype((np.void, ROW.itemsize))
_WORD = 2**64 - 1


def take(rows: Array, which: Array) -> Array:
    """numpy copies structured rows field by field, which is ten times slower than this."""
    taken: Array = rows.view(_RAW)[which].view(ROW)
    return taken


def join(parts: list[Array]) -> Array:
    return np.concatenate([NO_ROWS.view(_RAW), *(part.view(_RAW) for part in parts)]).view(ROW)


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
    planes = np.ascontiguousarray(rows.view(np.uint8).reshape(-1, ROW.itemsize).T)
    out.blob(zstandard.compress(planes.tobytes(), 1) if len(rows) else b"")


def read_rows(source: Reader) -> Array:
    if not (packed := source.blob()):
        return NO_ROWS
    planes = np.frombuffer(zstandard.decompress(packed), np.uint8)
    source.require(len(planes) % ROW.itemsize == 0, "its rows are cut short")
    return planes.reshape(ROW.itemsize, -1).T.copy().reshape(-1).view(ROW)


def address(high: int, low: int) -> IPv4Address | IPv6Address:
    whole = IPv6Address(int(high) << 64 | int(low))
    return whole.ipv4_mapped or whole


class VictimPrefix(NamedTuple):
    """Out of 128 bits, with IPv4 mapped into IPv6."""

    high: int
    low: int
    bits: int

    @classmethod
    def of(cls, network: IPv4Network | IPv6Network) -> Self:
        first = int(network.network_address)
        if network.version == 4:
            return cls(0, IPV4_MAPPED | first, IPV4_BITS + network.prefixlen)
        return cls(first >> 64, first & _WORD, network.prefixlen)

    @classmethod
    def host(cls, row: np.void) -> Self:
        return cls(int(row["dst_high"]), int(row["dst_low"]), 128)

    @property
    def is_ipv4(self) -> bool:
        return self.bits >= IPV4_BITS and self.high == 0 and self.low >> 32 == 0xFFFF

    @property
    def network(self) -> IPv4Network | IPv6Network:
        if self.is_ipv4:
            return IPv4Network((self.low & 0xFFFFFFFF, self.bits - IPV4_BITS))
        return IPv6Network((self.high << 64 | self.low, self.bits))

    def __str__(self) -> str:
        return str(self.network.network_address if self.bits == 128 else self.network)

    def widened(self, bits: int) -> "VictimPrefix":
        high_mask, low_mask = map(int, _masks(bits))
        return VictimPrefix(self.high & high_mask, self.low & low_mask, bits)

    def covers(self, other: "VictimPrefix") -> bool:
        return self.bits <= other.bits and other.widened(self.bits) == self

    def holds(self, rows: Array, end: str = "dst") -> Array:
        high_mask, low_mask = _masks(self.bits)
        found: Array = rows[f"{end}_low"] & low_mask == np.uint64(self.low)
        found &= rows[f"{end}_high"] & high_mask == np.uint64(self.high)
        return found


def _masks(bits: int) -> tuple[np.uint64, np.uint64]:
    mask = 2**128 - (1 << 128 - bits)
    return np.uint64(mask >> 64), np.uint64(mask & _WORD)
