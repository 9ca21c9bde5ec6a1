"""Commands to ExaBGP, and what became of each. It answers them in order, `done` or `error`."""

import contextlib
import logging
import os
import select
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO

from consumers.mitigation import guardian
from consumers.mitigation.history import History
from consumers.mitigation.journal import Journal
from consumers.mitigation.messages import State
from consumers.mitigation.rules import Route

log = logging.getLogger(__name__)

RETRY_AFTER_S = 1, 2, 4
_MOST_UNANSWERED = 100_000  # ExaBGP can be told never to answer.


@dataclass
class _Command:
    verb: str
    route: Route
    awaited: bool = False
    refusals: int = 0  # Since it last succeeded.
    retry_s: float | None = None

    @property
    def is_given_up(self) -> bool:
        return self.refusals > len(RETRY_AFTER_S)


def read_replies(pipe: BinaryIO) -> deque[bool]:
    """Fills with whether each command was accepted. ExaBGP stalls on a pipe that nobody empties."""
    replies: deque[bool] = deque(maxlen=_MOST_UNANSWERED)

    def read() -> None:
        while line := pipe.readline(4096):
            if line.strip() in (b"done", b"error"):
                replies.append(line.startswith(b"done"))

    threading.Thread(target=read, name="replies", daemon=True).start()
    return replies


class Speaker:
    """A route is on record before it is in force, and until it has been taken back."""

    def __init__(
        self,
        journal: Journal,
        history: History,
        descriptor: int,
        replies: deque[bool] | None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._journal, self._history, self._descriptor = journal, history, descriptor
        self._replies, self._clock = replies, clock
        # The last process's routes may or may not be in force: ExaBGP could have restarted too.
        self._inherited = list(journal.entries.routes)
        self._accepted = {route.key: route for route in self._inherited}
        self._latest: dict[str, _Command] = {}  # But not a withdrawal, unless it was refused.
        self._unanswered: deque[_Command] = deque(maxlen=_MOST_UNANSWERED)
        watched, self._to_guardian = os.pipe()
        command = [sys.executable, "-I", "-S", guardian.__file__]
        self._guardian = subprocess.Popen(
            command, stdin=watched, stdout=descriptor, start_new_session=True
        )
        os.close(watched)
        _write_line(self._to_guardian, "\t".join(map(str, self._inherited)))

    def apply(self, routes: list[Route]) -> None:
        self._take_replies()
        wanted = {route.key: route for route in routes}
        announced = {k: own.route for k, own in self._latest.items() if own.verb == "announce"}
        going = [r for r in (*self._inherited, *announced.values()) if wanted.get(r.key) != r]
        self._inherited, commands = [], []
        for route in going:
            last = self._latest.pop(route.key, None)
            if not last or self._possible(last):
                commands.append(_Command("withdraw", route))
        for key, route in wanted.items():
            if announced.get(key) != route:
                self._latest[key] = _Command("announce", route)
                commands.append(self._latest[key])
        now_s = self._clock()
        commands += [c for c in self._latest.values() if c.retry_s and c.retry_s <= now_s]
        self._send(commands)

    def retry(self, key: str) -> None:
        """Give a refused route all its tries again."""
        if (command := self._latest.get(key)) and command.is_given_up:
            command.refusals, command.retry_s = 0, self._clock()

    def state(self, route: Route) -> State:
        command = self._latest[route.key]
        if command.refusals:
            return "refused"
        return "unconfirmed" if command.awaited or command.retry_s else "announced"

    def given_up(self) -> set[str]:
        """The keys of the routes that are sure not to be in force."""
        return {k for k, own in self._latest.items() if own.is_given_up and not self._possible(own)}

    def stuck(self) -> list[Route]:
        """The routes that ExaBGP has refused to withdraw."""
        return [command.route for command in self._latest.values() if command.verb == "withdraw"]

    def is_connected(self) -> bool:
        poller = select.poll()
        poller.register(self._descriptor, 0)  # Errors and hang-ups are always reported.
        return not poller.poll(0)

    def close(self) -> None:
        self.apply([])
        os.close(self._to_guardian)
        self._guardian.wait()

    def _send(self, commands: list[_Command]) -> None:
        for command in commands:
            command.awaited, command.retry_s = True, None
        self._record([command.route for command in commands])
        for command in commands:
            log.info("%s %s", command.verb, command.route)
            _write_line(self._descriptor, f"{command.verb} {command.route}")
            if self._replies is not None:
                self._unanswered.append(command)
        self._record([])

    def _take_replies(self) -> None:
        while self._replies:
            is_accepted = self._replies.popleft()
            if self._unanswered:
                command = self._unanswered.popleft()
                command.awaited = False
                (self._on_accepted if is_accepted else self._on_refused)(command)

    def _on_accepted(self, command: _Command) -> None:
        key = command.route.key
        if command.refusals:
            log.info("ExaBGP has now accepted: %s %s", command.verb, command.route)
            why = f"{command.verb} succeeded at try {command.refusals + 1}"
            self._history.record("accepted", command.route, why, "ExaBGP")
        command.refusals = 0
        if command.verb == "announce":
            self._accepted[key] = command.route
            return
        self._accepted.pop(key, None)
        if self._latest.get(key) is command:
            del self._latest[key]

    def _on_refused(self, command: _Command) -> None:
        verb, route = command.verb, command.route
        if verb == "withdraw" and route.key in self._accepted:
            is_newest = all(later.route.key != route.key for later in self._unanswered)
            if is_newest:
                self._latest.setdefault(route.key, command)
        if self._latest.get(route.key) is not command:
            return  # It has been overtaken.
        command.refusals += 1
        if not command.is_given_up:
            wait_s = RETRY_AFTER_S[command.refusals - 1]
            command.retry_s = self._clock() + wait_s
            outcome = f"it is tried again in {wait_s}s"
        else:
            status = "may still be" if self._possible(command) else "is not"
            outcome = f"after {command.refusals} tries, the route {status} in force"
        log.error("ExaBGP refused to %s %s; %s. Its own log says why", verb, route, outcome)
        if command.refusals == 1 or command.is_given_up:
            self._history.record("refused", route, f"{verb} failed: {outcome}", "ExaBGP")

    def _possible(self, command: _Command) -> Route | None:
        """The route that ExaBGP may hold, if this is the last command about it."""
        if command.verb == "announce" and (command.awaited or not command.refusals):
            return command.route
        return self._accepted.get(command.route.key)

    def _record(self, also: list[Route]) -> None:
        possible = filter(None, map(self._possible, self._latest.values()))
        routes = list(dict.fromkeys([*possible, *also]))
        refused = [command.route for command in self._latest.values() if command.refusals]
        if (routes, refused) != (self._journal.entries.routes, self._journal.entries.refused):
            _write_line(self._to_guardian, "\t".join(map(str, routes)))
            with self._journal.edit() as entries:
                entries.routes, entries.refused = routes, refused


def _write_line(descriptor: int, text: str) -> None:
    line = f"{text}\n".encode("ascii")
    with contextlib.suppress(BrokenPipeError):  # If that was ExaBGP, its routes have gone too.
        while line:
            line = line[os.write(descriptor, line) :]
