"""What merge remembers: the last panes in full, and a thinned sample of the last hour.

| Key          | Value                                          |
|--------------|------------------------------------------------|
| "a", pane    | a closed pane's sample                         |
| "h", time    | the hour's sample, of the panes before then    |
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np

from consumers.core.store import Store, number_at, ordered
from consumers.core.units import HOUR, MINUTE, SECOND
from consumers.events.windows.partials import NEVER
from consumers.flows.attacks.rows import (
    NO_ROWS,
    VictimPrefix,
    address_keys,
    join,
    read_rows,
    scramble,
    take,
    weights,
    write_rows,
)
from consumers.flows.attacks.sample import BUCKETS, Pane
from consumers.flows.attacks.shapes import SHAPES
from sketches.extension import Array, Reader, Writer

PANE_MS = 10 * SECOND  # Also the time over which a rate must reach a floor.
LONGEST_MS = 5 * MINUTE + PANE_MS  # A longer record keeps its true rate, for this long.
KEPT_PANES = LONGEST_MS // PANE_MS + 2
PAST_ROWS = 8192
SURE_PAST_S = 300
_LONGEST_FLUSH = 3  # Panes. More flows for longer than this are the new normal.
_GUARD_MS = 3 * PANE_MS  # A flood's first seconds must not count as its victim's past.
_FORGET_MS = 30 * MINUTE  # After a silence this long, the past says nothing.
_PANE, _PAST = b"a", b"h"
_KIND, _VERSION = "attack_history", 1


class HistoryState(msgspec.Struct, array_like=True):
    first_ms: int = NEVER  # Since when flows have been seen.
    last_ms: int = NEVER
    folded_ms: int = NEVER  # Panes before this are in the hour's sample.
    counts: list[float] = []  # What a pane's `counts` usually are.
    counted: int = 0
    surges: int = 0  # How many panes in a row have looked like a backlog.


@dataclass
class Scene:
    """All that is known at one moment."""

    now_ms: int
    first_ms: int
    panes: Sequence[Pane]
    live: Array  # The rows that count towards the present rate.
    _past: Sequence[Array]

    @cached_property
    def per_second(self) -> Array:
        """What turns a live row's counters into a rate."""
        return per_second(self.live)

    @property
    def past_end_ms(self) -> int:
        age_ms = self.now_ms - self.first_ms
        return self.now_ms - min(max(age_ms // 2, PANE_MS), _GUARD_MS)

    @property
    def past_seconds(self) -> float:
        return max(self.past_end_ms - max(self.first_ms, self.now_ms - HOUR), 0) / SECOND

    @cached_property
    def past(self) -> Array:
        rows = join(list(self._past))
        return take(rows, rows["time_ms"] < self.past_end_ms)

    @cached_property
    def has_ports(self) -> bool:
        """Without them, all UDP would pass for fragments."""
        return bool(self.live["src_port"].any() or self.live["dst_port"].any())

    @property
    def live_times_ms(self) -> Array:
        """When sampled flows came in the last two panes."""
        return np.concatenate([pane.rows["time_ms"] for pane in self.panes[-2:]])

    def recent(self, victim: VictimPrefix, from_ms: int) -> Array:
        rows = join([pane.rows for pane in self.panes if pane.last_ms >= from_ms])
        return take(rows, victim.holds(rows) & (rows["time_ms"] >= from_ms))


def per_second(rows: Array) -> Array:
    found: Array = rows["scale"] * (SECOND / np.maximum(rows["duration_ms"], PANE_MS, dtype=float))
    return found


def live_until_ms(rows: Array) -> Array:
    """A record counts for as long as it took, and so until its flow's next record comes."""
    lengths_ms = np.clip(rows["duration_ms"], PANE_MS, LONGEST_MS).astype(np.int64)
    found: Array = rows["time_ms"] + lengths_ms
    return found


class History:
    def __init__(self, store: Store, state: HistoryState) -> None:
        self._store, self._state = store, state
        stored = store.get(_PAST + ordered(state.folded_ms))
        self._past = _read_past(stored) if stored else NO_ROWS
        # Each pane, and those of its rows that were no part of an attack.
        self._panes: dict[int, tuple[Pane, Array]] = {
            number_at(key, 1): _read_pane(data)
            for key, data in store.scan(_PANE)
            if state.last_ms - KEPT_PANES * PANE_MS < number_at(key, 1)
        }
        self._live = _still_live(join([p.rows for p, _ in self._panes.values()]), state.last_ms)

    def scene(self, fresh: Sequence[Pane], now_ms: int) -> Scene:
        """With the panes that have not been added yet, oldest first."""
        state = self._state
        is_new = fresh[0].first_ms - state.last_ms > _FORGET_MS
        unfolded = [calm for at, (_, calm) in self._panes.items() if at >= state.folded_ms]
        past = [] if is_new else [self._past, *unfolded]
        rows = [pane.rows for pane in fresh]
        live = _still_live(join([self._live, *rows]), now_ms)
        panes = [*(pane for pane, _ in self._panes.values()), *fresh]
        first_ms = fresh[0].first_ms if is_new else state.first_ms
        return Scene(now_ms, first_ms, panes, live, past + rows)

    def unhurried(self, pane: Pane) -> Pane:
        """A pane as it would be had the collector not sent a backlog all at once."""
        if (surge := self._surge(pane)) == 1:
            return pane
        rows = pane.rows.copy()
        rows["scale"] /= surge
        return pane._replace(rows=rows)

    def _surge(self, pane: Pane) -> float:
        """A backlog brings many times the usual flows, of every shape and to most hosts.

        A download or a crowd brings them to a few hosts, and an attack brings suspect ones.
        """
        state = self._state
        if not state.counts or state.surges >= _LONGEST_FLUSH:
            return 1
        ordinary, usual = pane.counts[:BUCKETS], np.array(state.counts[:BUCKETS])
        is_known = usual.sum() >= 100 or pane.first_ms - state.last_ms > PANE_MS
        if not is_known or ordinary.sum() < 2 * usual.sum():
            return 1
        surge = float(np.median(ordinary / (usual + 2)))
        is_alike = pane.counts[BUCKETS] < 4 * surge * (state.counts[BUCKETS] + usual.sum() / 4 + 8)
        return surge if surge >= 2 and is_alike else 1

    def add(self, start_ms: int, pane: Pane, calm: Array) -> None:
        """`calm` is each row's scale without the attacks."""
        state = self._state
        if pane.first_ms - state.last_ms > _FORGET_MS:
            self._replace_past(NO_ROWS, start_ms)
            state.first_ms = pane.first_ms
        self._count(pane)
        state.last_ms = start_ms + PANE_MS
        self._live = _still_live(join([self._live, pane.rows]), state.last_ms)
        if len(pane.rows):
            self._panes[start_ms] = pane, _rescaled(pane.rows, calm)
            self._store.put(_PANE + ordered(start_ms), _write_pane(pane, calm))
        if start_ms - state.folded_ms >= 2 * MINUTE:
            self._fold(start_ms)
        for old_ms in [at for at in self._panes if at <= state.last_ms - KEPT_PANES * PANE_MS]:
            del self._panes[old_ms]
            self._store.delete(_PANE + ordered(old_ms))

    def _count(self, pane: Pane) -> None:
        state = self._state
        if self._surge(pane) > 1:
            state.surges += 1
            return
        state.counted = 1 if state.surges >= _LONGEST_FLUSH else min(state.counted + 1, 30)
        usual = np.array(state.counts or 0)
        state.counts, state.surges = (usual + (pane.counts - usual) / state.counted).tolist(), 0

    def _fold(self, before_ms: int) -> None:
        span = range(self._state.folded_ms, before_ms)
        rows = join([self._past, *(calm for at, (_, calm) in self._panes.items() if at in span)])
        rows = take(rows, rows["time_ms"] >= before_ms - HOUR)
        self._replace_past(_thinned(rows, before_ms), before_ms)
        # A paused worker's late write can bring an old pane back.
        self._store.clear(_PANE, _PANE + ordered(min(self._panes, default=before_ms)))

    def _replace_past(self, rows: Array, folded_ms: int) -> None:
        self._past, self._state.folded_ms = rows, folded_ms
        self._store.clear(_PAST, _PAST + ordered(folded_ms))
        if len(rows):
            out = Writer(_KIND, _VERSION)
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


def _thinned(rows: Array, salt: int) -> Array:
    """A priority sample that favours small hosts and rare shapes, so that each keeps a past."""
    if len(rows) <= PAST_ROWS:
        return rows
    amounts = weights(rows) * rows["scale"]
    _, group = np.unique(scramble(address_keys(rows, "dst")) + rows["shape"], return_inverse=True)
    importance = amounts / np.sqrt(np.bincount(group, amounts))[group]
    places = np.arange(len(rows), dtype=np.uint64) + np.uint64(salt * 2**20 % 2**63)
    priority = importance / ((scramble(scramble(places)) >> np.uint64(11)) + 1.0) * 2.0**53
    threshold = np.partition(priority, -PAST_ROWS - 1)[-PAST_ROWS - 1]
    scale = rows["scale"] * np.maximum(threshold / importance, 1)
    return _rescaled(rows, np.where(priority > threshold, scale, 0))


def _write_pane(pane: Pane, calm: Array) -> bytes:
    out = Writer(_KIND, _VERSION)
    write_rows(out, pane.rows)
    changed = np.flatnonzero(calm != pane.rows["scale"]).astype(np.uint32)
    span_ms = np.array([pane.first_ms, pane.last_ms])
    for array in pane.sources, pane.source_limits, pane.counts, span_ms, changed, calm[changed]:
        out.array(array)
    return out.finish()


def _read_pane(data: bytes) -> tuple[Pane, Array]:
    source = Reader(data, _KIND, _VERSION)
    rows, sources, limits = read_rows(source), source.array("u8"), source.array("u8", SHAPES)
    pane = Pane(rows, sources, limits, source.array("i8"), *source.array("i8", 2).tolist())
    calm, changed = rows["scale"].copy(), source.array(np.uint32)
    calm[changed] = source.array(np.float32, len(changed))
    return pane, _rescaled(rows, calm)


def _read_past(data: bytes) -> Array:
    return read_rows(Reader(data, _KIND, _VERSION))
