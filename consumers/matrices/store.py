"""Stores each job as write-once facts: a periodic snapshot, and a journal of later chunks."""

import msgspec

from consumers.core.store import Store, ordered
from consumers.matrices import bodies
from consumers.matrices.base import MatrixMethod
from consumers.matrices.bodies import ChunkRead, Window
from consumers.matrices.chunk import ChunkHeader
from consumers.matrices.job import Job

_JOB, _SNAPSHOT, _NOTE = b"j", b"s", b"n"
_FACT_BYTES = 4 << 20
_LEAST_JOURNAL_BYTES = 1 << 20
_NOTE_BYTES = 256  # What a fact costs besides its value.
_SMALL_BYTES = 7 << 20


class JobStatus(msgspec.Struct, array_like=True):
    """What the checkpoint says about a job."""

    serial: int
    header: ChunkHeader
    window: Window | None
    last_chunk_ms: int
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

    def job(self, status: JobStatus) -> Job:
        job = self._loaded.pop(status.serial, None)
        if job is None:
            self._make_room()
            job = self._load(status)
        self._loaded[status.serial] = job
        return job

    def record(self, status: JobStatus, body: bytes) -> None:
        """Store a note that the job has taken."""
        status.version += 1
        status.journal_bytes += len(body) + _NOTE_BYTES
        self._facts.put(_prefix(status) + _NOTE + ordered(status.version), body)
        # A small snapshot and its notes are mostly replaced before a checkpoint writes them. A
        # large one forces a checkpoint, so it is taken less often.
        size = self.job(status).nbytes
        if status.journal_bytes > max(
            size if size < _SMALL_BYTES else 4 * size, _LEAST_JOURNAL_BYTES
        ):
            self.snapshot(status)
            self._make_room()

    def snapshot(self, status: JobStatus) -> None:
        data, prefix = self.job(status).snapshot(), _prefix(status)
        self._facts.clear(prefix)
        status.version += 1
        status.snapshot, status.journal_bytes = status.version, 0
        for start in range(0, len(data), _FACT_BYTES):
            key = prefix + _SNAPSHOT + ordered(status.snapshot, start)
            self._facts.put(key, data[start : start + _FACT_BYTES])

    def drop(self, status: JobStatus, oldest_serial: int) -> None:
        if job := self._loaded.pop(status.serial, None):
            job.close()
        self._facts.clear(_prefix(status))
        # Also what a stale worker wrote for jobs that have ended.
        self._facts.clear(_JOB, _JOB + ordered(oldest_serial))

    def close(self) -> None:
        while self._loaded:
            self._loaded.popitem()[1].close()

    def _load(self, status: JobStatus) -> Job:
        prefix, scan = _prefix(status), self._facts.scan
        saved = b"".join(part for _, part in scan(prefix + _SNAPSHOT + ordered(status.snapshot)))
        job, notes = Job(self._monitor, status.header, status.window, saved), prefix + _NOTE
        for _, body in scan(notes + ordered(status.snapshot), notes + ordered(status.version + 1)):
            note = bodies.decode(body)
            assert isinstance(note, ChunkRead)
            job.take(note)
        return job

    def _make_room(self) -> None:
        held = sum(job.nbytes for job in self._loaded.values())
        while len(self._loaded) > 1 and held > self._monitor.memory // 4:
            job = self._loaded.pop(next(iter(self._loaded)))
            held -= job.nbytes
            job.close()


def _prefix(status: JobStatus) -> bytes:
    return _JOB + ordered(status.serial)
