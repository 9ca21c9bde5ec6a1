"""How much of one partition of the partials topic the merge stage has yet to apply."""

from collections import deque


class Backlog:
    def __init__(self) -> None:
        self._messages = self._bytes = 0  # All that this worker has sent.
        self._applied = 0, 0
        self._marks: deque[tuple[int, int, int]] = deque()  # Last offset, messages, bytes.

    def sent(self, size: int) -> None:
        self._messages += 1
        self._bytes += size

    def delivered(self, last_offset: int) -> None:
        """Everything sent so far is in the topic, up to this offset."""
        if self._messages > (self._marks[-1][1] if self._marks else self._applied[0]):
            self._marks.append((last_offset, self._messages, self._bytes))

    def estimate(self, applied_offset: int) -> float:
        """In bytes, taking other workers' messages to be as large as this one's."""
        while self._marks and self._marks[0][0] < applied_offset:
            self._applied = self._marks.popleft()[1:]
        if not self._marks:
            return 0
        last_offset, messages, size = self._marks[-1]
        mean_size = (size - self._applied[1]) / (messages - self._applied[0])
        return (last_offset + 1 - applied_offset) * mean_size
