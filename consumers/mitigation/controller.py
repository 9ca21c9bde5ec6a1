"""Brings the rules in line with alerts and with people's requests, and records each change."""

import logging
import threading
import time

from consumers.core.errors import UserError, printable
from consumers.core.units import iso_time, now_ms
from consumers.mitigation.alerts import AlertUpdate
from consumers.mitigation.decisions import Order
from consumers.mitigation.history import AUTOMATIC, History
from consumers.mitigation.journal import Journal
from consumers.mitigation.leases import Lease, Leases
from consumers.mitigation.messages import (
    AddRoute,
    Answer,
    LiftRoute,
    ListedRule,
    Request,
    RoutePlan,
    ShowLog,
    State,
)
from consumers.mitigation.outputs import DryRun, Enforcer, missing
from consumers.mitigation.rules import Route, Rule, rule_id

log = logging.getLogger(__name__)

_BY_HAND = "hand"


class Controller:
    """`answer` may be called from other threads."""

    def __init__(
        self,
        leases: Leases,
        output: DryRun | Enforcer,
        history: History,
        journal: Journal | None = None,
        url: str | None = None,
    ) -> None:
        self._leases, self.output, self._history = leases, output, history
        self._journal, self._url = journal, url
        self._enforcer = output if isinstance(output, Enforcer) else None
        self._due: dict[str, Lease] = {}
        self._since_ms: dict[str, int] = {}
        self._unended: set[str] = set()
        self._inherited: dict[str, Rule] = {}
        self._mutex, self._begun, self._is_closed = threading.Lock(), threading.Event(), False
        if journal:
            entries = journal.entries
            self._inherited = {route.key: route for route in entries.routes} | entries.bans
            leases.restore(entries.decisions, self._inherited, _steady_ms(), now_ms())

    def take(self, report: AlertUpdate) -> None:
        with self._mutex:
            self._leases.take(report, _steady_ms(), now_ms())
            self._apply()
        self._begun.set()

    def close(self) -> None:
        """Every rule is taken back. The decisions stay in the journal, for the next start."""
        with self._mutex:
            self._is_closed = True
            for rule in (self._inherited | _rules(self._due)).values():
                self._history.record(_verbs(rule)[1], rule, "mitigate stopped")
            self._history.flush()
            self.output.close()
            self._history.flush()
        self._begun.set()

    def answer(self, request: Request, user: str) -> Answer:
        """Raises UserError."""
        answer = Answer(enforce=bool(self._enforcer))
        if isinstance(request, ShowLog):
            answer.events = self._history.last(request.count)
            return answer
        self._begun.wait()  # Until then, the last process's rules may still be due.
        with self._mutex:
            if self._is_closed:
                raise UserError("`sketchwatch mitigate` is stopping")
            self._apply()
            if isinstance(request, AddRoute):
                answer.plan, answer.rules = self._add(request, user)
            elif isinstance(request, LiftRoute):
                answer.rules = [self._lift(request, user)]
            else:
                answer.rules = self._list()
        return answer

    def _add(self, request: AddRoute, user: str) -> tuple[RoutePlan, list[ListedRule]]:
        response, targets, for_ms = self._leases.plan(request.where, request.action, request.for_ms)
        rules = {wanted.rule.key: wanted.rule for wanted in response.rules}
        texts = list(map(str, rules.values()))
        plan = RoutePlan(
            texts, list(map(str, targets)), int(for_ms), list(response.refusals), self._url
        )
        if not request.confirmed:
            return plan, []
        date_ms, before = now_ms(), _rules(self._due)
        order = Order(
            request.where, request.action, user, request.reason, date_ms + for_ms, list(rules)
        )
        self._leases.add(order, _steady_ms(), date_ms)
        log.info("%s added by hand: %s", printable(user), printable(request.where, 300))
        coming = missing(rules, before)
        for key, rule in rules.items():
            if rule not in coming:
                self._history.record("renew", rule, order.reason or order.where, _BY_HAND, user)
            if self._enforcer:
                self._enforcer.retry(key)
        self._apply()
        return plan, [self._listed(self._due[key]) for key in rules if key in self._due]

    def _lift(self, request: LiftRoute, user: str) -> ListedRule:
        listed = {own.id: own for own in self._list()}.get(request.id)
        if not listed:
            raise UserError(f'no rule has the id "{printable(request.id, 60)}". See `routes list`')
        known = [lease.rule for lease in (*self._due.values(), *self._leases.left_out)]
        rule = next(rule for rule in known + self._stuck() if rule_id(rule) == request.id)
        self._leases.lift(rule.key)
        self._due.pop(rule.key, None)
        if self._enforcer and listed.state == "withdrawal refused":
            self._enforcer.retry(rule.key)
        log.info("%s lifted by hand: %s", printable(user), rule)
        self._history.record("lift", rule, request.reason, _BY_HAND, user)
        self._apply()
        return listed

    def _list(self) -> list[ListedRule]:
        listed = [self._listed(lease) for lease in (*self._due.values(), *self._leases.left_out)]
        state: State = "withdrawal refused"
        for route in self._stuck():
            why, text = "it may still be in force", str(route)
            listed.append(
                ListedRule(rule_id(route), state, text, "", AUTOMATIC, None, why, None, None, False)
            )
        return listed

    def _stuck(self) -> list[Rule]:
        return list(self._enforcer.speaker.stuck()) if self._enforcer else []

    def _listed(self, lease: Lease) -> ListedRule:
        rule = lease.rule
        state: State = "left out"
        if rule.key in self._due:
            state = self._enforcer.state(rule) if self._enforcer else "dry run"
        why = f"held, though {lease.ending}" if lease.held else lease.why
        since, expires = map(_second, (self._since_ms.get(rule.key), lease.until_date_ms))
        (by, user), text, unended = _author(lease), str(rule), lease.end_unknown
        return ListedRule(
            rule_id(rule), state, text, lease.filter, by, user, why, since, expires, unended
        )

    def _apply(self) -> None:
        refused = self._enforcer.speaker.given_up() if self._enforcer else set()
        due = {lease.rule.key: lease for lease in self._leases.due(_steady_ms(), refused)}
        if self._journal:
            decisions = self._leases.decisions()
            if decisions != self._journal.entries.decisions:
                with self._journal.edit() as entries:
                    entries.decisions = decisions
        self._record_changes(due)
        self._due, self._inherited = due, {}
        self.output.apply([lease.rule for lease in due.values()])
        self._history.flush()

    def _record_changes(self, due: dict[str, Lease]) -> None:
        record, before, after = self._history.record, _rules(self._due), _rules(due)
        left_out = {lease.rule.key for lease in self._leases.left_out}
        for rule in missing(self._inherited, after):
            record(_verbs(rule)[1], rule, "it was left from before a restart, and is not due")
        for rule in missing(before, after):
            why = self._due[rule.key].ending
            if rule.key in after or rule.key in left_out:
                why = "its action has changed" if rule.key in after else "max_rules leaves it out"
            record(_verbs(rule)[1], rule, why)
        for rule in missing(after, before):
            record(_verbs(rule)[0], rule, due[rule.key].why, *_author(due[rule.key]))
            self._since_ms[rule.key] = now_ms()
        unended = {key for key, lease in due.items() if lease.end_unknown}
        for key in unended - self._unended:
            record("keep", after[key], "the flows have stopped, so the attack's end is unknown")
        self._unended, self._since_ms = unended, {key: self._since_ms[key] for key in due}


def _rules(leases: dict[str, Lease]) -> dict[str, Rule]:
    return {key: lease.rule for key, lease in leases.items()}


def _author(lease: Lease) -> tuple[str, str | None]:
    return (_BY_HAND, lease.order.user) if lease.order else (AUTOMATIC, None)


def _verbs(rule: Rule) -> tuple[str, str]:
    return ("announce", "withdraw") if isinstance(rule, Route) else ("ban", "unban")


def _second(date_ms: int | None) -> str | None:
    return None if date_ms is None else iso_time(date_ms // 1000 * 1000)


def _steady_ms() -> int:
    return time.monotonic_ns() // 1_000_000
