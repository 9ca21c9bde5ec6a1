"""What merge remembers: the last panes in full, and a thinned sample of the last hour.

| Key          | Value                                          |
|--------------|------------------------------------------------|
| "a", pane    | a closed pane's sample                         |
| "h", time    | the hour's sample, of the panes before then    |
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import msgspec
import numpy as np

from consumers.core.prefixes import Prefix
from consumers.core.store import Store, number_at, ordered
from consumers.core.units import HOUR, MINUTE, SECOND
from consumers.events.windows.partials import NEVER
from consumers.flows.attacks.past import Past
from consumers.flows.attacks.rows import (
    NO_ROWS,
    VERSION,
    address_keys,
    join,
    read_rows,
    scramble,
    take,
    weights,
    within,
    write_rows,
)
from consumers.flows.attacks.sample import BUCKETS, Pane
from consumers.flows.attacks.shapes import SHAPES
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import trimmed
from sketches.extension import Array, Reader, Writer, priorities

PANE_MS = 10 * SECOND  # Also the time over which a rate must reach a floor.
LONGEST_MS = 5 * MINUTE + PANE_MS  # A longer record keeps its true rate, for this long.
KEPT_PANES = LONGEST_MS // PANE_MS + 2
PAST_ROWS = 8192
_LONGEST_FLUSH = 3  # Panes. More flows for longer than this are the new normal.
_GUARD_MS = 2 * PANE_MS
_FOLD_MS, _PAST_STEP_MS = 2 * MINUTE, 3 * PANE_MS  # How often the past is stored, and made anew.
_FORGET_MS = 30 * MINUTE  # After a silence this long, the past says nothing.
_PANE, _PAST = b"a", b"h"
_KIND = "attack_history"


class HistoryState(msgspec.Struct, array_like=True):
    first_ms: int = NEVER  # Since when flows have been seen.
    last_ms: int = NEVER
    folded_ms: int = NEVER  # Panes before this are in the hour's sample.
    counts: list[float] = []  # What a pane's `counts` usually are.
    counted: int = 0
    backlogs: int = 0  # How many panes in a row have looked like a backlog.


@dataclass
class RecentFlows:
    """All that is known at one moment."""

    now_ms: int
    panes: Sequence[Pane]
    live: Array  # The rows that count towards the present rate.
    _past: Callable[[], Past]

    @cached_property
    def past(self) -> Past:
        return self._past()

    @cached_property
    def evidence(self) -> Array:
        """The rows to judge by: the last minute's, and enough of each long flow's records."""
        since_ms = self.now_ms - Limits.evidence_s * SECOND
        parts = [pane.rows for pane in self.panes if pane.first_ms >= since_ms]
        for rows in (pane.rows for pane in self.panes if pane.first_ms < since_ms):
            reach_ms = rows["duration_ms"].astype(float) * Limits.least_records
            is_needed = (rows["time_ms"] >= since_ms) | (rows["time_ms"] + reach_ms >= self.now_ms)
            parts.append(take(rows, is_needed))
        return join(parts)

    def exports(self, field: str) -> bool:
        """A field that the collector does not send reads as 0 in every row."""
        return bool(self.evidence[field].any())

    def to(self, victim: Prefix) -> Array:
        """All its rows of the last few minutes."""
        return join([take(pane.rows, within(victim, pane.rows)) for pane in self.panes])


def per_second(rows: Array) -> Array:
    found: Array = rows["scale"] * (SECOND / np.maximum(rows["duration_ms"], PANE_MS, dtype=float))
    return found


def live_until_ms(rows: Array) -> Array:
    """A record counts for as long as it took, and so until its flow's next record comes."""
    lengths_ms = np.clip(rows["duration_ms"], PANE_MS, LONGEST_MS).astype(np.int64)
    found: Array = rows["time_ms"] + lengths_ms
    return found


class FlowHistory:
    def __init__(self, store: Store, state: HistoryState) -> None:
        self._store, self._state = store, state
        self._cached: tuple[tuple[int, int], Past] | None = None
        stored = store.get(_PAST + ordered(state.folded_ms))
        self._past = _read_past(stored) if stored else NO_ROWS
        # Each pane, and those of its rows that were no part of an attack.
        self._panes: dict[int, tuple[Pane, Array]] = {
            number_at(key, 1): _read_pane(data)
            for key, data in store.scan(_PANE)
            if state.last_ms - KEPT_PANES * PANE_MS < number_at(key, 1)
        }
        self._live = _still_live(join([p.rows for p, _ in self._panes.values()]), state.last_ms)

    def recent(self, fresh: Sequence[Pane], now_ms: int) -> RecentFlows:
        """With the panes that have not been added yet, oldest first."""
        is_new = fresh[0].first_ms - self._state.last_ms > _FORGET_MS
        live = _still_live(join([self._live, *(pane.rows for pane in fresh)]), now_ms)
        panes = [*(pane for pane, _ in self._panes.values()), *fresh]
        past = partial(Past, NO_ROWS, now_ms, now_ms) if is_new else self._closed_past
        return RecentFlows(now_ms, panes, live, past)

    def _closed_past(self) -> Past:
        """It stops short of the newest panes, which may hold a flood's first seconds."""
        state = self._state
        age_ms = state.last_ms - state.first_ms
        step_ms = PANE_MS if age_ms < _FOLD_MS else _PAST_STEP_MS
        end_ms = (state.last_ms - min(age_ms // 4, _GUARD_MS)) // step_ms * step_ms
        if not self._cached or self._cached[0] != (end_ms, state.folded_ms):
            unfolded = (rows for at, (_, rows) in self._panes.items() if at >= state.folded_ms)
            rows, start_ms = join([self._past, *unfolded]), max(state.first_ms, end_ms - HOUR)
            rows = take(rows, (start_ms <= rows["time_ms"]) & (rows["time_ms"] < end_ms))
            self._cached = (end_ms, state.folded_ms), Past(_thinned(rows, end_ms), start_ms, end_ms)
        return self._cached[1]

    def without_backlog(self, pane: Pane) -> Pane:
        """A pane as it would be had the collector not sent a backlog all at once."""
        if (factor := self._backlog_factor(pane)) == 1:
            return pane
        rows = pane.rows.copy()
        rows["scale"] /= factor
        return pane._replace(rows=rows)

    def _backlog_factor(self, pane: Pane) -> float:
        """A backlog brings many times the usual flows, of every shape and to most hosts.

        A download or a crowd brings them to a few hosts, and an attack brings suspect ones.
        """
        state = self._state
        if not state.counts or state.backlogs >= _LONGEST_FLUSH:
            return 1
        ordinary, usual = pane.counts[:BUCKETS], np.array(state.counts[:BUCKETS])
        is_known = usual.sum() >= 100 or pane.first_ms - state.last_ms > PANE_MS
        if not is_known or ordinary.sum() < 2 * usual.sum():
            return 1
        factor = float(np.median(ordinary / (usual + 2)))
        is_alike = pane.counts[BUCKETS] < 4 * factor * (state.counts[BUCKETS] + usual.sum() / 4 + 8)
        return factor if factor >= 2 and is_alike else 1

    def add(self, start_ms: int, pane: Pane, ordinary_scale: Array) -> None:
        """`ordinary_scale` is each row's scale without the attacks."""
        state = self._state
        if pane.first_ms - state.last_ms > _FORGET_MS:
            self._replace_past(NO_ROWS, start_ms)
            state.first_ms = pane.first_ms
        self._count(pane)
        state.last_ms = start_ms + PANE_MS
        self._live = _still_live(join([self._live, pane.rows]), state.last_ms)
        if len(pane.rows):
            self._panes[start_ms] = pane, _rescaled(pane.rows, ordinary_scale)
            self._store.put(_PANE + ordered(start_ms), _write_pane(pane, ordinary_scale))
        if start_ms - state.folded_ms >= _FOLD_MS:
            self._fold(start_ms)
        for old_ms in [at for at in self._panes if at <= state.last_ms - KEPT_PANES * PANE_MS]:
            del self._panes[old_ms]
            self._store.delete(_PANE + ordered(old_ms))

    def _count(self, pane: Pane) -> None:
        state = self._state
        if self._backlog_factor(pane) > 1:
            state.backlogs += 1
            return
        state.counted = 1 if state.backlogs >= _LONGEST_FLUSH else min(state.counted + 1, 30)
        usual = np.array(state.counts or 0)
        state.counts, state.backlogs = (usual + (pane.counts - usual) / state.counted).tolist(), 0

    def _fold(self, before_ms: int) -> None:
        span = range(self._state.folded_ms, before_ms)
        rows = join([self._past, *(rows for at, (_, rows) in self._panes.items() if at in span)])
        rows = take(rows, rows["time_ms"] >= before_ms - HOUR)
        self._replace_past(_thinned(rows, before_ms), before_ms)
        # A paused worker's late write can bring an old pane back.
        self._store.clear(_PANE, _PANE + ordered(min(self._panes, default=before_ms)))

    def _replace_past(self, rows: Array, folded_ms: int) -> None:
        self._past, self._state.folded_ms = rows, folded_ms
        self._store.clear(_PAST, _PAST + ordered(folded_ms))
        if len(rows):
            out = Writer(_KIND, VERSION)
            write_rows(out, rows)
            self._store.put(_PAST + ordered(folded_ms), out.finish())


def _still_live(rows: Array, now_ms: int) -> Array:
    return take(rows, live_until_ms(rows) >= now_ms)


def _rescaled(rows: Array, scale: Array) -> Array:
    if np.array_equal(scale, rows["scale"]):
        return rows
    kept = take(rows, scale > 0)
    kept["scale"] = scale[scale > 0]
    return kept


def _thinned(rows: Array, seed: int) -> Array:
    """A priority sample that favours small hosts and rare shapes, so that each keeps a past."""
    if len(rows) <= PAST_ROWS:
        return rows
    _, group = np.unique(scramble(address_keys(rows, "dst")) + rows["shape"], return_inverse=True)
    rows = trimmed(rows, group)
    amounts = weights(rows) * rows["scale"]
    importance = (amounts / np.sqrt(np.bincount(group, amounts) + 1)[group])[None]
    places = np.arange(len(rows), dtype=np.uint64)
    salt = priorities.salt_of(seed % 2**63)
    kept, thresholds = priorities.thin(places, importance, np.zeros(1), PAST_ROWS, salt)
    rows = take(rows, kept)
    rows["scale"] /= priorities.chances(importance[:, kept], thresholds)
    return rows


def _write_pane(pane: Pane, ordinary_scale: Array) -> bytes:
    out = Writer(_KIND, VERSION)
    write_rows(out, pane.rows)
    changed = np.flatnonzero(ordinary_scale != pane.rows["scale"]).astype(np.uint32)
    span_ms = np.array([pane.first_ms, pane.last_ms])
    for array in (
        pane.sources,
        pane.source_limits,
        pane.counts,
        span_ms,
        changed,
        ordinary_scale[changed],
    ):
        out.array(array)
    return out.finish()


def _read_pane(data: bytes) -> tuple[Pane, Array]:
    source = Reader(data, _KIND, VERSION)
    rows, sources, limits = read_rows(source), source.array("u8"), source.array("u8", SHAPES)
    pane = Pane(rows, sources, limits, source.array("i8"), *source.array("i8", 2).tolist())
    ordinary_scale, changed = rows["scale"].copy(), source.array(np.uint32)
    ordinary_scale[changed] = source.array(np.float32, len(changed))
    return pane, _rescaled(rows, ordinary_scale)


def _read_past(data: bytes) -> Array:
    return read_rows(Reader(data, _KIND, VERSION))
