"""One monitor's panes in the table.

| Key                            | Value                                                     |
|--------------------------------|-----------------------------------------------------------|
| "o", pane, partition, version  | the summary of an open pane on one partition              |
| "p", pane                      | the summary of a closed pane, over all partitions         |
| "n", pane                      | how many records each partition gave to the closed pane   |
| "n", pane, partition, records  | empty: that partition's count, with its late records      |
| "r", window start              | a final result, as JSON                                   |
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

import msgspec

from consumers.core.messages.results import WindowResult
from consumers.core.store import Store, number_at, ordered
from consumers.events.windows.partials import FOREVER, Partial
from consumers.events.windows.summary import Summary

_OPEN, _CLOSED, _COUNTED, _RESULT = b"o", b"p", b"n", b"r"
_counts = msgspec.msgpack.Decoder(dict[int, int])


class Panes:
    def __init__(self, facts: Store, load: Callable[[bytes], Summary]) -> None:
        self._facts, self._load = facts, load

    def store(self, partial: Partial) -> bool:
        """Keep the partial, unless the same or a later version is there."""
        prefix = _OPEN + ordered(partial.pane_ms, partial.partition)
        older = [key for key, _ in self._facts.scan(prefix)]
        if older and number_at(older[-1], 17) >= partial.version:
            return False
        self._facts.put(prefix + ordered(partial.version), partial.summary)
        for key in older:
            self._facts.delete(key)
        return True

    def count_late(self, partial: Partial) -> int:
        """How many records of a partial for a closed pane are new. A repeat has none."""
        counted = self._facts.get(_COUNTED + ordered(partial.pane_ms))
        known = _counts.decode(counted).get(partial.partition, 0) if counted else 0
        prefix = _COUNTED + ordered(partial.pane_ms, partial.partition)
        older = [key for key, _ in self._facts.scan(prefix)]
        known = max([known, *(number_at(key, 17) for key in older)])
        if partial.records > known:
            self._facts.put(prefix + ordered(partial.records), b"")
            for key in older:
                self._facts.delete(key)
        return max(partial.records - known, 0)

    def first_open(self, from_ms: int) -> int | None:
        keys = self._facts.scan(_OPEN + ordered(from_ms), _OPEN + ordered(FOREVER))
        return next((number_at(key, 1) for key, _ in keys), None)

    def close(self, pane_ms: int) -> Summary | None:
        """Merge the pane's partials for good."""
        parts = {
            partition: self._load(data) for (_, partition), data in self._open(pane_ms, pane_ms + 1)
        }
        counts = {partition: part.records for partition, part in parts.items()}
        merged = merge_all(parts.values())
        if merged is not None:
            self._facts.put(_CLOSED + ordered(pane_ms), merged.to_bytes())
            self._facts.put(_COUNTED + ordered(pane_ms), msgspec.msgpack.encode(counts))
            self._facts.clear(_OPEN + ordered(pane_ms))
        return merged

    def closed(self, start_ms: int, end_ms: int) -> Iterator[bytes]:
        for _, data in self._facts.scan(_CLOSED + ordered(start_ms), _CLOSED + ordered(end_ms)):
            yield data

    def summaries(self, start_ms: int, closed_ms: int, end_ms: int) -> Iterator[bytes]:
        """All that is known of a range, in which the panes before `closed_ms` are closed."""
        yield from self.closed(start_ms, min(closed_ms, end_ms))
        yield from (data for _, data in self._open(max(start_ms, closed_ms), end_ms))

    def store_result(self, start_ms: int, result: WindowResult) -> None:
        self._facts.put(_RESULT + ordered(start_ms), msgspec.json.encode(result))

    def results(self, start_ms: int, end_ms: int) -> Iterator[WindowResult]:
        for _, data in self._facts.scan(_RESULT + ordered(start_ms), _RESULT + ordered(end_ms)):
            yield msgspec.json.decode(data, type=WindowResult)

    def expire(self, before_ms: int) -> None:
        for kind in (_OPEN, _CLOSED, _COUNTED, _RESULT):
            self._facts.clear(kind, kind + ordered(before_ms))

    def _open(self, start_ms: int, end_ms: int) -> Iterator[tuple[tuple[int, int], bytes]]:
        """The latest version for each pane and partition; a stale write may leave older ones."""
        stored = self._facts.scan(_OPEN + ordered(start_ms), _OPEN + ordered(end_ms))
        for prefix, versions in groupby(stored, lambda item: item[0][:17]):
            yield (number_at(prefix, 1), number_at(prefix, 9)), list(versions)[-1][1]


def merge_all(summaries: Iterable[Summary]) -> Summary | None:
    """Merge into the first, in order, so that the result is the same every time."""
    merged = None
    for summary in summaries:
        if merged is None:
            merged = summary
        else:
            merged.merge(summary)
    return merged
