"""True rates as a windowed monitor attaches them."""

from collections.abc import Iterable

from consumers.core.store import Store
from consumers.events.rates import RateOptions
from consumers.flows.rates import cells
from consumers.flows.rates.counter import CounterSize, TableCounter
from consumers.flows.rates.pane_rates import PaneRates
from consumers.flows.rates.readout import TableReadout
from consumers.flows.rates.store import TableStore

_LEAST_SENT_CELLS = 256
_SENT_CELLS_PER_LISTED_KEY = 16


class TrueRates:
    fields: tuple[str, ...] = cells.FIELDS

    def __init__(self, options: RateOptions) -> None:
        self._options = options
        shape = options.pane_ms, cells.WEIGHTS.index(options.weight), options.tables
        if options.listed is None:
            self._size = CounterSize(*shape, options.epsilon / 2)
        else:
            sent = max(_LEAST_SENT_CELLS, _SENT_CELLS_PER_LISTED_KEY * options.listed)
            self._size = CounterSize(*shape, options.epsilon, sent)
        self.open_bytes = self._size.nbytes(options.key_width)
        self.stored_bytes = self._size.stored_bytes(options.key_width)

    def counter(self) -> TableCounter:
        return TableCounter(self._size)

    def store(self, facts: Store) -> TableStore:
        return TableStore(facts, self._options.pane_ms)

    def combine(self, parts: Iterable[PaneRates]) -> PaneRates | None:
        return PaneRates.combine(parts)

    def readout(self, rates: PaneRates | None, records: int, length_ms: int) -> TableReadout | None:
        # Records that were counted by a release without rates have none.
        if rates is None or rates.records != records:
            return None
        return TableReadout(rates, length_ms, self._options.delta, self._options.group_width)
