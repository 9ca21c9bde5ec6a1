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
from consumers.matrices.bodies import PACKING, Beat, Fault, Note, Window, decode
from consumers.matrices.chunk import Identity
from consumers.matrices.store import Card, JobStore
from sketches.matrices.extension import Matrix

MAX_IN_FLIGHT = 1000
_RECENT = 10
_STEPS_PER_SNAPSHOT = 4
_SWEEP_EVERY_MS = 60_000
_ENDED, _FORGET = b"e", b"x"


class _State(msgspec.Struct, array_like=True):
    cards: dict[bytes, Card] = {}
    serial: int = 0
    read_ms: dict[int, tuple[int, int]] = {}  # For each partition, as its last Beat had it.
    partitions: int = 0
    now_ms: int = 0
    swept_ms: int = 0
    recent: list[Json] = []


class MatrixMerger(Merger):
    def __init__(self, monitor: MatrixMethod, context: MergerContext, saved: bytes | None) -> None:
        super().__init__(context, saved)
        self._monitor, self._store = monitor, JobStore(monitor, context.store)
        self._state = PACKING.unpack(saved, msgspec.msgpack.Decoder(_State)) if saved else _State()
        self._outcomes = monitor.outcomes(context.metrics)

    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        state, beaten = self._state, False
        state.now_ms = max(state.now_ms, sent_ms)
        for data in bodies:
            body = decode(data)
            if isinstance(body, Note):
                self._take(body, data)
            elif isinstance(body, Fault):
                self._refuse(body.identity, body.window, body.cause)
            else:
                self._hear(body)
                beaten = True
        if beaten:
            self._expire_overdue()
        self._step()
        if state.now_ms - state.swept_ms >= _SWEEP_EVERY_MS:
            self._sweep()

    def finish(self) -> None:
        for card in list(self._state.cards.values()):
            if card.steps is None:
                self._expire(card, "the input ended")
        while self._step():
            pass

    def save(self) -> bytes:
        return PACKING.pack(self._state)

    def view(self) -> View:
        return View(recent=list(map(parse_message, self._state.recent)))

    def close(self) -> None:
        self._store.close()

    def _take(self, note: Note, data: bytes) -> None:
        state, key = self._state, _key(note.header, note.window)
        card = state.cards.get(key)
        if card is None:
            if self._has_ended(key):
                return
            if len(state.cards) >= MAX_IN_FLIGHT:
                cause = f"{MAX_IN_FLIGHT:,} other matrices are unfinished"
                self._refuse(note.header, note.window, cause)
                return
            state.serial += 1
            card = state.cards[key] = Card(state.serial, note.header, note.window, state.now_ms)
        if card.steps is not None:
            return
        try:
            job = self._store.job(card)
            if job.take(note):
                self._monitor.require_memory(job.nbytes)
                card.heard_ms = state.now_ms
                self._store.record(card, data)
                if job.ledger.is_complete():
                    card.steps = 0
        except ValueError as error:
            self._refuse(note.header, note.window, str(error))

    def _step(self) -> bool:
        """Work on one complete matrix, the one under way first. False if there is none."""
        ready = [card for card in self._state.cards.values() if card.steps is not None]
        if not ready:
            return False
        card = max(ready, key=lambda card: card.steps or 0)
        card.steps = (card.steps or 0) + 1
        try:
            job, done = self._store.job(card), False
            # After a restart, this also repeats the steps since the last snapshot.
            while job.steps < card.steps and not done:
                done = job.step(self.context.reread)
            if done:
                self._succeed(card, *job.work.result())
            elif card.steps % _STEPS_PER_SNAPSHOT == 0:
                self._store.snapshot(card)
        except ValueError as error:
            self._refuse(card.header, card.window, str(error))
        except InputError as error:
            # Sending it again is the remedy, so the matrix is not remembered.
            self._fail(card.header, card.window, "failed", f"its second pass failed: {error}", 0)
        return True

    def _hear(self, beat: Beat) -> None:
        state = self._state
        state.partitions = beat.partitions  # Fewer than before, if the topic was made again.
        state.read_ms = {n: read for n, read in state.read_ms.items() if n < beat.partitions}
        if beat.checked_ms > state.read_ms.get(beat.partition, (0, 0))[1]:
            state.read_ms[beat.partition] = beat.since_ms, beat.checked_ms

    def _expire_overdue(self) -> None:
        """Only time in which every partition was read to its end counts as waiting."""
        state, timeout = self._state, self._monitor.config.timeout
        if len(state.read_ms) < state.partitions:
            return
        since_ms = max(since for since, _ in state.read_ms.values())
        checked_ms = min(checked for _, checked in state.read_ms.values())
        for card in list(state.cards.values()):
            if card.steps is None and checked_ms - max(card.heard_ms, since_ms) >= timeout:
                self._expire(card, f"no chunk came for {timeout}")

    def _expire(self, card: Card, why: str) -> None:
        ledger = self._store.job(card).ledger
        if card.window and not ledger.overlaps():
            card.steps, card.missing = 0, ledger.missing()
        else:
            self._fail(card.header, card.window, "expired", f"{why}; {ledger.missing()}", 0)

    def _succeed(self, card: Card, fields: Json, arrays: Mapping[str, Matrix]) -> None:
        if card.missing:
            fields |= {"incomplete": True, "summary": f"{fields['summary']}; {card.missing}"}
        # The rest of a window that was cut short may yet come, and then gets its own result.
        remember_ms = 0 if card.missing else self._monitor.config.retention
        self._end(card.header, card.window, "completed", fields, arrays, remember_ms)

    def _refuse(self, identity: Identity, window: Window | None, cause: str) -> None:
        """Fail a matrix once, and ignore the rest of its chunks for as long as they may come."""
        key = _key(identity, window)
        if key in self._state.cards or not self._has_ended(key):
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
        card = state.cards.pop(key, None)
        kind = self._monitor.result_type if outcome == "completed" else MatrixFailure
        config = self._monitor.config
        about: Json = {"kind": config.kind, "monitor": config.name, "matrix": identity.matrix}
        about["shape"] = list(card.header.shape) if card else None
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
        if card:
            oldest = min((other.serial for other in state.cards.values()), default=state.serial)
            self._store.drop(card, oldest)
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
