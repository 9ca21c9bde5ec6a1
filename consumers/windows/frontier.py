"""How far all the partitions of a stream have come."""

import msgspec

from consumers.units import SECOND
from consumers.windows.bodies import NEVER, Progress, Span

# Producers write a burst to the partitions one after another, not at one instant.
_SETTLE_MS = 2 * SECOND


class _Partition(msgspec.Struct, array_like=True):
    passed_ms: int = NEVER
    quiet_ms: int = 0
    idle: bool = False
    offer: tuple[int, int] | None = None  # If it is idle: a watermark, and when it was offered.
    grace_ms: int = 0


class Frontier(msgspec.Struct, array_like=True):
    """A pane is complete once every partition has passed it, or has been shown to be idle.

    "Idle" goes stale: records may have come since, or the partition's worker may be dead. So an
    idle partition is moved up to the leading watermark only when a later heartbeat confirms that
    it was still empty after the records behind that watermark had been written.
    """

    partitions: list[_Partition] = []
    gaps: list[Span] = []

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

    def hear(self, progress: Progress, sent_ms: int) -> None:
        count = max(progress.partitions, progress.partition + 1)
        self.partitions += [_Partition() for _ in range(len(self.partitions), count)]
        self.gaps += [gap for gap in progress.gaps if gap not in self.gaps]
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
        return any(gap_start < end_ms and start_ms < gap_end for gap_start, gap_end in self.gaps)

    def forget_before(self, time_ms: int) -> None:
        self.gaps = [gap for gap in self.gaps if gap[1] > time_ms]
