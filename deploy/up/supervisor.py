"""Starts the parts, starts again any that dies, and stops them in order."""

import http.client
import logging
import math
import os
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field

from deploy.up.backoff import Backoff
from deploy.up.child import Child
from deploy.up.errors import REFUSED_STATUS, Refusal
from deploy.up.parts import Part, Worker

log = logging.getLogger(__name__)

_TICK_S = 0.1
_PROBE_TIMEOUT_S = 1
_REMINDER_S = 30


@dataclass
class _Slot:
    part: Part
    child: Child | None = None
    start_at_s: float = 0  # Infinite while the part waits for the operator.
    is_ready: bool = False
    backoff: Backoff = field(default_factory=Backoff)


class Supervisor:
    def __init__(self, parts: Mapping[str, Part], command: Sequence[str], welcome: str) -> None:
        """`command` runs the part whose name is added. `welcome` is said once all are ready."""
        self._slots = [_Slot(part) for part in parts.values()]
        self._command, self._welcome = command, welcome
        self._has_been_up = self._must_stop = self._must_reload = False

    def run(self) -> None:
        """Return after SIGINT or SIGTERM. Raises Refusal if a part fails before all are ready."""
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, self._on_signal)
        log.info("starting Kafka, goflow2 and the worker")
        remind_at_s = time.monotonic() + _REMINDER_S
        try:
            while not self._must_stop:
                if self._must_reload:
                    self._reload()
                for slot in self._slots:
                    self._tend(slot)
                awaited = [s.part.name for s in self._slots if s.part.probe and not s.is_ready]
                if not self._has_been_up and not awaited:
                    self._has_been_up = True
                    _echo(self._welcome)
                elif not self._has_been_up and time.monotonic() > remind_at_s:
                    log.info("still waiting for %s", " and ".join(awaited))
                    remind_at_s += _REMINDER_S
                time.sleep(_TICK_S)
        finally:
            self._stop()

    def _on_signal(self, number: int, _: object) -> None:
        if number == signal.SIGHUP:
            self._must_reload = True
        else:
            self._must_stop = True

    def _tend(self, slot: _Slot) -> None:
        part = slot.part
        if not slot.child:
            if time.monotonic() >= slot.start_at_s:
                command = [*self._command, part.name]
                echo = _echo if isinstance(part, Worker) else lambda _: None
                slot.child = Child(command, part.folder.logs / f"{part.name}.log", echo)
        elif slot.child.process.poll() is not None:
            self._on_death(slot, slot.child)
        elif not slot.is_ready and _answers(part):
            slot.is_ready = True
            if self._has_been_up:
                log.info("%s is ready again", part.name)

    def _on_death(self, slot: _Slot, child: Child) -> None:
        child.clear_up()
        slot.child, slot.is_ready = None, False
        name, status = slot.part.name, child.process.returncode
        how = f"exited with status {status}" if status >= 0 else f"was killed by signal {-status}"
        # The worker's lines are on the terminal already.
        lines = child.last_lines if status > 0 and not isinstance(slot.part, Worker) else ()
        for line in lines:
            _echo(f"{name}: {line}")
        if status > 0 and not self._has_been_up:
            raise Refusal(
                f"{name} could not start, for the reason above. "
                f"Its log is {slot.part.folder.logs / name}.log"
            )
        if status == REFUSED_STATUS:
            # The others go on, because flows that are not collected are lost for good.
            slot.start_at_s = math.inf
            log.error(
                "%s cannot start, for the reason above. Mend that, then run: kill -HUP %d",
                name,
                os.getpid(),
            )
        else:
            delay_s = slot.backoff.delay_s(time.monotonic() - child.started_s)
            slot.start_at_s = time.monotonic() + delay_s
            log.warning("%s %s; starting it again in %d s", name, how, delay_s)

    def _reload(self) -> None:
        self._must_reload = False
        for slot in self._slots:
            slot.start_at_s = 0
            if slot.child and isinstance(slot.part, Worker):
                log.info("passing SIGHUP to the worker")
                slot.child.process.send_signal(signal.SIGHUP)

    def _stop(self) -> None:
        for slot in reversed(self._slots):
            if slot.child:
                name, timeout_s = slot.part.name, slot.part.stop_timeout_s
                log.info("stopping %s", name)
                if not slot.child.stop(timeout_s):
                    log.warning("%s did not stop in %d s, and was killed", name, timeout_s)


def _answers(part: Part) -> bool:
    if not part.probe:
        return False
    address, path = part.probe
    try:
        with closing(http.client.HTTPConnection(*address, timeout=_PROBE_TIMEOUT_S)) as connection:
            connection.request("GET", path)
            return connection.getresponse().status == http.HTTPStatus.OK
    except (OSError, http.client.HTTPException):
        return False


def _echo(text: str) -> None:
    with suppress(OSError):  # The terminal may have gone.
        os.write(sys.stdout.fileno(), f"{text}\n".encode(errors="replace"))
