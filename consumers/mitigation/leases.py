"""Which rules are due now. It has no I/O, and is told the time."""

import logging
from dataclasses import dataclass, field

from consumers.core.config.mitigation import MitigationConfig
from consumers.core.errors import printable
from consumers.core.units import MINUTE, counted, epoch_ms
from consumers.mitigation.alerts import AlertUpdate, Attack
from consumers.mitigation.policy import Policy
from consumers.mitigation.rules import Ban, Route, Rule

log = logging.getLogger(__name__)

_USUAL_DELAY_MS = 5 * MINUTE  # Of an alert's time behind the clock: exporters', and clocks' errors.
_REMEMBERED = 1000  # Incidents that have no rule.
_INCUMBENCY = 2  # A rule gives its place only to one this much larger, so that none flaps.


@dataclass
class _Lease:
    rule: Rule
    load: float
    until_ms: int
    held: bool = False  # Its attack has ended.


@dataclass
class _Incident:
    last: Attack
    leases: dict[str, _Lease] = field(default_factory=dict)
    refusals: list[str] = field(default_factory=list)


class Leases:
    """Every rule has an end, which only news of its attack puts off."""

    def __init__(self, config: MitigationConfig, policy: Policy) -> None:
        self._config, self._policy = config, policy
        self._incidents: dict[tuple[str, str], _Incident] = {}
        self._in_force: set[str] = set()
        self._left_out = 0

    def take(self, report: AlertUpdate, now_ms: int, date_ms: int) -> None:
        """`now_ms` is of a clock that never steps, and `date_ms` is the time of day."""
        for attack in report.attacks:
            until_ms = now_ms + self._config.expire
            if report.live and attack.window_end:
                # A service that is stuck, or reads a backlog, lists attacks that are long over.
                until_ms -= max(0, date_ms - epoch_ms(attack.window_end) - _USUAL_DELAY_MS)
            known = self._incidents.get(attack.incident)
            if not known or (
                attack != known.last and (report.live or not attack.is_before(known.last))
            ):
                self._update(attack, now_ms, until_ms)
        if report.complete:
            for name in self._incidents.keys() - {attack.incident for attack in report.attacks}:
                incident = self._incidents[name]
                self._release(incident, now_ms)
                incident.last = Attack("firing", incident.last.key)  # Any listing of it is news.
        idle = [name for name, incident in self._incidents.items() if not incident.leases]
        for name in idle[:-_REMEMBERED]:
            del self._incidents[name]

    def due(self, now_ms: int) -> list[Rule]:
        leases: list[_Lease] = []
        for incident in self._incidents.values():
            over = [lease for lease in incident.leases.values() if lease.until_ms <= now_ms]
            if any(not lease.held for lease in over):
                _tell(incident.last, "its rules have expired, for lack of news of the attack")
            for lease in over:
                del incident.leases[lease.rule.key]
            leases += incident.leases.values()

        def rank(lease: _Lease) -> tuple[bool, float, bool]:
            is_new = lease.rule.key not in self._in_force
            return lease.held, -lease.load * (1 if is_new else _INCUMBENCY), is_new

        wanted: dict[str, Rule] = {}
        for lease in sorted(leases, key=rank):
            wanted.setdefault(lease.rule.key, lease.rule)
        cap, rules = self._config.max_rules, []
        for kind in (Route, Ban):
            rules += [rule for rule in wanted.values() if isinstance(rule, kind)][:cap]
        left_out, self._left_out = self._left_out, len(wanted) - len(rules)
        if self._left_out > left_out:
            log.warning("max_rules = %d leaves out %s", cap, counted(self._left_out, "rule"))
        self._in_force = {rule.key for rule in rules}
        return rules

    def _update(self, attack: Attack, now_ms: int, until_ms: int) -> None:
        incident = self._incidents.setdefault(attack.incident, _Incident(attack))
        incident.last = attack
        self._release(incident, now_ms)
        if attack.state == "resolved":
            incident.refusals = []
            return
        response = self._policy.respond(attack)
        if until_ms <= now_ms:
            response.rules, response.refusals = [], ["nothing is done: the alert is too old"]
        for refusal in response.refusals:
            if refusal not in incident.refusals:
                _tell(attack, refusal)
        incident.refusals = response.refusals
        for rule, load in response.rules:
            before = incident.leases.get(rule.key)  # A pause between pulses costs it no place.
            incident.leases[rule.key] = _Lease(
                rule, max(load, before.load if before else 0), until_ms
            )

    def _release(self, incident: _Incident, now_ms: int) -> None:
        for lease in incident.leases.values():
            lease.until_ms, lease.held = min(lease.until_ms, now_ms + self._config.hold), True


def _tell(attack: Attack, text: str) -> None:
    log.warning("%s: %s", printable(attack.key.victim, 60), text)
