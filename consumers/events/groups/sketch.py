"""`group_by`: sketches of their own for some groups, and shared sketches for all of them."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from consumers.events.columns import last_up_to
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch
from sketches.base import Sketch
from sketches.extension import NO_KEYS, Array, Keys, Reader, Writer, joint_seed, kernel
from sketches.heavy_hitters import HeavyHitters

_COUNTED_GROUPS = 8192  # Up to this many, every group has exact totals.


class GroupSketch(NamedTuple):
    label: Keys  # One row.
    summary: Summary


class SharedSketches(NamedTuple):
    """Every record counts here, whatever its group."""

    records: HeavyHitters  # By group, as are the next two.
    positive: HeavyHitters
    negative: HeavyHitters
    pairs: Any  # The kind's sketch of (group, key).

    @staticmethod
    def around(pairs: Sketch, room: int) -> "SharedSketches":
        epsilon = 1 / (min(room, _COUNTED_GROUPS) // 2)
        records, positive, negative = (HeavyHitters(epsilon) for _ in range(3))
        return SharedSketches(records, positive, negative, pairs)

    def add(self, labels: Keys, weights: Array) -> None:
        self.records.update(labels)
        self.positive.update(labels, np.maximum(weights, 0))
        if weights.min() < 0:
            self.negative.update(labels.take(np.flatnonzero(weights < 0)), -weights[weights < 0])

    def totals(self) -> dict[tuple[Any, ...], tuple[int, float]]:
        """The records and the total of each group that is tracked."""
        records, positive, negative = (
            {as_tuple(item.key): item.estimate for item in sketch.top(None)} for sketch in self[:3]
        )
        return {
            label: (int(records.get(label, 1)), positive.get(label, 0) - negative.get(label, 0))
            for label in records | positive | negative
        }


class GroupedSketch(Sketch):
    """The `limit` groups whose hashes are smallest have sketches of their own.

    A group that is kept in the end was kept by every part that saw it, so it has all its records,
    whatever the order of records and merges. Choosing by size could not promise that, so the heavy
    keys of the other groups come from `shared`. That is None for a kind that has no keys to find,
    and for a summary with parts of format version 1.
    """

    _KIND = "groups"
    _VERSION = 2
    _inner: ClassVar[type[Sketch]]
    _pairs: ClassVar[type[Sketch] | None]

    def __init__(self, limit: int, salt: int, shared: SharedSketches | None = None) -> None:
        self.limit, self._salt, self.shared = limit, salt, shared
        self.kept: dict[int, GroupSketch] = {}

    @property
    def nbytes(self) -> int:
        own = (group.summary.sketch for group in self.kept.values())
        return sum(sketch.nbytes for sketch in (*own, *(self.shared or ())))

    @property
    def kept_records(self) -> int:
        return sum(group.summary.records for group in self.kept.values())

    def would_keep(self, fingerprint: int) -> bool:
        return len(self.kept) < self.limit or fingerprint <= max(self.kept)

    def split(
        self, batch: Batch, labels: Keys, new_sketch: Callable[[int], Sketch]
    ) -> Iterator[tuple[Summary, Batch]]:
        """The summary of each kept group in the batch, with that group's records."""
        parts = batch.derive(("groups", labels), lambda: _Parts(labels))
        for at, fingerprint in enumerate(parts.hashes[: self.limit].tolist()):
            if fingerprint not in self.kept:
                if not self.would_keep(fingerprint):
                    return
                label = NO_KEYS.gather(labels, ~parts.rows(at)[:1])
                sketch = new_sketch(joint_seed(self._salt, fingerprint))
                self.kept[fingerprint] = GroupSketch(label, Summary(sketch))
                self._trim()
            yield self.kept[fingerprint].summary, parts.records(batch, at)

    def compared(
        self, before: "GroupedSketch | None", empty: Sketch
    ) -> Iterator[tuple[tuple[Any, ...], Summary, Summary | None]]:
        """Each kept group's label, its summary and, if that is known, its summary in `before`."""
        kept = dict(self.kept)
        for fingerprint, (label, _) in before.kept.items() if before else ():
            if fingerprint not in kept and self.would_keep(fingerprint):
                kept[fingerprint] = GroupSketch(label, Summary(empty))  # It has fallen silent.
        for fingerprint, (label, own) in sorted(kept.items()):
            earlier = None
            if before and before.would_keep(fingerprint):
                known = before.kept.get(fingerprint)
                earlier = known.summary if known else Summary(empty)
            yield as_tuple(label.value(0)), own, earlier

    def _trim(self) -> None:
        for fingerprint in sorted(self.kept)[self.limit :]:
            del self.kept[fingerprint]

    def _parameters(self) -> dict[str, Any]:
        return {}

    def _merge(self, other: Self) -> None:
        self.limit, self._salt = min(self.limit, other.limit), min(self._salt, other._salt)
        for fingerprint, group in other.kept.items():
            if fingerprint in self.kept:
                self.kept[fingerprint].summary.merge(group.summary)
            elif self.would_keep(fingerprint):
                self.kept[fingerprint] = GroupSketch(group.label, deepcopy(group.summary))
        self._trim()
        if self.shared and other.shared:
            for mine, theirs in zip(self.shared, other.shared, strict=True):
                mine.merge(theirs)
        else:
            self.shared = None

    def _write(self, out: Writer) -> None:
        for integer in (self.limit, self._salt, len(self.kept)):
            out.integer(integer)
        for _, group in sorted(self.kept.items()):
            group.label.write(out)
            out.blob(group.summary.to_bytes())
        out.integer(self.shared is not None)
        for sketch in self.shared or ():
            out.blob(sketch.to_bytes())

    @classmethod
    def _read(cls, source: Reader) -> Self:
        groups = cls(source.integer(), source.integer())
        for _ in range(source.integer()):
            label = Keys.read(source)
            source.require(len(label) == 1, "a group has no name")
            summary = Summary.from_bytes(source.blob(), cls._inner)
            groups.kept[int(label.hashes[0])] = GroupSketch(label, summary)
        if source.version > 1 and source.integer() and cls._pairs:
            records, positive, negative = (HeavyHitters.from_bytes(source.blob()) for _ in range(3))
            pairs = cls._pairs.from_bytes(source.blob())
            groups.shared = SharedSketches(records, positive, negative, pairs)
        return groups


@cache
def groups_of(kind: type[Sketch], pairs: Any) -> type[GroupedSketch]:
    """The class whose bytes hold groups of this kind of sketch."""
    return type(f"{kind.__name__}Groups", (GroupedSketch,), {"_inner": kind, "_pairs": pairs})


def as_tuple(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)


class _Parts:
    """A batch's rows by group, in the order of the groups' hashes."""

    def __init__(self, labels: Keys) -> None:
        ordered = np.sort(labels.hashes)
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)])
        self.hashes, self._edges = ordered[starts], np.append(starts, len(ordered))
        self._order = _by_group(labels.hashes, self.hashes, starts)
        self._records: dict[int, Batch] = {}

    def rows(self, at: int) -> Array:
        return self._order[self._edges[at] : self._edges[at + 1]]

    def records(self, batch: Batch, at: int) -> Batch:
        if len(self.hashes) == 1:
            return batch
        if at not in self._records:
            self._records[at] = batch.take(self.rows(at))
        return self._records[at]


@kernel
def _by_group(hashes: Array, groups: Array, starts: Array) -> Array:
    """A counting sort, which keeps each group's rows in order."""
    order, free = np.empty(len(hashes), np.int64), starts.copy()
    for row in range(len(hashes)):
        group = last_up_to(groups, hashes[row])
        order[free[group]] = row
        free[group] += 1
    return order
