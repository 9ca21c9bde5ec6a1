"""Merge for matrices: follows each from its first chunk to its result, error or expiry."""

import hashlib
from collections.abc import Mapping

import msgspec

from consumers.core.errors import InputError, printable
from consumers.core.merger import Merger, MergerContext, Output, View
from consumers.core.messages import parse_message
from consumers.core.messages.common import Json
from consumers.core.messages.matrices import MatrixFailure, MatrixMessage, MatrixWindow
from consumers.core.store import number_at, ordered
from consumers.formats import npz
from consumers.matrices.base import MatrixMethod
from consumers.matrices.bodies import (
    PACKING,
    ChunkRead,
    ChunkRejected,
    ReadProgress,
    Window,
    decode,
)
from consumers.matrices.chunk import Identity
from consumers.matrices.store import JobStatus, JobStore
from sketches.matrices.extension import Matrix

MAX_IN_FLIGHT = 1000
_RECENT = 10
_STEPS_PER_SNAPSHOT = 4
_SWEEP_EVERY_MS = 60_000
_ENDED, _FORGET = b"e", b"x"


class _MatrixMergerState(msgspec.Struct, array_like=True):
    statuses: dict[bytes, JobStatus] = {}
    serial: int = 0
    # For each partition, `since_ms` and `checked_ms` of its last ReadProgress.
    read_ms: dict[int, tuple[int, int]] = {}
    partitions: int = 0
    now_ms: int = 0
    swept_ms: int = 0
    recent: list[Json] = []


class MatrixMerger(Merger):
    def __init__(self, monitor: MatrixMethod, context: MergerContext, saved: bytes | None) -> None:
        super().__init__(context, saved)
        self._monitor, self._store = monitor, JobStore(monitor, context.store)
        self._state = (
            PACKING.unpack(saved, msgspec.msgpack.Decoder(_MatrixMergerState))
            if saved
            else _MatrixMergerState()
        )
        self._outcomes = monitor.outcomes(context.metrics)

    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        state, has_progress = self._state, False
        state.now_ms = max(state.now_ms, sent_ms)
        for data in bodies:
            body = decode(data)
            if isinstance(body, ChunkRead):
                self._take(body, data)
            elif isinstance(body, ChunkRejected):
                self._refuse(body.identity, body.window, body.cause)
            else:
                self._record_progress(body)
                has_progress = True
        if has_progress:
            self._expire_overdue()
        self._step()
        if state.now_ms - state.swept_ms >= _SWEEP_EVERY_MS:
            self._sweep()

    def finish(self) -> None:
        for status in list(self._state.statuses.values()):
            if status.steps is None:
                self._expire(status, "the input ended")
        while self._step():
            pass

    def save(self) -> bytes:
        return PACKING.pack(self._state)

    def view(self) -> View:
        return View(recent=list(map(parse_message, self._state.recent)))

    def close(self) -> None:
        self._store.close()

    def _take(self, note: ChunkRead, data: bytes) -> None:
        state, key = self._state, _key(note.header, note.window)
        status = state.statuses.get(key)
        if status is None:
            if self._has_ended(key):
                return
            if len(state.statuses) >= MAX_IN_FLIGHT:
                cause = f"{MAX_IN_FLIGHT:,} other matrices are unfinished"
                self._refuse(note.header, note.window, cause)
                return
            state.serial += 1
            status = state.statuses[key] = JobStatus(
                state.serial, note.header, note.window, state.now_ms
            )
        if status.steps is not None:
            return
        try:
            job = self._store.job(status)
            if job.take(note):
                self._monitor.require_memory(job.nbytes)
                status.last_chunk_ms = state.now_ms
                self._store.record(status, data)
                if job.ledger.is_complete():
                    status.steps = 0
        except ValueError as error:
            self._refuse(note.header, note.window, str(error))

    def _step(self) -> bool:
        """Work on one complete matrix, the one under way first. False if there is none."""
        ready = [status for status in self._state.statuses.values() if status.steps is not None]
        if not ready:
            return False
        status = max(ready, key=lambda status: status.steps or 0)
        status.steps = (status.steps or 0) + 1
        try:
            job, done = self._store.job(status), False
            # After a restart, this also repeats the steps since the last snapshot.
            while job.steps < status.steps and not done:
                done = job.step(self.context.reread)
            if done:
                self._succeed(status, *job.work.result())
            elif status.steps % _STEPS_PER_SNAPSHOT == 0:
                self._store.snapshot(status)
        except ValueError as error:
            self._refuse(status.header, status.window, str(error))
        except InputError as error:
            # The remedy is to send the matrix again, so its id is not recorded as ended.
            self._fail(
                status.header, status.window, "failed", f"its second pass failed: {error}", 0
            )
        return True

    def _record_progress(self, progress: ReadProgress) -> None:
        state = self._state
        state.partitions = progress.partitions  # Fewer than before, if the topic was made again.
        state.read_ms = {n: read for n, read in state.read_ms.items() if n < progress.partitions}
        if progress.checked_ms > state.read_ms.get(progress.partition, (0, 0))[1]:
            state.read_ms[progress.partition] = progress.since_ms, progress.checked_ms

    def _expire_overdue(self) -> None:
        """Expire matrices that have timed out. The timeout runs only while ingest has no lag."""
        state, timeout = self._state, self._monitor.config.timeout
        if len(state.read_ms) < state.partitions:
            return
        since_ms = max(since for since, _ in state.read_ms.values())
        checked_ms = min(checked for _, checked in state.read_ms.values())
        for status in list(state.statuses.values()):
            if status.steps is None and checked_ms - max(status.last_chunk_ms, since_ms) >= timeout:
                self._expire(status, f"no chunk came for {timeout}")

    def _expire(self, status: JobStatus, why: str) -> None:
        ledger = self._store.job(status).ledger
        if status.window and not ledger.overlaps():
            status.steps, status.missing = 0, ledger.missing()
        else:
            self._fail(status.header, status.window, "expired", f"{why}; {ledger.missing()}", 0)

    def _succeed(self, status: JobStatus, fields: Json, arrays: Mapping[str, Matrix]) -> None:
        if status.missing:
            fields |= {"incomplete": True, "summary": f"{fields['summary']}; {status.missing}"}
        # The rest of a window that was cut short may yet come, and then gets its own result.
        remember_ms = 0 if status.missing else self._monitor.config.retention
        self._end(status.header, status.window, "completed", fields, arrays, remember_ms)

    def _refuse(self, identity: Identity, window: Window | None, cause: str) -> None:
        """Fail a matrix once, and ignore the rest of its chunks for as long as they may come."""
        key = _key(identity, window)
        if key in self._state.statuses or not self._has_ended(key):
            self._fail(identity, window, "failed", cause, self._monitor.config.timeout)

    def _fail(
        self, identity: Identity, window: Window | None, outcome: str, cause: str, remember_ms: int
    ) -> None:
        cause = printable(cause, 1000)
        fields = {"error": cause, "summary": f"{outcome}: {cause}"}
        self._end(identity, window, outcome, fields, {}, remember_ms)

    def _end(
        self,
        identity: Identity,
        window: Window | None,
        outcome: str,
        fields: Json,
        arrays: Mapping[str, Matrix],
        remember_ms: int,
    ) -> None:
        state, key, facts = self._state, _key(identity, window), self.context.store
        status = state.statuses.pop(key, None)
        kind = self._monitor.result_type if outcome == "completed" else MatrixFailure
        config = self._monitor.config
        about: Json = {"kind": config.kind, "monitor": config.name, "matrix": identity.matrix}
        about["shape"] = list(status.header.shape) if status else None
        if window:
            about["window"] = MatrixWindow(*window)
        message = kind(**about, **fields)
        brief = (
            MatrixMessage(**about, summary=message.summary) if outcome == "completed" else message
        )
        state.recent.append(msgspec.to_builtins(brief))
        del state.recent[:-_RECENT]
        state.serial += 1
        name = f"{self._monitor.name}/{identity.matrix}/{state.serial}"
        for part_key, part in npz.split(name, message, arrays):
            self.context.publish(Output("estimates", part_key, part))
        self._outcomes[outcome].inc()
        if status:
            oldest = min((other.serial for other in state.statuses.values()), default=state.serial)
            self._store.drop(status, oldest)
        if remember_ms:
            until = ordered(state.now_ms + remember_ms)
            facts.put(_ENDED + key + until, b"")
            facts.put(_FORGET + until + key, b"")

    def _has_ended(self, key: bytes) -> bool:
        found = self.context.store.scan(_ENDED + key)
        return any(number_at(fact, len(_ENDED + key)) > self._state.now_ms for fact, _ in found)

    def _sweep(self) -> None:
        facts, self._state.swept_ms = self.context.store, self._state.now_ms
        for fact, _ in facts.scan(_FORGET, _FORGET + ordered(self._state.now_ms)):
            facts.delete(_ENDED + fact[9:] + fact[1:9])
            facts.delete(fact)


def _key(identity: Identity, window: Window | None) -> bytes:
    named = msgspec.msgpack.encode([identity.matrix, identity.revision, window])
    return hashlib.blake2b(named, digest_size=16).digest()
