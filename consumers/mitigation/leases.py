"""Which rules are due now. It has no I/O, and is told the time.

`now_ms` is of a clock that never steps, and `date_ms` is the time of day.
"""

import logging
import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from msgspec.structs import replace

from consumers.core.config.mitigation import MitigationConfig
from consumers.core.errors import UserError, printable
from consumers.core.units import MINUTE, Duration, counted
from consumers.core.wording import roughly
from consumers.mitigation import flowspec
from consumers.mitigation.alerts import AlertUpdate, Attack
from consumers.mitigation.decisions import Decisions, Lift, Order, Unended
from consumers.mitigation.policy import Policy, Response, Wanted
from consumers.mitigation.rules import Route, Rule

log = logging.getLogger(__name__)

USUAL_AGE_MS = 10 * MINUTE  # Five for a collector's flush, and five for a router's flow timeout.
_REMEMBERED = 1000  # Incidents that have no rule, and rules that were lifted.
_INCUMBENCY = 2  # A rule gives its place only to one this much larger, so that none flaps.
_NO_NEWS = "it expired, for lack of news of the attack"
_END_UNKNOWN = "the flows have stopped, so the attack's end is unknown"


@dataclass
class Lease:
    rule: Rule
    load: float
    filter: str
    why: str
    until_ms: int
    until_date_ms: int
    start_by_ms: float = math.inf  # After this it can go on, but not come into force.
    ending: str = _NO_NEWS  # Why it will have gone, at `until_ms`.
    held: bool = False  # Its attack no longer calls for it.
    end_unknown: bool = False
    order: Order | None = None  # If it was added by hand.


@dataclass
class _Incident:
    last: Attack
    cause: Attack  # The alert that its leases were last renewed for.
    leases: dict[str, Lease] = field(default_factory=dict)
    refusals: Collection[str] = ()
    end_unknown: bool = False


class Leases:
    """Every rule has an end, which only news of its attack, or a person, puts off."""

    def __init__(
        self, config: MitigationConfig, policy: Policy, max_age_ms: int | None = USUAL_AGE_MS
    ) -> None:
        """With no `max_age_ms`, the alerts' times are not compared with the clock."""
        self._config, self._policy, self._max_age_ms = config, policy, max_age_ms
        self._incidents: dict[tuple[str, str], _Incident] = {}
        self._by_hand: dict[str, Lease] = {}
        self._lifts: list[Lift] = []
        self._in_force: set[str] = set()
        self.left_out: list[Lease] = []  # By max_rules, at the last call of `due`.

    def take(self, report: AlertUpdate, now_ms: int, date_ms: int) -> None:
        for attack in report.attacks:
            known = self._incidents.get(attack.incident)
            if not known or (
                attack != known.last and (report.live or not attack.is_before(known.last))
            ):
                self._update(attack, now_ms, date_ms)
        if report.complete:
            for name in self._incidents.keys() - {attack.incident for attack in report.attacks}:
                incident = self._incidents[name]
                if not incident.end_unknown:
                    self._release(incident, now_ms, "the service no longer lists the attack")
                incident.last = Attack("firing", incident.last.key)  # Any listing of it is news.
        idle = [name for name, incident in self._incidents.items() if not incident.leases]
        for name in idle[:-_REMEMBERED]:
            del self._incidents[name]

    def due(self, now_ms: int, refused: Collection[str] = ()) -> list[Lease]:
        """The rules whose keys are in `refused` drop nothing, and so use up none of max_rules."""
        self._expire(now_ms)

        def rank(lease: Lease) -> tuple[bool, bool, float, bool]:
            is_new = lease.rule.key not in self._in_force
            load = lease.load * (1 if is_new else _INCUMBENCY)
            return not lease.order, lease.held, -load, is_new

        wanted: dict[str, Lease] = {}
        for lease in sorted(self._all(), key=rank):
            if lease.rule.key in self._in_force or (now_ms <= lease.start_by_ms and not lease.held):
                wanted.setdefault(lease.rule.key, lease)
        cap, due, left_out = self._config.max_rules, [], []
        for is_route in (True, False):
            some = [own for own in wanted.values() if isinstance(own.rule, Route) == is_route]
            counting = [lease for lease in some if lease.rule.key not in refused]
            due += counting[:cap] + [lease for lease in some if lease.rule.key in refused]
            left_out += counting[cap:]
        if len(left_out) > len(self.left_out):
            log.warning("max_rules = %d leaves out %s", cap, counted(len(left_out), "rule"))
        self.left_out, self._in_force = left_out, {lease.rule.key for lease in due}
        return due

    def plan(
        self, where: str, action: str | None, for_ms: int | None
    ) -> tuple[Response, list[flowspec.Prefix], int]:
        """What `add` would put in force, for which addresses and how long. Raises UserError."""
        config = self._config
        if for_ms is not None and for_ms <= 0:
            raise UserError(
                f"a route must last for some time, up to expire, which is {config.expire}"
            )
        if for_ms is not None and for_ms > config.expire:
            raise UserError(
                f"a route can last up to [mitigation] expire, which is {config.expire}, "
                f"and not {Duration(for_ms)}. To extend one, add it again"
            )
        response, targets = self._policy.by_hand(where, action)
        rules = {wanted.rule.key: wanted.rule for wanted in response.rules}
        if (count := _places(rules | {k: own.rule for k, own in self._by_hand.items()})) > (
            cap := config.max_rules
        ):
            raise UserError(f"that would make {count} rules by hand, and max_rules is {cap}")
        if _places(rules | {k: own.rule for k, own in self._current().items()}) > cap:
            response.refuse(f"max_rules = {cap} is reached, so an automatic rule gives way")
        return response, targets, for_ms or config.expire

    def add(self, order: Order, now_ms: int, date_ms: int) -> None:
        """Raises UserError if the config allows none of its rules."""
        response, _ = self._policy.by_hand(order.where, order.action)
        if not (rules := [own for own in response.rules if own.rule.key in order.keys]):
            raise UserError("the config has changed what its routes would be")
        left_ms = min(order.until_ms - date_ms, self._config.expire)
        for wanted in rules:
            lease = _lease(wanted, order.reason or order.where, left_ms, now_ms, date_ms)
            lease.order, lease.ending = order, "its time is up"
            self._by_hand[wanted.rule.key] = lease

    def lift(self, key: str) -> None:
        self._by_hand.pop(key, None)
        for name, incident in self._incidents.items():
            if lease := incident.leases.pop(key, None):
                since, spared = incident.cause.since, list(incident.leases)
                if since or incident.last.state == "firing":
                    self._lifts.append(Lift(name, since, key, lease.filter, spared))
        del self._lifts[:-_REMEMBERED]

    def decisions(self) -> Decisions:
        orders: dict[int, Order] = {}
        for key, lease in self._by_hand.items():
            if order := lease.order:
                own = replace(order, until_ms=lease.until_date_ms, keys=[])
                orders.setdefault(id(order), own).keys.append(key)
        unended = []
        for incident in self._incidents.values():
            if kept := {
                key: lease.until_date_ms
                for key, lease in incident.leases.items()
                if lease.end_unknown and key in self._in_force
            }:
                unended.append(Unended(incident.cause, min(kept.values()), list(kept)))
        return Decisions(list(orders.values()), list(self._lifts), unended)

    def restore(
        self, decisions: Decisions, in_force: Iterable[str], now_ms: int, date_ms: int
    ) -> None:
        """`in_force` has the keys of the last process's rules, which old news lets go on."""
        self._lifts, self._in_force = list(decisions.lifts), set(in_force)
        for order in decisions.orders:
            try:
                self.add(order, now_ms, date_ms)
            except UserError as error:
                log.warning("%s is not put back: %s", printable(order.where, 300), error)
        for attack, until_ms, keys in ((u.attack, u.until_ms, u.keys) for u in decisions.unended):
            incident = self._incidents[attack.incident] = _Incident(attack, attack)
            left_ms = min(until_ms - date_ms, self._config.expire)
            for wanted in self._policy.respond(attack).rules:
                if wanted.rule.key in keys and left_ms > 0:
                    lease = _lease(wanted, attack.summary, left_ms, now_ms, date_ms)
                    incident.leases[wanted.rule.key] = lease
            self._keep(incident)

    def _all(self) -> Iterator[Lease]:
        yield from self._by_hand.values()
        for incident in self._incidents.values():
            yield from incident.leases.values()

    def _current(self) -> dict[str, Lease]:
        return {lease.rule.key: lease for lease in self._all() if lease.rule.key in self._in_force}

    def _expire(self, now_ms: int) -> None:
        self._by_hand = {key: own for key, own in self._by_hand.items() if own.until_ms > now_ms}
        for incident in self._incidents.values():
            over = [lease for lease in incident.leases.values() if lease.until_ms <= now_ms]
            if any(not lease.held for lease in over):
                why = _END_UNKNOWN if incident.end_unknown else "there is no news of the attack"
                _tell(incident.last, f"its rules have expired: {why}")
            for lease in over:
                del incident.leases[lease.rule.key]

    def _update(self, attack: Attack, now_ms: int, date_ms: int) -> None:
        incident = self._incidents.setdefault(attack.incident, _Incident(attack, attack))
        incident.last = attack
        has_rules = any(not lease.held for lease in incident.leases.values())
        if attack.end_unknown and (has_rules or attack.state == "resolved"):
            self._keep(incident)  # That nothing is seen is no news, so it renews nothing.
            return
        incident.end_unknown = False
        if attack.state == "firing":
            self._release(incident, now_ms, "the attack no longer calls for it")
            self._renew(incident, attack, now_ms, date_ms)
            if attack.end_unknown:
                self._keep(incident)
            return
        self._release(incident, now_ms, "the attack has ended")
        incident.refusals = ()
        # With no `since`, only its end tells one incident from the next.
        self._lifts = [own for own in self._lifts if own.since or own.incident != attack.incident]

    def _renew(self, incident: _Incident, attack: Attack, now_ms: int, date_ms: int) -> None:
        response, incident.cause = self._policy.respond(attack), attack
        left_ms, start_by_ms = int(self._config.expire), math.inf
        if self._max_age_ms is not None and attack.last_flow_ms is not None:
            # A service that is stuck, or reads a backlog, tells of attacks that are long over.
            age_ms = max(0, date_ms - attack.last_flow_ms)
            start_by_ms = now_ms + self._max_age_ms - age_ms
            left_ms -= age_ms if attack.end_unknown else max(0, age_ms - self._max_age_ms)
            if start_by_ms < now_ms or left_ms <= 0:
                limit = f"max_age is {Duration(self._max_age_ms)}"
                age = f"Its last flows were {roughly(age_ms)} ago, and {limit}"
                response.refuse("nothing is started: the alert is too old", [age])
        for wanted in response.rules:
            key, before = wanted.rule.key, incident.leases.get(wanted.rule.key)
            if self._is_lifted(attack, wanted):
                response.refuse(f"{wanted.rule} stays off: a rule for its traffic was lifted")
            elif left_ms > 0 and (start_by_ms >= now_ms or key in self._in_force):
                lease = _lease(wanted, attack.summary, left_ms, now_ms, date_ms)
                lease.start_by_ms = start_by_ms if wanted.may_start else -math.inf
                # A pause between pulses costs it no place.
                lease.load = max(lease.load, before.load if before else 0)
                incident.leases[key] = lease
        for refusal, reasons in response.refusals.items():
            if refusal not in incident.refusals:
                _tell(attack, f"{refusal}. {reasons}" if reasons else refusal)
        incident.refusals = response.refusals

    def _is_lifted(self, attack: Attack, wanted: Wanted) -> bool:
        key = wanted.rule.key
        return any(
            key == lift.key or (key not in lift.spared and _overlap(lift.filter, wanted.filter))
            for lift in self._lifts
            if (lift.incident, lift.since) == (attack.incident, attack.since)
        )

    def _keep(self, incident: _Incident) -> None:
        kept = [lease for lease in incident.leases.values() if not lease.held]
        if kept and not incident.end_unknown:
            _tell(incident.last, f"{_END_UNKNOWN}. Its rules stay until they expire")
        incident.end_unknown = True
        for lease in kept:
            lease.end_unknown, lease.ending = True, f"it expired, and {_END_UNKNOWN}"

    def _release(self, incident: _Incident, now_ms: int, why: str) -> None:
        for lease in incident.leases.values():
            if not lease.held:
                cut_ms = max(0, lease.until_ms - now_ms - self._config.hold)
                lease.until_ms -= cut_ms
                lease.until_date_ms -= cut_ms
                lease.held, lease.end_unknown, lease.ending = True, False, why


def _lease(wanted: Wanted, why: str, left_ms: int, now_ms: int, date_ms: int) -> Lease:
    return Lease(wanted.rule, wanted.load, wanted.filter, why, now_ms + left_ms, date_ms + left_ms)


def _places(rules: dict[str, Rule]) -> int:
    """How much of max_rules they need. Routes and bans are counted apart."""
    routes = sum(isinstance(rule, Route) for rule in rules.values())
    return max(routes, len(rules) - routes)


def _overlap(first: str, second: str) -> bool:
    try:
        return bool(first and second) and flowspec.overlap(first, second)
    except flowspec.Inexpressible:  # Only in a journal that was edited.
        return False


def _tell(attack: Attack, text: str) -> None:
    log.warning("%s: %s", printable(attack.key.victim, 60), text)
