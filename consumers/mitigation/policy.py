"""Which rules an attack calls for, and where they may apply. No text of an alert is in a route."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from ipaddress import collapse_addresses, ip_address, ip_network
from typing import Any, NamedTuple

from consumers.core.config.mitigation import MitigationConfig
from consumers.core.errors import ConfigError, UserError, printable
from consumers.core.rate_units import parse_rate
from consumers.mitigation import flowspec
from consumers.mitigation.alerts import Attack, ReceivedVector
from consumers.mitigation.flowspec import Prefix
from consumers.mitigation.rules import Ban, Route, Rule

_BITS_PER_PACKET = 2500  # Ranks floods of packets among those of bytes: 400 kpps is as 1 Gbps.
_BAN_ABOVE = 0.5  # The share of an attack that must be separable before its victim is cut off.


class Wanted(NamedTuple):
    rule: Rule
    load: float  # What it stops.
    filter: str = ""  # That it was made from. Empty for an attack's blackhole or ban.
    may_start: bool = True  # If not, it only goes on.


@dataclass
class Response:
    rules: list[Wanted] = field(default_factory=list)
    # Each with the detector's reasons, whose figures change while the refusal stays the same.
    refusals: dict[str, str] = field(default_factory=dict)

    def refuse(self, text: str, reasons: Iterable[str] = ()) -> None:
        self.refusals[text] = printable(" ".join(reasons), 600)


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
            response.refuse("nothing is done: it is no address or prefix")
            return response
        if not (targets := self._targets([victim], response)):
            return response
        if not attack.sure and config.inseparable == "skip":
            response.refuse("nothing is done: ordinary use could look the same")
            return response
        if config.method == "flowspec":
            for vector in attack.vectors:
                self._filter(vector, attack.sure, victim, targets, response)
        if config.method == "blackhole" or config.notify_script:
            self._ban_if_sure(attack, victim, targets, response)
        return response

    def by_hand(self, where: str, action: str | None) -> tuple[Response, list[Prefix]]:
        """The rules for a person's filter, and the addresses that they cover. Raises UserError."""
        response = Response()
        try:
            lists = flowspec.destinations(where)
            if not lists:
                raise flowspec.Inexpressible("its filter must name a dst_addr")
            victims = _collapse(lists[0])
            for others in lists[1:]:
                victims = _within(victims, _collapse(others))
            if not victims:
                raise flowspec.Inexpressible("no packet has such a dst_addr")
            targets = self._targets(victims, response)
            for version in sorted({target.version for target in targets}):
                own = [target for target in targets if target.version == version]
                self._by_hand(where, action, own, response)
        except flowspec.Inexpressible as error:
            raise UserError(f"nothing is done: {printable(error, 400)}") from None
        if not response.rules:
            raise UserError(f"{printable(where, 200)}: {list(response.refusals)[-1]}")
        return response, targets

    def _by_hand(
        self, where: str, action: str | None, targets: list[Prefix], response: Response
    ) -> None:
        config, match = self._config, flowspec.translate(where, targets[0].version)
        takes_all = match.rules == [[]]
        if takes_all and not config.ban_prefixes and any(t.num_addresses > 1 for t in targets):
            raise UserError("a whole prefix is not banned without ban_prefixes = true")
        if takes_all and action != "rate-limit":
            response.refuse(
                "this takes those addresses off the network: all their traffic is dropped"
            )
        if config.method == "flowspec":
            limited = action == "rate-limit" if action else match.tests_flags
            rules: list[Rule] = [r for t in targets for r in self._flow_routes(t, match, limited)]
        elif takes_all and action != "rate-limit":
            details = f"added by hand: {printable(where, 1000)}\n"
            rules = [rule for target in targets for rule in self._bans(target, False, 0, details)]
        else:
            raise UserError(
                f'method = "{config.method}" drops all of an address\'s traffic, so the filter '
                "may test only dst_addr, and there is no rate limit"
            )
        response.rules += [Wanted(rule, 0, where) for rule in rules]

    def _targets(self, victims: list[Prefix], response: Response) -> list[Prefix]:
        ours = _within(victims, self._networks)
        targets = _without(ours, self._protected)
        if not ours:
            response.refuse("nothing is done: it is outside [[networks]]")
        elif not targets:
            response.refuse("nothing is done: it is protected")
        else:
            if ours != victims:
                response.refuse("its addresses outside [[networks]] are left out")
            if targets != ours:
                response.refuse("its protected addresses are left out")
        return targets

    def _filter(
        self,
        vector: ReceivedVector,
        sure: bool,
        victim: Prefix,
        targets: list[Prefix],
        response: Response,
    ) -> None:
        # Several vectors can have one name.
        no_rule = f"no rule for {printable(vector.name, 60)} ({printable(vector.filter, 300)})"
        is_safe = sure and vector.separable
        if not is_safe and self._config.inseparable == "skip":
            response.refuse(f"{no_rule}: it is not known to spare ordinary traffic", vector.harms)
            return
        try:
            match = flowspec.translate(vector.filter, victim.version)
        except flowspec.Inexpressible as error:
            response.refuse(f"{no_rule}: {printable(error)}")
            return
        # A flow record ORs its packets' flags, but a router tests each packet, and ordinary
        # connections send bare SYNs and ACKs too. To discard those would cut the victim off.
        limited = match.tests_flags if is_safe else self._config.inseparable != "discard"
        for destinations in match.destinations:
            targets = _within(targets, _collapse(destinations))
        if not targets:
            response.refuse(f"{no_rule}: its filter is for other addresses")
        for target in targets:
            load = _load([vector]) * _share(target, victim)
            routes = self._flow_routes(target, match, limited)
            response.rules += [Wanted(route, load, vector.filter) for route in routes]

    def _flow_routes(self, target: Prefix, match: flowspec.Match, limited: bool) -> list[Route]:
        action, routes = f"rate-limit {self._limit_bytes}" if limited else "discard", []
        for words in match.rules:
            terms = " ".join(f"{term};" for term in (f"destination {target}", *words))
            routes.append(Route(f"flow route {{ match {{ {terms} }}", f"then {{ {action}; }} }}"))
        return routes

    def _ban_if_sure(
        self, attack: Attack, victim: Prefix, targets: list[Prefix], response: Response
    ) -> None:
        """These take the victim off the network, whatever the filters are."""
        config, vectors = self._config, attack.vectors
        if victim.num_addresses > 1 and not config.ban_prefixes:
            response.refuse("a whole prefix is not banned without ban_prefixes = true")
            return
        separable = [vector for vector in vectors if vector.separable and attack.sure]
        if config.inseparable == "discard":
            may_start = may_go_on = True
        elif _load(vectors):
            may_start = may_go_on = _load(separable) > _BAN_ABOVE * _load(vectors)
        else:  # A pause between pulses has no rates, and so is no reason to start or to stop.
            may_start, may_go_on = separable == vectors, bool(separable)
        if not may_go_on:
            harms = (harm for vector in vectors for harm in vector.harms)
            response.refuse("it is not banned: much of it could be ordinary traffic", harms)
            return
        pps = round(sum(vector.pps for vector in vectors))
        lines = [attack.summary, *(f"{v.name}: {v.filter}" for v in vectors)]
        details = "".join(f"{printable(line, 1000)}\n" for line in lines[:30])
        for target in targets:
            load = _load(vectors) * _share(target, victim)
            rules = self._bans(target, attack.direction == "outgoing", pps, details)
            response.rules += [Wanted(rule, load, may_start=may_start) for rule in rules]

    def _bans(self, target: Prefix, outgoing: bool, pps: int, details: str) -> list[Rule]:
        config, rules = self._config, list[Rule]()
        if config.method == "blackhole":
            hop = ip_address(config.next_hop if target.version == 4 else config.next_hop_ipv6)
            tags = f" community [{' '.join(config.communities)}]" if config.communities else ""
            rules.append(Route(f"route {target}", f"next-hop {hop}{tags}"))
        if config.notify_script:
            address = str(target.network_address if target.num_addresses == 1 else target)
            rules.append(Ban(address, outgoing, pps, details))
        return rules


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
