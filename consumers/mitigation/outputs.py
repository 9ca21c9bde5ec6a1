"""Where rules go: ExaBGP and the notify script, or in a dry run only the screen."""

import shlex
import sys
from collections import deque
from collections.abc import Mapping

from consumers.core.errors import printable
from consumers.mitigation.exabgp import Speaker
from consumers.mitigation.history import History
from consumers.mitigation.journal import Journal
from consumers.mitigation.messages import State
from consumers.mitigation.rules import Ban, Route, Rule
from consumers.mitigation.script import NotifyScript


class DryRun:
    """It writes to standard error alone, which ExaBGP does not read."""

    def __init__(self, script: str | None) -> None:
        self._script = script
        self._rules: dict[str, Rule] = {}

    def apply(self, rules: list[Rule]) -> None:
        wanted = {rule.key: rule for rule in rules}
        for rule in missing(self._rules, wanted):
            del self._rules[rule.key]
            self._show(rule, "withdraw", "unban")
        for rule in missing(wanted, self._rules):
            self._rules[rule.key] = rule
            self._show(rule, "announce", "ban")

    def is_connected(self) -> bool:
        return True

    def close(self) -> None:
        self.apply([])

    def _show(self, rule: Rule, route_verb: str, script_verb: str) -> None:
        if isinstance(rule, Route):
            command = f"{route_verb} {rule}"
        else:
            command = shlex.join([printable(self._script, 1000), *rule.arguments(script_verb)])
        print(f"dry run: {command}", file=sys.stderr, flush=True)


class Enforcer:
    def __init__(
        self,
        script: str | None,
        journal: Journal,
        descriptor: int = 1,
        *,
        history: History | None = None,
        replies: deque[bool] | None = None,
    ) -> None:
        """`replies` are ExaBGP's, if they can be heard."""
        self._journal, history = journal, history or History(None)
        self.speaker = Speaker(journal, history, descriptor, replies)
        self._script = NotifyScript(script, journal, history)

    def apply(self, rules: list[Rule]) -> None:
        self.speaker.apply([rule for rule in rules if isinstance(rule, Route)])
        self._script.apply([rule for rule in rules if isinstance(rule, Ban)])

    def retry(self, key: str) -> None:
        self.speaker.retry(key)
        self._script.retry(key)

    def state(self, rule: Rule) -> State:
        return self.speaker.state(rule) if isinstance(rule, Route) else self._script.state(rule)

    def is_connected(self) -> bool:
        return self.speaker.is_connected()

    def close(self) -> None:
        self.speaker.close()
        self._script.close()
        self._journal.close()


def missing(rules: Mapping[str, Rule], others: Mapping[str, Rule]) -> list[Rule]:
    """A ban stands while its rate changes, but a route with another action is another route."""
    return [
        rule
        for key, rule in rules.items()
        if key not in others or (isinstance(rule, Route) and others[key] != rule)
    ]
