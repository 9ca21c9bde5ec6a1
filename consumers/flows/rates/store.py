"""One monitor's rates in the table. What a pane's records spread past its end is carried on.

| Key                            | Value                                                     |
|--------------------------------|-----------------------------------------------------------|
| "q", pane, partition, version  | the rates of an open pane on one partition                |
| "s", pane                      | what fell into a closed pane, from its records or earlier |
| "t", pane                      | what the closed panes carry into this, the first open one |
"""

from collections.abc import Iterator
from itertools import chain, groupby

from consumers.core.store import Store, number_at, ordered
from consumers.events.windows.partials import Span
from consumers.flows.rates.pane_rates import PaneRates

_OPEN, _SETTLED, _CARRIED = b"q", b"s", b"t"
_SPARE_PANES = 4


class TableStore:
    def __init__(self, facts: Store, pane_ms: int) -> None:
        self._facts, self._pane_ms = facts, pane_ms

    def store(self, pane_ms: int, partition: int, version: int, data: bytes) -> None:
        """Keep the rates of a partial that is the newest of its pane and partition."""
        prefix = _OPEN + ordered(pane_ms, partition)
        self._facts.clear(prefix)
        if data:
            self._facts.put(prefix + ordered(version), data)

    def shortest_ms(self, data: bytes) -> float:
        return PaneRates.shortest_in(data)

    def carries(self, pane_ms: int) -> bool:
        return self._facts.get(_CARRIED + ordered(pane_ms)) is not None

    def close(self, pane_ms: int) -> None:
        own = (rates for _, rates in self._open(pane_ms, pane_ms + 1))
        whole = PaneRates.combine(chain(own, self._carried(pane_ms)))
        if whole is None:
            return
        settled = whole.settled(self._pane_ms)
        self._facts.put(_SETTLED + ordered(pane_ms), settled.to_bytes())
        if not (carried := whole.after(1, self._pane_ms)).is_empty:
            self._facts.put(_CARRIED + ordered(pane_ms + self._pane_ms), carried.to_bytes())
        self._facts.clear(_OPEN + ordered(pane_ms))
        self._facts.clear(_CARRIED + ordered(pane_ms))

    def known(self, span: Span, closed_ms: int, grace_ms: int) -> PaneRates | None:
        """What the records so far spread over a span. Further records can only add to it."""
        return PaneRates.combine(self._parts(span, closed_ms, grace_ms))

    def expected(self, span: Span, closed_ms: int, grace_ms: int) -> PaneRates | None:
        """As `known`, for a span whose last pane is still filling."""
        pane_ms = self._pane_ms
        last_ms = span[1] - pane_ms
        earlier = self._reaching(last_ms, last_ms, closed_ms, grace_ms)
        last = PaneRates.combine(
            chain(
                (rates for _, rates in self._open(last_ms, span[1])),
                (rates.after((last_ms - at) // pane_ms, pane_ms) for at, rates in earlier),
            )
        )
        before = self.known((last_ms - pane_ms, last_ms), closed_ms, grace_ms)
        if last is None or before is None:
            return self.known(span, closed_ms, grace_ms)
        others = self._parts((span[0], last_ms), closed_ms, grace_ms)
        return PaneRates.combine(chain(others, [last.expected(before, pane_ms)]))

    def expire(self, before_ms: int) -> None:
        for kind in (_OPEN, _SETTLED, _CARRIED):
            self._facts.clear(kind, kind + ordered(before_ms))

    def _parts(self, span: Span, closed_ms: int, grace_ms: int) -> Iterator[PaneRates]:
        start_ms, end_ms = span
        edges = ordered(start_ms), ordered(min(end_ms, closed_ms))
        for _, data in self._facts.scan(_SETTLED + edges[0], _SETTLED + edges[1]):
            yield PaneRates.from_bytes(data)
        if end_ms > max(start_ms, closed_ms):
            for at, rates in self._reaching(start_ms, end_ms, closed_ms, grace_ms):
                yield rates.between(start_ms - at, end_ms - at, self._pane_ms)

    def _reaching(
        self, start_ms: int, end_ms: int, closed_ms: int, grace_ms: int
    ) -> Iterator[tuple[int, PaneRates]]:
        """The rates that are not settled and may reach into a span, each with its pane."""
        yield from ((closed_ms, rates) for rates in self._carried(closed_ms))
        # Only a backlog has more panes open than these, and its open windows are partial anyway.
        oldest_ms = start_ms - grace_ms - _SPARE_PANES * self._pane_ms
        yield from self._open(max(oldest_ms, closed_ms), end_ms)

    def _carried(self, pane_ms: int) -> list[PaneRates]:
        data = self._facts.get(_CARRIED + ordered(pane_ms))
        return [PaneRates.from_bytes(data)] if data else []

    def _open(self, start_ms: int, end_ms: int) -> Iterator[tuple[int, PaneRates]]:
        """The latest version for each pane and partition; a stale write may leave older ones."""
        stored = self._facts.scan(_OPEN + ordered(start_ms), _OPEN + ordered(end_ms))
        for prefix, versions in groupby(stored, lambda item: item[0][:17]):
            yield number_at(prefix, 1), PaneRates.from_bytes(list(versions)[-1][1])
