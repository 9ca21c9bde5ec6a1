"""Draws the true packets that many hosts send to one host or prefix, or get back from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

import numpy as np

from consumers.core.prefixes import Prefix
from consumers.demo.packets.tables import ICMP, ICMPV6, START_MS, TCP, UDP, Table, zeros
from consumers.flows.attacks.rows import scramble
from sketches.extension import IPV4_MAPPED, Array

Rng = np.random.Generator
Network = IPv4Network | IPv6Network
RANDOM = ()  # As the ports of a kind of packet: any from 1024 up.
NEVER_REPEAT = 0  # As a stream's sources: each packet has a new one.
_PUBLIC = range(11 << 24, 123 << 24)  # From 11.0.0.0 to 122.255.255.255.
_SKEW = 1.5  # With this power, the busiest tenth of a pool sends about a fifth of the packets.
_STRIDE = 2_654_435_761  # A prime, so its multiples visit every address of a range once.
_IPV6_EXTRA_BYTES = 20
_SECOND_FRAGMENT = 185  # The offset after 1,480 bytes, in units of 8.


class PacketKind(NamedTuple):
    share: float  # Of the stream's packets.
    proto: int
    size: tuple[int, int]  # The least and the greatest IP length, in IPv4.
    src_ports: tuple[int, ...] = RANDOM
    dst_ports: tuple[int, ...] = RANDOM
    flags: int = 0
    fragment_offset: int = 0


def later_fragments(share: float, size: tuple[int, int]) -> PacketKind:
    """The parts of UDP datagrams after the first. They have no ports, which a table shows as 0."""
    return PacketKind(share, UDP, size, (0,), (0,), fragment_offset=_SECOND_FRAGMENT)


@dataclass(frozen=True)
class PacketStream:
    """A pool of sources, and their conversations, are the same in every call of `packets`."""

    name: str
    kinds: Sequence[PacketKind]
    sources: int  # The size of the pool, or NEVER_REPEAT.
    # How many each source has. One keeps its ports and its destination for as long as the stream
    # lasts. With 0, each packet has new ones.
    conversations: int = 0
    source_range: range = _PUBLIC  # Where IPv4 sources are, as numbers.

    @property
    def mean_size(self) -> float:
        total = sum(kind.share * sum(kind.size) / 2 for kind in self.kinds)
        return total / sum(kind.share for kind in self.kinds)

    def packets(
        self,
        rng: Rng,
        victim: Network,
        pps: float,
        span_s: tuple[float, float],
        sampling: int = 1,
        *,
        is_attack: bool = True,
        is_reply: bool = False,
    ) -> Table:
        """One in `sampling` of the packets, since drawing all of a flood would take too long.

        With `is_reply`, they go out from the victim to the sources.
        """
        count = rng.poisson(pps * (span_s[1] - span_s[0]) / sampling)
        shares = np.array([kind.share for kind in self.kinds])
        which = rng.choice(len(shares), count, p=shares / shares.sum())
        sources = self._sources(rng, count)
        conversations = self._conversations(rng, sources)
        table = zeros(count) | self._addresses(sources, victim)
        table |= _destinations(rng, count, victim, conversations)
        is_ipv6 = victim.version == 6
        for number, kind in enumerate(self.kinds):
            own = which == number
            for field, ports, shift in (
                ("src_port", kind.src_ports, 8),
                ("dst_port", kind.dst_ports, 24),
            ):
                drawn = rng.integers(2**32, size=own.sum())
                # A source keeps to one of the listed ports, as a reflector does.
                keys = sources if ports else conversations
                if keys is not None:
                    drawn = (keys[own] >> np.uint64(shift)).astype(np.int64)
                chosen = np.array(ports)[drawn % len(ports)] if ports else 1024 + drawn % 64512
                table[field][own] = chosen if kind.proto in (TCP, UDP) else 0
            table["proto"][own] = ICMPV6 if kind.proto == ICMP and is_ipv6 else kind.proto
            table["tcp_flags"][own] = kind.flags
            table["fragment_offset"][own] = kind.fragment_offset
            table["bytes"][own] = rng.integers(kind.size[0], kind.size[1] + 1, own.sum())
        table["bytes"] += _IPV6_EXTRA_BYTES * is_ipv6
        table["packets"] += 1
        table["sampling_rate"] += sampling
        table["attack_kind"] += (which + 1) * is_attack
        table["is_outgoing"] += is_reply
        table["time_ms"] = START_MS + (1000 * rng.uniform(*span_s, count)).astype(np.int64)
        return _reversed(table) if is_reply else table

    def _sources(self, rng: Rng, count: int) -> Array:
        """For each packet, a number that stands for its source."""
        drawn = rng.random(count)
        if self.sources == NEVER_REPEAT:
            first = (drawn[:1] * len(self.source_range)).astype(np.uint64)
            return (first + np.arange(count, dtype=np.uint64)) * np.uint64(_STRIDE)
        ranks = (self.sources * drawn**_SKEW).astype(np.uint64)
        return scramble(ranks + np.uint64(self.sources << 32 | 1))

    def _conversations(self, rng: Rng, sources: Array) -> Array | None:
        if not self.conversations:
            return None
        return scramble(sources + rng.integers(self.conversations, size=len(sources), dtype="u8"))

    def _addresses(self, sources: Array, victim: Network) -> Table:
        if victim.version == 6:
            high = sources >> np.uint64(4) | np.uint64(2 << 60)  # Within 2000::/4.
            return {"src_high": high, "src_low": scramble(sources)}
        first = np.uint64(IPV4_MAPPED | self.source_range.start)
        return {"src_low": first + sources % np.uint64(len(self.source_range))}


def _destinations(rng: Rng, count: int, victim: Network, conversations: Array | None) -> Table:
    prefix, words = Prefix.of(victim), {}
    for name, first, last_bit in (
        ("dst_high", prefix.words[0], 64),
        ("dst_low", prefix.words[1], 128),
    ):
        choices = 2 ** max(min(last_bit - prefix.bits, 63), 0)
        if conversations is None:
            offsets = rng.integers(choices, size=count).astype(np.uint64)
        else:
            offsets = scramble(conversations + np.uint64(last_bit)) % np.uint64(choices)
        words[name] = np.uint64(first) + offsets
    return words


def _reversed(table: Table) -> Table:
    swaps = {"src": "dst", "dst": "src"}
    return {swaps.get(name[:3], name[:3]) + name[3:]: column for name, column in table.items()}
