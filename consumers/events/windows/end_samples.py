"""One monitor's samples of other ends in the table, kept only while a window can still use them.

| Key                            | Value                                                     |
|--------------------------------|-----------------------------------------------------------|
| "e", pane, partition, version  | the sample of an open pane on one partition               |
| "f", pane                      | that of a closed pane that sliding windows still hold     |
"""

from collections.abc import Iterator
from itertools import chain, groupby

from consumers.core.store import Store, ordered
from consumers.events.windows.partials import Partial, Span
from sketches.priority_sample import PrioritySample

_OPEN, _CLOSED = b"e", b"f"


class EndSamples:
    def __init__(self, facts: Store) -> None:
        self._facts = facts

    def store(self, partial: Partial) -> None:
        """For a partial that is the newest of its pane and partition."""
        if partial.ends:
            prefix = _OPEN + ordered(partial.pane_ms, partial.partition)
            self._facts.clear(prefix)
            self._facts.put(prefix + ordered(partial.version), partial.ends)

    def close(self, pane_ms: int, needed_from_ms: int) -> None:
        """Once the pane's window is judged. Later windows start at `needed_from_ms` or after."""
        sample = _merged(self._open(pane_ms, pane_ms + 1)) if pane_ms >= needed_from_ms else None
        if sample is not None:
            self._facts.put(_CLOSED + ordered(pane_ms), sample.to_bytes())
        self._facts.clear(_OPEN, _OPEN + ordered(pane_ms + 1))
        self._facts.clear(_CLOSED, _CLOSED + ordered(needed_from_ms))

    def of(self, span: Span, open_from_ms: int) -> PrioritySample | None:
        closed = self._facts.scan(_CLOSED + ordered(span[0]), _CLOSED + ordered(open_from_ms))
        still_open = self._open(max(span[0], open_from_ms), span[1])
        return _merged(chain((data for _, data in closed), still_open))

    def _open(self, start_ms: int, end_ms: int) -> Iterator[bytes]:
        """The latest version for each pane and partition; a stale write may leave older ones."""
        stored = self._facts.scan(_OPEN + ordered(start_ms), _OPEN + ordered(end_ms))
        for _, versions in groupby(stored, lambda item: item[0][:17]):
            yield list(versions)[-1][1]


def _merged(parts: Iterator[bytes]) -> PrioritySample | None:
    merged = None
    for sample in map(PrioritySample.from_bytes, parts):
        if merged is None:
            merged = sample
        else:
            merged.merge(sample)
    return merged
