"""How far all the partitions of a stream have come."""

import msgspec

from consumers.core.units import SECOND
from consumers.events.windows.partials import NEVER, Progress, Span

# Producers write a burst to the partitions one after another, not at one instant.
_SETTLE_MS = 2 * SECOND
_KEPT_GAPS = 256
_KEPT_TOPICS = 8
_PARTITION_BITS = 32
# A worker that was paused may speak of a deleted topic. That is believed only if no other speaks.
_SILENCE_MS = 30 * SECOND


class _Partition(msgspec.Struct, array_like=True):
    passed_ms: int = NEVER
    quiet_ms: int = 0
    idle: bool = False
    offer: tuple[int, int] | None = None  # If it is idle: a watermark, and when it was offered.
    grace_ms: int = 0


class Watermarks(msgspec.Struct, array_like=True):
    """A pane is complete once every partition has passed it, or has been shown to be idle.

    "Idle" goes stale: records may have come since, or the partition's worker may be dead. So an
    idle partition is moved up to the leading watermark only when a later heartbeat confirms that
    it was still empty after the records behind that watermark had been written.
    """

    partitions: list[_Partition] = []
    gaps: list[Span] = []
    topic_ids: list[str] = []  # The topics that have had this name, the present one last.
    epoch: int = 0  # How often the topic has been made again.
    heard_ms: int = NEVER  # When the present topic was last spoken of.
    # What the last topic took with it, until a record shows where the present one begins.
    lost: Span | None = None
    is_counted: bool = False  # The partitions have been counted on a topic whose id is known.
    # The shortest duration in the last partial. Records that are all long come in flushes.
    flush_ms: int = 0

    @property
    def watermark_ms(self) -> int:
        return min((partition.passed_ms for partition in self.partitions), default=NEVER)

    @property
    def quiet_ms(self) -> int:
        """How long the whole stream has been without a usable record."""
        return min((partition.quiet_ms for partition in self.partitions), default=0)

    @property
    def grace_ms(self) -> int:
        return max((partition.grace_ms for partition in self.partitions), default=0)

    @property
    def is_idle(self) -> bool:
        return all(partition.idle for partition in self.partitions)

    def has_heard(self, partition: int) -> bool:
        return partition < len(self.partitions) and self.partitions[partition].passed_ms > NEVER

    def follow(self, topic_id: str, sent_ms: int) -> bool:
        """Start afresh if the topic was made again. False if the id is that of a deleted one."""
        if not topic_id:  # A file, or a worker of a release that sent no ids.
            return True
        if not self.topic_ids:
            self.topic_ids = [topic_id]
        elif topic_id != self.topic_ids[-1]:
            if topic_id in self.topic_ids and sent_ms - self.heard_ms < _SILENCE_MS:
                return False
            self.topic_ids = [*self.topic_ids, topic_id][-_KEPT_TOPICS:]
            self.epoch += 1
            # Whatever was not read had been written by now.
            self.lost = (self.lost[0] if self.lost else self.watermark_ms), sent_ms
            self.partitions = [_Partition(grace_ms=self.grace_ms)]
        self.heard_ms = sent_ms
        return True

    def slot(self, partition: int) -> int:
        """A number for a partition of the present topic that no earlier topic's partition had."""
        return self.epoch << _PARTITION_BITS | partition

    def resumed(self, time_ms: int) -> None:
        """The present topic has records from about this time, so the lost ones were no later."""
        if self.lost:
            self.add_gap((self.lost[0], min(self.lost[1], time_ms + self.grace_ms)))
            self.lost = None

    def add_gap(self, gap: Span) -> None:
        gaps: list[Span] = []
        for start_ms, end_ms in sorted([*self.gaps, gap]):
            if gaps and start_ms <= gaps[-1][1]:
                gaps[-1] = gaps[-1][0], max(gaps[-1][1], end_ms)
            elif start_ms < end_ms:
                gaps.append((start_ms, end_ms))
        if len(gaps) > _KEPT_GAPS:
            gaps[:2] = [(gaps[0][0], gaps[1][1])]
        self.gaps = gaps

    def hear(self, progress: Progress, sent_ms: int) -> None:
        for gap in progress.gaps:
            if gap not in self.gaps:
                self.add_gap(gap)
        if not progress.partitions:
            return
        if progress.topic_id and not self.is_counted:
            self.is_counted = True
            if progress.partitions < len(self.partitions):  # It was replaced before ids were kept.
                self.lost = self.watermark_ms, sent_ms
                del self.partitions[progress.partitions :]
        count = max(progress.partitions, progress.partition + 1)
        self.partitions += [_Partition() for _ in range(len(self.partitions), count)]
        partition = self.partitions[progress.partition]
        partition.passed_ms = max(partition.passed_ms, progress.watermark_ms)
        partition.quiet_ms, partition.idle = progress.quiet_ms, progress.idle_ms is not None
        partition.grace_ms = progress.grace_ms
        if progress.idle_ms is None:
            partition.offer = None
            return
        if partition.offer and progress.idle_ms >= partition.offer[1] + _SETTLE_MS:
            partition.passed_ms = max(partition.passed_ms, partition.offer[0])
            partition.offer = None
        leading_ms = max(other.passed_ms for other in self.partitions)
        if partition.offer is None and leading_ms > partition.passed_ms:
            partition.offer = leading_ms, sent_ms

    def has_gap(self, start_ms: int, end_ms: int) -> bool:
        gaps = [*self.gaps, self.lost] if self.lost else self.gaps
        return any(gap_start < end_ms and start_ms < gap_end for gap_start, gap_end in gaps)

    def forget_before(self, time_ms: int) -> None:
        self.gaps = [gap for gap in self.gaps if gap[1] > time_ms]
