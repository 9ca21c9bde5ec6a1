"""Which rules an attack calls for, and where they may apply. No text of an alert is in a route."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from ipaddress import collapse_addresses, ip_address, ip_network
from itertools import product
from typing import Any

from consumers.core.config.mitigation import MitigationConfig
from consumers.core.errors import ConfigError, printable
from consumers.core.rate_units import parse_rate
from consumers.mitigation import flowspec
from consumers.mitigation.alerts import Attack, ReceivedVector
from consumers.mitigation.flowspec import Prefix
from consumers.mitigation.rules import Ban, Route, Rule

_BITS_PER_PACKET = 2500  # Ranks floods of packets among those of bytes: 400 kpps is as 1 Gbps.


@dataclass
class Response:
    rules: list[tuple[Rule, float]] = field(default_factory=list)  # Each with the load it stops.
    refusals: list[str] = field(default_factory=list)


class Policy:
    def __init__(self, config: MitigationConfig, networks: Iterable[Prefix]) -> None:
        self._config, self._networks = config, _collapse(networks)
        self._protected = _collapse(map(ip_network, config.protected))
        try:
            amount, unit = parse_rate(config.rate_limit)
            self._limit_bytes = round(amount / unit.per_weight)
            if unit.weight != "bytes" or not 1 <= self._limit_bytes <= 1e12:
                raise ValueError('expected a rate of bits or bytes above 0, such as "10 Mbps"')
        except ValueError as error:
            raise ConfigError(f'[mitigation] "rate_limit": {error}') from None

    def respond(self, attack: Attack) -> Response:
        config, response = self._config, Response()
        try:
            if "%" in attack.key.victim:
                raise ValueError
            victim = ip_network(attack.key.victim)
        except ValueError:
            return Response(refusals=["nothing is done: it is no address or prefix"])
        if not (ours := _within([victim], self._networks)):
            return Response(refusals=["nothing is done: it is outside [[networks]]"])
        if not (targets := _without(ours, self._protected)):
            return Response(refusals=["nothing is done: it is protected"])
        if targets != ours:
            response.refusals.append("its protected addresses are left out")
        if config.method == "flowspec":
            for vector in attack.vectors:
                self._filter(vector, victim, targets, response)
        if config.method == "blackhole" or config.notify_script:
            self._ban(attack, victim, targets, response)
        return response

    def _filter(
        self, vector: ReceivedVector, victim: Prefix, targets: list[Prefix], response: Response
    ) -> None:
        name = printable(vector.name, 60)
        if not vector.separable and self._config.inseparable == "skip":
            response.refusals.append(f"no rule for {name}: it looks like ordinary traffic")
            return
        try:
            match = flowspec.translate(vector.filter, victim.version)
        except flowspec.Inexpressible as error:
            response.refusals.append(f"no rule for {name}: {printable(error)}")
            return
        # A flow record ORs its packets' flags, but a router tests each packet, and ordinary
        # connections send bare SYNs and ACKs too. To discard those would cut the victim off.
        limited = match.tests_flags if vector.separable else self._config.inseparable != "discard"
        action = f"rate-limit {self._limit_bytes}" if limited else "discard"
        for destinations in match.destinations:
            targets = _within(targets, _collapse(destinations))
        if not targets:
            response.refusals.append(f"no rule for {name}: its filter is for other addresses")
        for target, words in product(targets, match.rules):
            terms = " ".join(f"{term};" for term in (f"destination {target}", *words))
            route = Route(f"flow route {{ match {{ {terms} }}", f"then {{ {action}; }} }}")
            response.rules.append((route, _load([vector]) * _share(target, victim)))

    def _ban(
        self, attack: Attack, victim: Prefix, targets: list[Prefix], response: Response
    ) -> None:
        """These take the victim off the network, whatever the filters are."""
        config = self._config
        if victim.num_addresses > 1 and not config.ban_prefixes:
            response.refusals.append("a whole prefix is not banned without ban_prefixes = true")
            return
        hop = ip_address(config.next_hop if victim.version == 4 else config.next_hop_ipv6)
        tags = f" community [{' '.join(config.communities)}]" if config.communities else ""
        pps = round(sum(vector.pps for vector in attack.vectors))
        lines = [attack.summary, *(f"{v.name}: {v.filter}" for v in attack.vectors)]
        details = "".join(f"{printable(line, 1000)}\n" for line in lines[:30])
        for target in targets:
            load = _load(attack.vectors) * _share(target, victim)
            if config.method == "blackhole":
                response.rules.append((Route(f"route {target}", f"next-hop {hop}{tags}"), load))
            if config.notify_script:
                address = str(target.network_address if target.num_addresses == 1 else target)
                ban = Ban(address, attack.direction == "outgoing", pps, details)
                response.rules.append((ban, load))


def _load(vectors: Sequence[ReceivedVector]) -> float:
    return sum(max(vector.bps, vector.pps * _BITS_PER_PACKET) for vector in vectors)


def _share(part: Prefix, whole: Prefix) -> float:
    return part.num_addresses / whole.num_addresses


def _collapse(prefixes: Iterable[Any]) -> list[Prefix]:
    listed = list(prefixes)
    return [p for v in (4, 6) for p in collapse_addresses(q for q in listed if q.version == v)]


def _within(prefixes: list[Prefix], allowed: list[Prefix]) -> list[Prefix]:
    """`allowed` is collapsed. Prefixes that overlap are nested, so they share the longer one."""
    shared = []
    for prefix in prefixes:
        first = bisect_left(allowed, _start(prefix), key=_end)
        stop = bisect_right(allowed, _end(prefix), key=_start)
        shared += [p if p.prefixlen > prefix.prefixlen else prefix for p in allowed[first:stop]]
    return shared


def _start(prefix: Prefix) -> tuple[int, int]:
    return prefix.version, int(prefix.network_address)


def _end(prefix: Prefix) -> tuple[int, int]:
    return prefix.version, int(prefix.broadcast_address)


def _without(prefixes: list[Any], holes: list[Any]) -> list[Prefix]:
    for hole in holes:
        kept = []
        for prefix in prefixes:
            if prefix.version != hole.version or not prefix.overlaps(hole):
                kept.append(prefix)
            elif prefix.prefixlen < hole.prefixlen:
                kept += prefix.address_exclude(hole)
        prefixes = kept
    return prefixes
