"""Calls of the notify script."""

import logging
import os
import signal
import subprocess
from concurrent.futures import Future, ThreadPoolExecutor

from consumers.mitigation.history import History
from consumers.mitigation.journal import Journal
from consumers.mitigation.messages import State
from consumers.mitigation.rules import Ban

log = logging.getLogger(__name__)

_TIMEOUT_S = 30


class NotifyScript:
    """A ban is on record before it is in force, and until it has been taken back."""

    def __init__(self, path: str | None, journal: Journal, history: History) -> None:
        self._path, self._journal, self._history = path, journal, history
        self._bans, self._doubtful = dict(journal.entries.bans), set(journal.entries.unconfirmed)
        self._calls = ThreadPoolExecutor(1, "script")  # In order, and never in a route's way.
        self._outcomes: dict[str, Future[bool]] = {}

    def apply(self, bans: list[Ban]) -> None:
        """A ban stands while its rate changes."""
        wanted = {ban.key: ban for ban in bans}
        for key in [key for key in self._bans if key not in wanted]:
            self._outcomes.pop(key, None)
            self._calls.submit(self._call, self._bans.pop(key), "unban")
        for key, ban in wanted.items():
            if key not in self._bans or key in self._doubtful:
                self._bans[key] = ban
                self._outcomes[key] = self._calls.submit(self._call, ban, "ban")
        self._doubtful = set()

    def retry(self, key: str) -> None:
        if key in self._bans and self.state(self._bans[key]) == "refused":
            self._doubtful.add(key)

    def state(self, ban: Ban) -> State:
        outcome = self._outcomes.get(ban.key)
        if outcome and not outcome.done():
            return "unconfirmed"
        return "refused" if outcome and not outcome.result() else "banned"

    def close(self) -> None:
        self.apply([])
        self._calls.shutdown()

    def _call(self, ban: Ban, verb: str) -> bool:
        with self._journal.edit() as entries:
            entries.bans[ban.key] = ban
            entries.unconfirmed.add(ban.key)
        if failure := self._run(ban.arguments(verb), ban.details if verb == "ban" else ""):
            log.error("notify_script failed to %s %s: %s", verb, ban.address, failure)
            self._history.record("refused", ban, f"{verb} failed: {failure}", "notify_script")
            return False
        log.info("notify_script: %s %s", verb, ban.address)
        with self._journal.edit() as entries:
            entries.unconfirmed.discard(ban.key)
            if verb == "unban":
                del entries.bans[ban.key]
        return True

    def _run(self, arguments: list[str], details: str) -> str | None:
        """Why the script failed, if it did."""
        if not self._path:
            return "it is no longer configured"
        try:
            # What it prints goes to standard error: on our output it would be a command to ExaBGP.
            with subprocess.Popen(
                [self._path, *arguments], stdin=subprocess.PIPE, stdout=2, start_new_session=True
            ) as process:
                try:
                    process.communicate(details.encode(), _TIMEOUT_S)
                except subprocess.TimeoutExpired:
                    os.killpg(process.pid, signal.SIGKILL)
                    return f"it took over {_TIMEOUT_S}s"
        except OSError as error:
            return error.strerror
        return f"exit status {process.returncode}" if process.returncode else None
