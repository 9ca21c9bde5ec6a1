"""Moves archived values out of the changelog, and fetches them for a worker that takes over.

Faust recovers the whole changelog before it delivers a partial, so months of history in it would
hold up alerts. A value leaves the table only once the history topic has it. Merging never waits
for this thread: while it cannot work, values stay in the table, where queries find them too.
"""

import logging
import threading
import time
from dataclasses import dataclass, field

from confluent_kafka import KafkaException

from consumers.core.allocator import release_free_memory
from consumers.core.errors import printable
from consumers.core.logs import Throttle
from consumers.core.store import digest_of
from consumers.core.units import HOUR, counted
from consumers.runtime.kafka.clients import Clients, Stopping
from consumers.runtime.merge.history_topic import HistoryTopic
from consumers.runtime.state.archive import Archive
from consumers.runtime.state.shard import Shard, ShardClosed
from consumers.runtime.worker_state import WorkerState

log = logging.getLogger(__name__)

_EVERY_S, _RETRY_S, _SWEEP_EVERY_S, _SCRUB_EVERY_S = 1.0, 5.0, 60.0, 86_400.0
_AT_ONCE = 16


@dataclass
class _ArchiveProgress:
    """The archiver's state for one shard, since the shard was opened."""

    shard: Shard
    sweep_due_s: float = 0.0
    known: set[bytes] = field(default_factory=set)  # The digests at the last sweep.
    lost: set[bytes] = field(default_factory=set)


class Archiver:
    def __init__(
        self, clients: Clients, shards: int, worker_state: WorkerState, stop: threading.Event
    ) -> None:
        self._clients, self._shards, self._stop = clients, shards, stop
        self._worker_state, self._topic = worker_state, HistoryTopic(clients, shards, stop)
        self._progress: dict[int, _ArchiveProgress] = {}
        self._scrub_due_s: dict[int, float] = {}
        self._throttle = Throttle(log, 600)

    def run(self) -> None:
        wait_s = _EVERY_S
        while not self._stop.wait(wait_s):
            wait_s = _EVERY_S
            for shard in self._worker_state.shards.values():
                try:
                    self._serve(shard)
                except (ShardClosed, Stopping):
                    pass
                except Exception as error:
                    cause = error.args[0].str() if isinstance(error, KafkaException) else error
                    message = "cannot use %s: %s. Until then, new history slows down recovery"
                    self._throttle.warn("history", message, self._topic.name, printable(cause, 400))
                    self._topic = HistoryTopic(self._clients, self._shards, self._stop)
                    wait_s = _RETRY_S

    def _serve(self, shard: Shard) -> None:
        archive, progress = shard.archive, self._progress.get(shard.number)
        assert archive
        if not progress or progress.shard is not shard:
            progress = self._progress[shard.number] = _ArchiveProgress(shard)
        if time.monotonic() >= progress.sweep_due_s or _unmoved(shard, b"", 1):
            self._sweep(progress, archive)
            release_free_memory()
            progress.sweep_due_s = time.monotonic() + _SWEEP_EVERY_S

    def _sweep(self, progress: _ArchiveProgress, archive: Archive) -> None:
        shard, number = progress.shard, progress.shard.number
        with shard.archived() as parts:
            digests = parts.digests()
        wanted = set(digests.values())
        if number not in self._scrub_due_s:
            archive.remove_damaged()
            self._scrub_due_s[number] = time.monotonic() + _SCRUB_EVERY_S * bool(archive.topic_id)
        if not (wanted or progress.known or archive.digests()):
            shard.is_restoring = False
            return
        if (topic_id := self._topic.identify(create=True)) is None:
            raise TimeoutError("it has only just been made")
        if archive.topic_id != topic_id:  # The topic was deleted, and these may be the last copies.
            kept = sorted(archive.digests() & wanted)
            self._topic.write(number, ((d, value) for d in kept if (value := archive.read(d))))
            archive.topic_id = topic_id
        self._move(shard, archive, digests)
        held = archive.digests()
        if expired := (held | progress.known) - wanted:
            self._topic.write(number, ((digest, None) for digest in sorted(expired)))
            for digest in expired:
                archive.remove(digest)
        progress.known = wanted
        absent = {key: digest for key, digest in digests.items() if digest not in held}
        with shard.archived() as parts:
            missing = {digest for key, digest in absent.items() if parts.is_moved_out(key)}
        missing -= progress.lost
        is_due = self._scrub_due_s[number] < time.monotonic()
        if missing or is_due:
            shard.is_restoring = bool(missing)
            self._restore(progress, archive, missing, scrubs=is_due)
        shard.is_restoring = False

    def _move(self, shard: Shard, archive: Archive, digests: dict[bytes, bytes]) -> None:
        last = b""
        while found := _unmoved(shard, last, _AT_ONCE):
            last = found[-1][0]
            # One whose digest is not known yet waits for the next sweep.
            ready = {key: value for key, value in found if digests.get(key) == digest_of(value)}
            self._topic.write(shard.number, ((digests[key], ready[key]) for key in ready))
            for key, value in ready.items():
                archive.write(digests[key], value)
            with shard.archived() as parts:
                parts.moved(ready)

    def _restore(
        self, progress: _ArchiveProgress, archive: Archive, missing: set[bytes], *, scrubs: bool
    ) -> None:
        """Fetch what is missing. If it `scrubs`, read on to find values that nothing refers to."""
        shard, count = progress.shard, len(missing)
        # Values that a later owner wrote are unknown here too. They are newer than this shard's
        # last envelope, so only older values count as orphans.
        old_ms, orphans, deleted = shard.last_sent_ms - HOUR, set(), set()
        for message in self._topic.read(shard.number):
            digest, value = message.key() or b"", message.value()
            if self._worker_state.shards.get(shard.number) is not shard:
                raise ShardClosed
            if value is None:
                deleted.add(digest)
            elif digest in missing and digest_of(value) == digest:
                archive.write(digest, value)
                missing.remove(digest)
                shard.is_restoring = bool(missing)
                if not missing:
                    log.info(
                        "shard %d: restored %s of history", shard.number, counted(count, "part")
                    )
            elif digest not in progress.known and message.timestamp()[1] < old_ms:
                orphans.add(digest)
            if not (missing or scrubs):
                return
        self._topic.write(shard.number, ((digest, None) for digest in sorted(orphans - deleted)))
        self._scrub_due_s[shard.number] = time.monotonic() + _SCRUB_EVERY_S
        if missing:
            progress.lost |= missing
            problem = "%s lacks %s of shard %d; queries that need them will be incomplete"
            log.error(problem, self._topic.name, counted(len(missing), "part"), shard.number)


def _unmoved(shard: Shard, last: bytes, count: int) -> list[tuple[bytes, bytes]]:
    with shard.archived() as parts:
        return parts.unmoved(last, count)
