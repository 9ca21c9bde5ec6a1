"""Jobs as write-once facts: a snapshot now and then, and the notes that came after it."""

import msgspec

from consumers.core.store import Store, ordered
from consumers.matrices import bodies
from consumers.matrices.base import MatrixMethod
from consumers.matrices.bodies import Note, Window
from consumers.matrices.chunk import Header
from consumers.matrices.job import Job

_JOB, _SNAPSHOT, _NOTE = b"j", b"s", b"n"
_FACT_BYTES = 4 << 20
_LEAST_JOURNAL_BYTES = 1 << 20
_NOTE_BYTES = 256  # What a fact costs besides its value.
_SMALL_BYTES = 7 << 20


class Card(msgspec.Struct, array_like=True):
    """What the checkpoint says about a job."""

    serial: int
    header: Header
    window: Window | None
    heard_ms: int
    version: int = 0  # Counts notes and snapshots.
    snapshot: int = 0  # The version of the last snapshot; 0 if there is none.
    journal_bytes: int = 0
    steps: int | None = None  # None while chunks are still awaited.
    missing: str = ""  # What a window lacked when its time ran out.


class JobStore:
    """Holds the jobs that were used last in memory, and rebuilds others from the facts."""

    def __init__(self, monitor: MatrixMethod, facts: Store) -> None:
        self._monitor, self._facts = monitor, facts
        self._loaded: dict[int, Job] = {}

    def job(self, card: Card) -> Job:
        job = self._loaded.pop(card.serial, None)
        if job is None:
            self._make_room()
            job = self._load(card)
        self._loaded[card.serial] = job
        return job

    def record(self, card: Card, body: bytes) -> None:
        """Store a note that the job has taken."""
        card.version += 1
        card.journal_bytes += len(body) + _NOTE_BYTES
        self._facts.put(_prefix(card) + _NOTE + ordered(card.version), body)
        # A small snapshot and its notes are mostly replaced before a checkpoint writes them. A
        # large one forces a checkpoint, so it is taken less often.
        size = self.job(card).nbytes
        if card.journal_bytes > max(
            size if size < _SMALL_BYTES else 4 * size, _LEAST_JOURNAL_BYTES
        ):
            self.snapshot(card)
            self._make_room()

    def snapshot(self, card: Card) -> None:
        data, prefix = self.job(card).snapshot(), _prefix(card)
        self._facts.clear(prefix)
        card.version += 1
        card.snapshot, card.journal_bytes = card.version, 0
        for start in range(0, len(data), _FACT_BYTES):
            key = prefix + _SNAPSHOT + ordered(card.snapshot, start)
            self._facts.put(key, data[start : start + _FACT_BYTES])

    def drop(self, card: Card, oldest_serial: int) -> None:
        if job := self._loaded.pop(card.serial, None):
            job.close()
        self._facts.clear(_prefix(card))
        self._facts.clear(_JOB, _JOB + ordered(oldest_serial))  # A stale worker's leavings.

    def close(self) -> None:
        while self._loaded:
            self._loaded.popitem()[1].close()

    def _load(self, card: Card) -> Job:
        prefix, scan = _prefix(card), self._facts.scan
        saved = b"".join(part for _, part in scan(prefix + _SNAPSHOT + ordered(card.snapshot)))
        job, notes = Job(self._monitor, card.header, card.window, saved), prefix + _NOTE
        for _, body in scan(notes + ordered(card.snapshot), notes + ordered(card.version + 1)):
            note = bodies.decode(body)
            assert isinstance(note, Note)
            job.take(note)
        return job

    def _make_room(self) -> None:
        held = sum(job.nbytes for job in self._loaded.values())
        while len(self._loaded) > 1 and held > self._monitor.memory // 4:
            job = self._loaded.pop(next(iter(self._loaded)))
            held -= job.nbytes
            job.close()


def _prefix(card: Card) -> bytes:
    return _JOB + ordered(card.serial)
