"""The narrowest filter that covers a flood, as a conjunction that FlowSpec can express."""

from typing import NamedTuple

import numpy as np

from consumers.core.prefixes import Prefix
from consumers.events.filters.parser import TCP_FLAGS
from consumers.flows.attacks import shapes
from consumers.flows.attacks.rows import address, among
from consumers.flows.attacks.services import FIRST_CLIENT_PORT, PADDED
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic
from sketches.extension import Array

_MOST_VALUES = 6  # Each takes room in a router's filter table.
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 47: "gre", 50: "esp", 58: "ipv6-icmp"}
# Not every collector says that its sizes are of frames, which may have a VLAN tag or no checksum.
_FRAME_BYTES, _CHECKSUM_BYTES = 22, 4


class Fingerprint(NamedTuple):
    """It is stored as an array, so new terms go at the end."""

    protos: tuple[int, ...] = ()
    src_ports: tuple[int, ...] = ()
    dst_ports: tuple[int, ...] = ()
    flags_set: int = 0
    flags_clear: int = 0
    least_size: int = 0
    most_size: int = 0  # 0 for no limit.
    flags: tuple[int, ...] = ()  # Whole values, where there are few.
    least_src_port: int = 0
    least_dst_port: int = 0
    spared_src_ports: tuple[int, ...] = ()
    spared_dst_ports: tuple[int, ...] = ()
    has_offset: bool = False
    source: tuple[int, int] | None = None  # The two words of the one address that sends it.

    def matches(self, rows: Array) -> Array:
        flags, sizes = rows["flags"], rows["size"]
        found: Array = (flags & self.flags_set == self.flags_set) & (flags & self.flags_clear == 0)
        for field, values in self._lists():
            found &= among(rows[field], values)
        for field, least, spared in self._port_ranges():
            found &= (rows[field] >= max(least, 1)) & ~among(rows[field], spared)
        if self.least_size or self.most_size:
            found &= (sizes >= max(self.least_size, 1)) & (sizes <= (self.most_size or np.inf))
        if self.source:
            found &= (rows["src_high"] == self.source[0]) & (rows["src_low"] == self.source[1])
        return found & (rows["shape"] == shapes.FRAGMENT) if self.has_offset else found

    def coverage(self, flood: Traffic) -> float:
        return flood.share(self.matches(flood.rows))

    def text(self, victim: Prefix) -> str:
        terms = [f"dst_addr {'=' if victim.is_host else 'in'} {victim}"]
        terms += [f"src_addr = {address(*self.source)}"] if self.source else []
        terms += [_among(field, values) for field, values in self._lists()]
        for field, least, spared in self._port_ranges():
            terms += [f"{field} >= {least}"] if least else []
            terms += [f"not {_among(field, spared)}"] if spared else []
        terms += [f"tcp_flags has {name}" for name in _flag_names(self.flags_set)]
        terms += [f"not tcp_flags has {name}" for name in _flag_names(self.flags_clear)]
        terms += ["fragment_offset > 0"] if self.has_offset else []
        terms += [f"ip_length >= {self.least_size}"] if self.least_size else []
        terms += [f"ip_length <= {self.most_size}"] if self.most_size else []
        return " and ".join(terms)

    def _lists(self) -> list[tuple[str, tuple[int, ...]]]:
        lists = {"proto": self.protos, "src_port": self.src_ports, "dst_port": self.dst_ports}
        return [pair for pair in (*lists.items(), ("flags", self.flags)) if pair[1]]

    def _port_ranges(self) -> list[tuple[str, int, tuple[int, ...]]]:
        src = "src_port", self.least_src_port, self.spared_src_ports
        dst = "dst_port", self.least_dst_port, self.spared_dst_ports
        return [each for each in (src, dst) if any(each[1:])]


def narrowest(flood: Traffic, kind: int, stray: float, exported: set[str]) -> Fingerprint:
    """Every term that costs no coverage. `stray` is the share of `flood` that is ordinary."""
    cost = Limits.term_cost / 2 + stray
    found = Fingerprint(_values(flood, "proto", cost) if "proto" in exported else ())
    if kind == shapes.FRAGMENT:
        by_offset = flood.share(flood["has_offset"] > 0) > 0.5
        ports = () if by_offset or found.protos != (shapes.UDP_PROTO,) else (0,)
        found = found._replace(has_offset=by_offset, src_ports=ports, dst_ports=ports)
    elif kind <= shapes.REFLECTED and "dst_port" in exported:
        ends = [_values(flood, field, cost) for field in ("src_port", "dst_port")]
        least = [
            0
            if ports or flood.share(flood[field] < FIRST_CLIENT_PORT) > cost
            else FIRST_CLIENT_PORT
            for ports, field in zip(ends, ("src_port", "dst_port"), strict=True)
        ]
        found = found._replace(
            src_ports=ends[0], dst_ports=ends[1], least_src_port=least[0], least_dst_port=least[1]
        )
    if kind <= shapes.ACK and "flags" in exported:
        found = _with_flags(found, flood, cost)
    sources, shares = flood.shares(flood.sources)
    if shares[0] >= 1 - cost:
        row = flood.rows[int((flood.sources == sources[0]).argmax())]
        found = found._replace(source=(int(row["src_high"]), int(row["src_low"])))
    least_size, most_size = _size_range(flood, cost)
    return found._replace(least_size=least_size, most_size=most_size)


def _values(flood: Traffic, field: str, cost: float) -> tuple[int, ...]:
    """The few values that nearly all of a flood has, if there are such."""
    values, shares = flood.shares(flood[field])
    count = int(np.searchsorted(shares.cumsum(), 1 - cost)) + 1
    is_few = count <= min(_MOST_VALUES, max(len(flood) // _MOST_VALUES, 1))
    return tuple(sorted(values[:count].tolist())) if is_few else ()


def _with_flags(found: Fingerprint, flood: Traffic, cost: float) -> Fingerprint:
    if values := _values(flood, "flags", cost):
        return found._replace(flags=values)
    shares = {1 << bit: flood.share(flood["flags"] >> bit & 1 > 0) for bit in range(8)}
    always = sum(bit for bit, share in shares.items() if share >= 1 - cost)
    return found._replace(
        flags_set=always, flags_clear=sum(bit for bit, share in shares.items() if not share)
    )


def _size_range(flood: Traffic, cost: float) -> tuple[int, int]:
    """A mean of many packets says little of each, so only exact sizes count."""
    is_single = flood["seen"] <= 1
    # Where sizes vary, a mean that is a whole number is chance.
    does_vary = flood.where(~is_single).share(flood.is_averaged[~is_single]) > 0.5
    exact = flood.where(is_single if does_vary else ~flood.is_averaged)
    if not flood["size"].all() or np.maximum(exact["seen"], 1).sum() < Limits.least_samples / 2:
        return 0, 0
    least, most = (exact.quantile(exact["size"], share) for share in (cost / 4, 1 - cost / 4))
    margin = (most - least) * (cost + Limits.unseen_repeats / len(exact))  # For what is unseen.
    least, most = least - margin - _FRAME_BYTES, most + margin + _CHECKSUM_BYTES
    return int(least) if least > PADDED else 0, int(np.ceil(most))


def _among(field: str, values: tuple[int, ...]) -> str:
    names = {"proto": _PROTOCOLS, "flags": {v: "|".join(_flag_names(v)) for v in values}}.get(
        field, {}
    )
    words, field = [names.get(v) or str(v) for v in values], field.replace("flags", "tcp_flags")
    return f"{field} in ({', '.join(words)})" if words[1:] else f"{field} = {words[0]}"


def _flag_names(bits: int) -> list[str]:
    return [name for bit, name in enumerate(TCP_FLAGS) if bits >> bit & 1]
