"""Exact sums for some links and networks, in five-minute steps."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from consumers.core.units import MINUTE, SECOND
from consumers.flows.usage.catalog import LINK, ROUTER_BYTES, Catalog, columns_among
from sketches.extension import Array

STEP_MS = 5 * MINUTE
BPS_PER_BYTE = 8 * SECOND / STEP_MS  # Turns a step's bytes into its rate.
_TYPES = np.uint64, np.uint64, np.float32, np.uint8
_VARIANCE_BITS = 20  # Dropped from each stored variance, which leaves it within 6%.


@dataclass
class UsageTable:
    """The arrays are [step, column]."""

    keys: list[bytes]
    start_ms: int
    sizes: Array  # Bytes.
    packets: Array
    variances: Array  # Of the bytes, from sampling in routers.
    twice: Array  # Not 0 where a flow was seen at two places.
    lacking: Array  # For each step, not 0 if there was no room for some keys.

    @classmethod
    def zeros(cls, keys: list[bytes], start_ms: int, end_ms: int) -> Self:
        steps = (end_ms - start_ms) // STEP_MS
        sizes, packets, variances, twice = (np.zeros((steps, 2 * len(keys)), t) for t in _TYPES)
        return cls(keys, start_ms, sizes, packets, variances, twice, np.zeros(steps, np.uint8))

    @classmethod
    def total(cls, tables: Sequence[Self], catalog: Catalog) -> Self:
        span = min(each.start_ms for each in tables), max(each.end_ms for each in tables)
        found = cls.zeros(joint_keys(tables, catalog), *span)
        found.add(tables)
        return found

    @property
    def end_ms(self) -> int:
        return self.start_ms + len(self.lacking) * STEP_MS

    @property
    def cells(self) -> tuple[Array, Array, Array, Array]:
        return self.sizes, self.packets, self.variances, self.twice

    def add(self, tables: Sequence[Self]) -> None:
        """Whatever of them lies in this one's steps and keys."""
        places = {key: at for at, key in enumerate(self.keys)}
        for table in tables:
            span = max(self.start_ms, table.start_ms), min(self.end_ms, table.end_ms)
            if span[0] >= span[1]:
                continue
            own, theirs = (
                slice(*((ms - each.start_ms) // STEP_MS for ms in span)) for each in (self, table)
            )
            taken: Array | slice
            given: Array | slice
            taken = given = slice(None)
            if table.keys != self.keys:
                taken, given = columns_among(table.keys, places)
                self.lacking[own] |= len(taken) < 2 * len(table.keys)
            for sums, amounts in zip(self.cells[:3], table.cells, strict=False):
                sums[own, given] += amounts[theirs, taken]
            self.twice[own, given] |= table.twice[theirs, taken]
            self.lacking[own] |= table.lacking[theirs]

    @cached_property
    def heard(self) -> dict[bytes, Array]:
        """For each router, whether its flows cover some of each step. Add nothing after this."""
        places: dict[bytes, list[int]] = {}
        for at, key in enumerate(self.keys):
            if key.startswith(LINK):
                places.setdefault(key[:ROUTER_BYTES], []).append(2 * at)
        return {router: self.sizes[:, own].max(axis=1) > 0 for router, own in places.items()}

    def stored(self) -> list[Array]:
        half, bits = np.uint32(1 << _VARIANCE_BITS - 1), np.uint32(_VARIANCE_BITS)
        rounded = (self.variances.view(np.uint32) + half >> bits << bits).view(np.float32)
        return [self.sizes, self.packets, rounded, self.twice, self.lacking]


def joint_keys(tables: Sequence[UsageTable], catalog: Catalog) -> list[bytes]:
    """Past the limit, those that the config lists come first, and then the largest."""
    keys = list(dict.fromkeys(chain.from_iterable(table.keys for table in tables)))
    if len(keys) > catalog.max_keys:
        sizes = Counter[bytes]()
        for table in tables:
            own = table.sizes.sum(axis=0).reshape(-1, 2).sum(axis=1).tolist()
            sizes.update(dict(zip(table.keys, own, strict=True)))
        keys.sort(key=lambda key: (not catalog.is_listed(key), -sizes[key], key))
    return sorted(keys[: catalog.max_keys])
