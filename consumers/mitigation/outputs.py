"""Where rules go: ExaBGP and the notify script, or in a dry run only the screen."""

import contextlib
import logging
import os
import select
import shlex
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import BinaryIO

from consumers.core.errors import printable
from consumers.mitigation import guardian
from consumers.mitigation.journal import Journal
from consumers.mitigation.rules import Ban, Route, Rule

log = logging.getLogger(__name__)

_SCRIPT_TIMEOUT_S = 30


class DryRun:
    """It writes to standard error alone, which ExaBGP does not read."""

    def __init__(self, script: str | None) -> None:
        self._script = script
        self._rules: dict[str, Rule] = {}

    def apply(self, rules: list[Rule]) -> None:
        wanted = {rule.key: rule for rule in rules}
        for rule in _missing(self._rules, wanted):
            del self._rules[rule.key]
            self._show(rule, "withdraw", "unban")
        for rule in _missing(wanted, self._rules):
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
    """A rule is on record before it is in force, and until it has been taken back."""

    def __init__(self, script: str | None, journal: Journal, descriptor: int = 1) -> None:
        self._script, self._journal, self._descriptor = script, journal, descriptor
        entries = journal.entries
        self._rules: dict[str, Rule] = {route.key: route for route in entries.routes}
        # Those may or may not be in force: ExaBGP could have restarted too.
        self._doubtful = {*self._rules, *entries.unconfirmed}
        self._rules |= entries.bans
        self._calls = ThreadPoolExecutor(1, "script")  # In order, and never in a route's way.
        watched, self._to_guardian = os.pipe()
        command = [sys.executable, "-I", "-S", guardian.__file__]
        self._guardian = subprocess.Popen(
            command, stdin=watched, stdout=descriptor, start_new_session=True
        )
        os.close(watched)
        self._record(entries.routes)

    def apply(self, rules: list[Rule]) -> None:
        wanted = {rule.key: rule for rule in rules}
        going = _missing(self._rules, wanted)
        self._rules = {k: rule for k, rule in self._rules.items() if rule not in going}
        coming = _missing(wanted, {k: r for k, r in self._rules.items() if k not in self._doubtful})
        self._rules |= {rule.key: rule for rule in coming}
        self._doubtful = set()
        self._route(*([r for r in some if isinstance(r, Route)] for some in (going, coming)))
        for some, verb in ((going, "unban"), (coming, "ban")):
            for rule in some:
                if isinstance(rule, Ban):
                    self._calls.submit(self._call, rule, verb)

    def is_connected(self) -> bool:
        poller = select.poll()
        poller.register(self._descriptor, 0)  # Errors and hang-ups are always reported.
        return not poller.poll(0)

    def close(self) -> None:
        self.apply([])
        os.close(self._to_guardian)
        self._guardian.wait()
        self._calls.shutdown()
        self._journal.close()

    def _route(self, going: list[Route], coming: list[Route]) -> None:
        if not going and not coming:
            return
        possible = list(dict.fromkeys(self._journal.entries.routes + coming))
        self._record(possible)
        for verb, routes in (("withdraw", going), ("announce", coming)):
            for route in routes:
                log.info("%s %s", verb, route)
                _write_line(self._descriptor, f"{verb} {route}")
        self._record([route for route in possible if route not in going])

    def _record(self, routes: list[Route]) -> None:
        _write_line(self._to_guardian, "\t".join(map(str, routes)))
        with self._journal.edit() as entries:
            entries.routes = routes

    def _call(self, ban: Ban, verb: str) -> None:
        with self._journal.edit() as entries:
            entries.bans[ban.key] = ban
            entries.unconfirmed.add(ban.key)
        if failure := self._run(ban.arguments(verb), ban.details if verb == "ban" else ""):
            log.error("notify_script failed to %s %s: %s", verb, ban.address, failure)
            return
        log.info("notify_script: %s %s", verb, ban.address)
        with self._journal.edit() as entries:
            entries.unconfirmed.discard(ban.key)
            if verb == "unban":
                del entries.bans[ban.key]

    def _run(self, arguments: list[str], details: str) -> str | None:
        """Why the script failed, if it did."""
        if not self._script:
            return "it is no longer configured"
        try:
            # What it prints goes to standard error: on our output it would be a command to ExaBGP.
            with subprocess.Popen(
                [self._script, *arguments], stdin=subprocess.PIPE, stdout=2, start_new_session=True
            ) as process:
                try:
                    process.communicate(details.encode(), _SCRIPT_TIMEOUT_S)
                except subprocess.TimeoutExpired:
                    os.killpg(process.pid, signal.SIGKILL)
                    return f"it took over {_SCRIPT_TIMEOUT_S}s"
        except OSError as error:
            return error.strerror
        return f"exit status {process.returncode}" if process.returncode else None


def read_replies(replies: BinaryIO) -> None:
    """ExaBGP answers each command, and would stall on a pipe that nobody empties."""

    def read() -> None:
        while line := replies.readline(4096):
            if line.startswith(b"error"):
                log.error("ExaBGP refused a command. Its own log says why")

    threading.Thread(target=read, name="replies", daemon=True).start()


def _write_line(descriptor: int, text: str) -> None:
    line = f"{text}\n".encode("ascii")
    with contextlib.suppress(BrokenPipeError):  # If that was ExaBGP, its routes have gone too.
        while line:
            line = line[os.write(descriptor, line) :]


def _missing(rules: Mapping[str, Rule], others: Mapping[str, Rule]) -> list[Rule]:
    """A ban stands while its rate changes, but a route with another action is another route."""
    return [
        rule
        for key, rule in rules.items()
        if key not in others or (isinstance(rule, Route) and others[key] != rule)
    ]
