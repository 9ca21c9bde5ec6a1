"""Runs one monitor's merger, so that its failures do not affect other monitors.

Recovery depends only on the shard's messages, so every worker recovers in the same way. Failures in
`view` and `save` depend on timing, so they must not change any final result.
"""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import msgspec

from consumers.core.errors import RestartNeeded, printable
from consumers.core.logs import Throttle
from consumers.core.merger import Merger, MergerContext, Output, View
from consumers.core.messages import Message
from consumers.core.messages.matrices import MatrixResult
from consumers.core.messages.results import WindowResult
from consumers.core.rocks import StorageError
from consumers.core.store import Store
from consumers.core.units import HOUR
from consumers.core.versions import NewerFormatError
from consumers.runtime.state.checkpoint import SavedMonitor

log = logging.getLogger(__name__)

_WORKER_ERRORS = (StorageError, OSError, NewerFormatError, RestartNeeded)
_REMEMBER_MS = HOUR
_STUCK_AFTER = 5

M = TypeVar("M", bound=Message)


class Supervisor:
    def __init__(
        self,
        name: str,
        open_merger: Callable[[MergerContext, bytes | None], Merger],
        saved: SavedMonitor,
        context: MergerContext,
        facts: Callable[[int], Store],
    ) -> None:
        """`facts` gives the monitor's part of the table in each generation."""
        self._name, self._open = name, open_merger
        self._saved, self._context, self._facts = saved, context, facts
        self._merger: Merger | None = None
        self._outputs: list[Output] = []
        self._view_failure: str | None = None
        self._last_error = ""
        self._throttle = Throttle(log, 60)

    @property
    def failure(self) -> str | None:
        return self._view_failure or self._saved.failure

    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        saved = self._saved
        if sent_ms - saved.failed_ms > _REMEMBER_MS:
            saved.failure = None
        if not self.merger() and not self._start_afresh():
            return
        if self._feed(bodies, sent_ms):
            saved.stuck = 0
        else:
            self._recover(sent_ms)
        self._publish_outputs()

    def finish(self) -> None:
        # A window that fails is skipped, so retry for as long as the watermark advances.
        while self._merger:
            reached_ms = self._watermark()
            with self._catching_errors("finishing"):
                self._merger.finish()
                break
            self._note_failure()
            if self._watermark() == reached_ms:
                break
        self._publish_outputs()

    def drop_rules(self) -> None:
        if merger := self.merger():
            with self._catching_errors("resolving its alerts"):
                merger.drop_rules()
        self._publish_outputs()

    def save(self) -> None:
        if self._merger:
            with self._catching_errors("saving its state"):
                self._saved.state, self._saved.unsaved = self._merger.save(), False
                return
            self._saved.state, self._saved.unsaved = None, True
            self._saved.failure, self._saved.failed_ms = self._last_error, self._saved.last_sent_ms

    def view(self) -> View | None:
        if merger := self.merger():
            with self._catching_errors("showing its results"):
                view, self._view_failure = merger.view(), None
                return replace(
                    view,
                    latest=view.latest and self._flag_if_incomplete(view.latest),
                    current=view.current and self._flag_if_incomplete(view.current),
                    alerts=list(view.alerts),
                    recent=list(view.recent),
                )
        self._view_failure = self._last_error or None
        return None

    def merger(self) -> Merger | None:
        """None if its stored state cannot be opened."""
        if self._merger is None and not self._saved.unsaved:
            facts = self._facts(self._saved.generation)
            context = replace(self._context, store=facts, publish=self._publish)
            with self._catching_errors("opening its state"):
                self._merger = self._open(context, self._saved.state)
        return self._merger

    def close(self) -> None:
        merger, self._merger = self._merger, None
        if merger:
            with self._catching_errors("closing"):
                merger.close()

    def discard(self) -> None:
        self.close()
        self._facts(self._saved.generation).clear(b"")
        shutil.rmtree(self._context.scratch, ignore_errors=True)

    def _feed(self, bodies: list[bytes], sent_ms: int) -> bool:
        saved, merger = self._saved, self._merger
        assert merger
        if saved.missed:
            saved.missed, saved.missed_ms, told = False, sent_ms, False
            with self._catching_errors("noting a loss"):
                merger.missed()
                if self._marks_its_own_losses():
                    saved.missed_ms = 0
                told = True
            if not told:
                saved.failure, saved.failed_ms = self._last_error, saved.last_sent_ms
        with self._catching_errors("merging"):
            merger.apply(bodies, sent_ms)
            return True
        self._note_failure()
        return False

    def _recover(self, sent_ms: int) -> None:
        """Reopen the merger from its saved state, and test it with an empty envelope.

        If that fails too, the state is at fault. After _STUCK_AFTER such failures it is dropped.
        """
        saved = self._saved
        self.save()
        self.close()
        if self.merger():
            reached_ms = self._watermark()
            healthy = self._feed([], sent_ms) or self._watermark() != reached_ms
            saved.stuck = 0 if healthy else saved.stuck + 1
            if saved.stuck < _STUCK_AFTER:
                return
        self._start_afresh()

    def _start_afresh(self) -> bool:
        saved = self._saved
        message = 'the monitor "%s" cannot go on from its state, which is dropped; it starts afresh'
        self._throttle.warn("afresh", message, self._name)
        self.discard()
        saved.generation = self._context.store.offset + 1
        saved.state, saved.stuck, saved.unsaved = None, 0, False
        started = self.merger() is not None
        self._note_failure()
        return started

    def _note_failure(self) -> None:
        saved = self._saved
        saved.failure = self._last_error or saved.failure
        saved.failed_ms, saved.missed = saved.last_sent_ms, True

    def _watermark(self) -> int | None:
        view = self.view()
        return view.watermark_ms if view else None

    def _marks_its_own_losses(self) -> bool:
        return self._merger is not None and type(self._merger).missed is not Merger.missed

    def _may_be_incomplete(self) -> bool:
        """Whether input was lost recently, and the merger does not flag affected results itself."""
        saved = self._saved
        if saved.missed and not self._marks_its_own_losses():
            return True
        return bool(saved.missed_ms) and saved.last_sent_ms - saved.missed_ms <= _REMEMBER_MS

    def _publish(self, output: Output) -> None:
        # Encode now, so that an encoding error counts against this monitor.
        msgspec.json.encode(output.message)
        self._outputs.append(output)

    def _publish_outputs(self) -> None:
        outputs, self._outputs = self._outputs, []
        for output in outputs:
            self._context.publish(output._replace(message=self._flag_if_incomplete(output.message)))

    def _flag_if_incomplete(self, message: M) -> M:
        if isinstance(message, WindowResult | MatrixResult) and self._may_be_incomplete():
            return msgspec.structs.replace(message, incomplete=True)
        return message

    @contextmanager
    def _catching_errors(self, doing: str) -> Iterator[None]:
        try:
            yield
        except _WORKER_ERRORS:
            raise
        except Exception as error:
            if "this release reads up to" in str(error):  # The library has no error type for it.
                raise NewerFormatError(f"a sketch has a newer format ({error})") from None
            name = self._name
            self._last_error = f"{doing} failed: {type(error).__name__}: {printable(error)}"
            self._context.metrics.monitor_errors.labels(name).inc()
            self._throttle.warn(doing, 'the monitor "%s": %s', name, self._last_error)
            log.debug("where it failed:", exc_info=True)
