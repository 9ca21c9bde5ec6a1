"""What filters would do to a victim: to each service of its past, and to what every host needs."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from consumers.flows.attacks import services as facts
from consumers.flows.attacks.fingerprint import Fingerprint
from consumers.flows.attacks.past import Past
from consumers.flows.attacks.rows import ROW, join, weights
from consumers.flows.attacks.services import FIRST_CLIENT_PORT, FROM, TO, ServicePorts, sums_by
from consumers.flows.attacks.shapes import ACK_BIT, PSH_BIT, SYN_BIT, TCP_PROTO, UDP_PROTO
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic
from consumers.formats.protocols import NAMES
from sketches.extension import Array

_CLIENT_PORTS = range(32_768, 61_000, 1777)
_COMMON_PORTS = (22, 25, 80, 443)
_ICMP_ERRORS = (56, 96, 576, 1260)  # As routers and hosts quote a packet, and as IPv6 does.
_MOST_SERVICES, _MOST_SPARED = 48, 6
_FEW_PACKETS = 8  # A flow with more samples is too large to be like those with one.


class Need(NamedTuple):
    """Packets that the victim must keep getting."""

    harm: str  # What is said if it does not.
    service: int
    rows: Array


class Collateral:
    def __init__(
        self, past: Past, beside: Traffic, flooded_ports: Sequence[int], is_ipv4: bool
    ) -> None:
        """`beside` is ordinary traffic of the present. `flooded_ports` may be served too."""
        self._past, self._extra = past, 0 if is_ipv4 else facts.IPV6_EXTRA
        self.is_known = past.is_known and len(past.rows) >= Limits.known_past_rows
        rates = past.rows["scale"].astype(float) / (past.seconds or 1)
        self._ordinary = Traffic(
            join([past.rows, beside.rows]), np.append(rates, beside.per_second)
        )
        self._keys = self._services(self._ordinary)
        self._ordinary = _by_single_packets(self._ordinary, self._keys)
        self._assumed = () if self.is_known else (*_COMMON_PORTS, *flooded_ports)
        self._excused = np.zeros(len(self._ordinary), bool)
        self._implied = list(self._implied_needs())
        self._implied_rows = join([need.rows for need in self._implied])
        self._implied_starts = np.cumsum([0, *(len(need.rows) for need in self._implied[:-1])])

    def excuse(self, found: Fingerprint, is_unmistakable: bool) -> None:
        """A probe before the flood is no collateral: it has the same fingerprint, and was brief.

        It may have been long, if no real traffic looks like that.
        """
        past, matched = self._past, self._matched(found)
        own = matched[: len(past.rows)]
        amounts = weights(past.rows) * own
        mean = float(amounts @ past.rows["scale"]) / (past.seconds or 1)
        is_brief = past.usual(amounts)[0] * Limits.unlike_times < mean
        if is_brief and own.sum() >= Limits.known_past_rows:
            self._excused[: len(own)] |= own
        if is_unmistakable:
            self._excused |= matched

    def narrowed(self, found: Fingerprint, flood: Traffic) -> Fingerprint:
        """With the ports of harmed services left out, where that costs little of the flood."""
        for need in self._harmed([found]):
            end = "src" if need.service & FROM else "dst"
            spared = tuple(sorted({*getattr(found, f"spared_{end}_ports"), need.service & 0xFFFF}))
            without = found._replace(**{f"spared_{end}_ports": spared})  # type: ignore[arg-type]
            cost = found.coverage(flood) - without.coverage(flood)
            if need.service and len(spared) <= _MOST_SPARED and cost <= Limits.term_cost:
                found = without
        return found

    def dropped(self, filters: Sequence[Fingerprint]) -> tuple[float, float]:
        """The ordinary bps that they match, and their share."""
        hit = np.any([self._matched(each) for each in filters], axis=0) & ~self._excused
        bps = self._ordinary.where(hit).bps
        return bps, bps / (self._ordinary.bps or 1)

    def harms(self, filters: Sequence[Fingerprint]) -> list[str]:
        """What they would do together, in sentences."""
        found = list(dict.fromkeys(need.harm for need in self._harmed(filters)))
        share = self.dropped(filters)[1]
        if share > Limits.total_harm and not found:
            return [f"It would drop {share:.0%} of the victim's ordinary bytes"]
        return found

    def _harmed(self, filters: Sequence[Fingerprint]) -> Iterator[Need]:
        hit = np.any([each.matches(self._implied_rows) for each in filters], axis=0)
        yield from compress(self._implied, np.logical_or.reduceat(hit, self._implied_starts))
        hit = np.any([self._matched(each) for each in filters], axis=0) & ~self._excused
        for key in np.unique(self._keys[hit]).tolist():
            own = self._keys == key
            share = self._ordinary.where(own).share(hit[own])
            if share > Limits.service_harm:
                harm = f"It would drop {share:.0%} of the victim's {_name(key)}"
                yield Need(harm, key % (1 << 18), self._ordinary.rows)

    def _matched(self, found: Fingerprint) -> Array:
        """A record of many packets may hide ones with fewer flags, and of other sizes."""
        ordinary, matched = self._ordinary, found.matches(self._ordinary.rows)
        if found.least_size:
            loose = found._replace(
                least_size=found.least_size // 2,
                most_size=2 * found.most_size,
                flags=(),
                flags_clear=0,
            )
            matched |= ordinary.is_averaged & loose.matches(ordinary.rows)
        return matched

    def _services(self, ordinary: Traffic) -> Array:
        """Each row's protocol and service. Any well-known port is one, however little it has."""
        src, dst = (ordinary[end].astype(np.int64) for end in ("src_port", "dst_port"))
        known = np.where(
            dst < FIRST_CLIENT_PORT, TO | dst, (src < FIRST_CLIENT_PORT) * (FROM | src)
        )
        shared = ServicePorts.of(ordinary).services(ordinary.rows)
        return ordinary["proto"].astype(np.int64) << 18 | np.where(shared, shared, known)

    def _implied_needs(self) -> Iterator[Need]:
        """What a sample can miss, though a host cannot do without it."""
        yield self._need(
            "It would block DNS answers", FROM | facts.DNS, UDP_PROTO, range(60, 512, 12)
        )
        for service in FROM | facts.NTP, TO | facts.NTP:
            need = self._need("It would block NTP", service, UDP_PROTO, [facts.NTP_PACKET])
            need.rows["src_port"] = facts.NTP
            yield need
        yield self._need("It would block ICMP errors", 0, 58 if self._extra else 1, _ICMP_ERRORS)
        tcp = self._ordinary.where(self._keys >> 18 == TCP_PROTO)
        keys = self._keys[self._keys >> 18 == TCP_PROTO]
        used = (tcp.shares(keys)[0][:_MOST_SERVICES] % (1 << 18)).tolist()
        usual = FROM | 80, FROM | 443, FROM | facts.BGP, TO | facts.BGP
        for service in dict.fromkeys((*used, *usual, *(TO | port for port in self._assumed))):
            name, opening = (
                _name(TCP_PROTO << 18 | service),
                SYN_BIT | ACK_BIT * bool(service & FROM),
            )
            harm = f"It would block new connections of {name}"
            yield self._need(harm, service, TCP_PROTO, facts.STACK_SYNS[1:], [opening])
            harm = f"It would stall the connections of {name}"
            yield self._need(harm, service, TCP_PROTO, [40, facts.TIMESTAMPED_ACK], [ACK_BIT])
            if service & 0xFFFF == facts.BGP:
                yield self._need(harm, service, TCP_PROTO, [59, 71], [ACK_BIT | PSH_BIT])

    def _need(
        self, harm: str, service: int, proto: int, sizes: Sequence[int], flags: Sequence[int] = (0,)
    ) -> Need:
        cases = _cases(tuple(sizes), tuple(flags))
        rows = np.zeros(len(cases), ROW)
        rows["proto"], rows["size"], rows["flags"] = proto, cases[:, 1] + self._extra, cases[:, 2]
        if proto in (TCP_PROTO, UDP_PROTO):
            rows["src_port"] = rows["dst_port"] = cases[:, 0]
        if service:
            rows["src_port" if service & FROM else "dst_port"] = service & 0xFFFF
        return Need(harm, service, rows)


@cache
def _cases(sizes: tuple[int, ...], flags: tuple[int, ...]) -> Array:
    return np.array(list(product(_CLIENT_PORTS, sizes, flags)))


def _by_single_packets(traffic: Traffic, keys: Array) -> Traffic:
    """A record of a few packets hides their sizes and flags.

    Where a service has enough records of one packet, those stand for such records too.
    """
    is_single = traffic["seen"] <= 1
    is_hidden = ~is_single & (traffic["seen"] <= _FEW_PACKETS)
    is_hidden &= sums_by(keys, is_single) >= Limits.least_samples
    singles, hidden = (sums_by(keys, traffic.packets * mask) for mask in (is_single, is_hidden))
    factors = np.where(is_single, 1 + hidden / np.where(singles, singles, 1), ~is_hidden)
    return Traffic(traffic.rows, traffic.per_second * factors)


def _name(key: int) -> str:
    proto, port = NAMES.get(key >> 18, str(key >> 18)), key & 0xFFFF
    if key >> 18 not in (TCP_PROTO, UDP_PROTO):
        return proto
    if not port:
        return f"{proto} fragments" if key & TO else f"{proto} between other ports"
    return f"{proto} {'from' if key & FROM else 'to'} port {port}"
