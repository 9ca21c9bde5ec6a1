"""A range's totals and 95th percentiles, and one key's series, from the stored steps."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from consumers.core.errors import printable
from consumers.core.messages.usage import UsageItem, UsageReport, UsageSeries, Volume
from consumers.core.units import DAY, SECOND, iso_time
from consumers.events.explorer.question import QueryError
from consumers.flows.usage.catalog import LINK, ROUTER_BYTES, Catalog, columns_among
from consumers.flows.usage.growth import growth_of
from consumers.flows.usage.question import UsageQuestion
from consumers.flows.usage.reading import Look, SeriesReader
from consumers.flows.usage.table import BPS_PER_BYTE, STEP_MS, UsageTable
from sketches.extension import Array

_DROPPED = 20  # One step in so many, rounded down.
_Z = 1.96
_TWICE_SHARE = 0.002  # Of the steps. A change of route shows one flow at two places too.
_LONGEST_SERIES_MS = 62 * DAY


class _Sums:
    """Of the keys that were asked about. Only the highest steps are held, to bound the memory."""

    def __init__(self, keys: list[bytes], steps: int) -> None:
        self.places: dict[bytes, int] = {}
        self._kept = steps // _DROPPED + 1
        self.exact = np.zeros((2, 0), object)  # Bytes and packets, which may pass 64 bits.
        self.variances, self.twice = np.zeros(0), np.zeros(0)
        self._highest = [np.zeros((0, self._kept), np.uint64)]  # Each is [column, step].
        self.busy: list[Array] = []  # Each whole day's 95th percentile.
        self.admit(keys)

    def admit(self, keys: list[bytes]) -> None:
        self.places |= {key: at for at, key in enumerate(keys, len(self.places))}
        more = 0, 2 * len(keys)
        self.exact = np.hstack([self.exact, np.zeros((2, more[1]), object)])
        self.variances, self.twice = np.pad(self.variances, more), np.pad(self.twice, more)
        self._highest = [np.pad(part, (more, (0, 0))) for part in self._highest]
        self.busy = [np.pad(day, more, constant_values=np.nan) for day in self.busy]

    def add(self, day: UsageTable) -> None:
        taken, given = columns_among(day.keys, self.places)
        sizes = np.zeros((len(self.twice), len(day.lacking)), np.uint64)
        sizes[given] = day.sizes.T[taken]
        self.exact[0] += sizes.sum(axis=1).astype(object)
        self.exact[1, given] += day.packets.sum(axis=0)[taken].astype(object)
        self.variances[given] += day.variances.sum(axis=0, dtype=float)[taken]
        self.twice[given] += np.count_nonzero(day.twice, axis=0)[taken]
        self._highest.append(sizes)
        if sum(part.shape[1] for part in self._highest) > 4 * self._kept:
            self.highest()
        if day.end_ms - day.start_ms == DAY:
            place = sizes.shape[1] - 1 - sizes.shape[1] // _DROPPED
            busy = np.partition(sizes, place, axis=1)[:, place] * BPS_PER_BYTE
            self.busy.append(np.where(busy > 0, busy, np.nan))

    def highest(self) -> Array:
        """[column, step]. The first of each column is its 95th percentile."""
        self._highest = [np.partition(np.hstack(self._highest), -self._kept)[:, -self._kept :]]
        return self._highest[0]


def report(
    question: UsageQuestion,
    catalog: Catalog,
    full_above: float,
    look: Look,
    is_restoring: bool = False,
) -> UsageReport:
    reader = SeriesReader(question, catalog, look)
    sums = _Sums([key for key in catalog.listed if question.matches(key, catalog)], reader.steps)
    checked = set(catalog.listed)
    for day in reader.days():
        if new := [key for key in day.keys if key not in checked][
            : 2 * catalog.max_keys - len(checked)
        ]:
            checked.update(new)
            sums.admit([key for key in new if question.matches(key, catalog)])
        sums.add(day)
    items = list(_items(sums, reader, question, catalog, full_above))
    items.sort(key=lambda item: -max(item.inbound.p95_bps, item.outbound.p95_bps))
    warnings = reader.warnings(is_restoring)
    if question.names and not items:
        warnings.append(f"There is no {_asked(question)}")
    elif not items and question.kind(catalog) != LINK:
        warnings.append("The config names no [[networks]]")
    elif not items and reader.steps:
        warnings.append("The flows name no interfaces")
    start, end = map(iso_time, reader.window)
    return UsageReport(
        window_start=start, window_end=end, steps=reader.steps, items=items, warnings=warnings
    )


def _items(
    sums: _Sums, reader: SeriesReader, question: UsageQuestion, catalog: Catalog, full_above: float
) -> Iterator[UsageItem]:
    highest, busy = sums.highest(), np.array(sums.busy).reshape(len(sums.busy), len(sums.twice))
    last_day_ms = reader.end_ms // DAY * DAY - DAY // 2
    steps, coverages = (reader.window[1] - reader.window[0]) // STEP_MS, dict[Any, float]()

    def volume(column: int, is_link: bool, speed: float | None) -> Volume:
        (size, packets), level = sums.exact[:, column], int(highest[column, 0])
        variance = float(sums.variances[column])
        found = Volume(
            bytes=size,
            packets=packets,
            average_bps=_rate(size / max(reader.steps, 1)),
            p95_bps=_rate(level),
            peak_bps=_rate(int(highest[column].max())),
            bytes_error=_share(_Z * variance**0.5 / size) if size else 0,
            p95_error=_share(_Z * (variance / size / level) ** 0.5) if level else 0,
            maybe_counted_twice=bool(sums.twice[column] > _TWICE_SHARE * reader.steps),
        )
        if is_link and (growth := growth_of(busy[:, column], speed and speed * full_above)):
            found.growth_per_month = round(growth.per_month, 4)
            if growth.days_to_full is not None:
                moment_s = (last_day_ms + growth.days_to_full * DAY) / SECOND
                found.full_on = f"{datetime.fromtimestamp(moment_s, question.zone):%Y-%m-%d}"
        return found

    for key, at in sums.places.items():
        subject, is_link = catalog.subject(key), key.startswith(LINK)
        if not (catalog.is_listed(key) or sums.exact[:, 2 * at : 2 * at + 2].any()):
            continue
        alike = key[:ROUTER_BYTES] * is_link, catalog.is_listed(key)
        if alike not in coverages:  # Rounded down, so that only a whole range reads 1.
            coverages[alike] = int(reader.whole(key).sum()) * 10**6 // max(steps, 1) / 10**6
        yield UsageItem(
            key=subject.key,
            coverage=coverages[alike],
            speed_bps=subject.speed_bps and round(subject.speed_bps),
            inbound=volume(2 * at, is_link, subject.speed_bps),
            outbound=volume(2 * at + 1, is_link, subject.speed_bps),
        )


def series(
    question: UsageQuestion, catalog: Catalog, look: Look, is_restoring: bool = False
) -> UsageSeries:
    """Raises QueryError."""
    if {name for name, _ in question.names} not in ({"network"}, {"router", "interface"}):
        raise QueryError('a series needs "network", or "router" and "interface"', "network")
    reader = SeriesReader(question, catalog, look)
    if reader.window[1] - reader.window[0] > _LONGEST_SERIES_MS:
        raise QueryError(f"a series can be of {_LONGEST_SERIES_MS // DAY} days at most", "start")
    key = next((key for key in catalog.listed if question.matches(key, catalog)), None)
    sizes = np.zeros((reader.steps, 2), np.uint64)
    for day in reader.days():
        key = key or next((key for key in day.keys if question.matches(key, catalog)), None)
        if key is not None and key in day.keys:
            first, column = (day.start_ms - reader.start_ms) // STEP_MS, 2 * day.keys.index(key)
            sizes[first : first + len(day.lacking)] = day.sizes[:, column : column + 2]
    points, warnings = [], reader.warnings(is_restoring)
    if key is None:
        warnings.append(f"There is no {_asked(question)}")
    else:
        starts = range(reader.start_ms, reader.end_ms, STEP_MS)
        columns = sizes.tolist(), reader.seen(key).tolist(), reader.whole(key).tolist()
        for start_ms, (inward, outward), is_seen, is_whole in zip(starts, *columns, strict=True):
            rates = (_rate(inward), _rate(outward)) if is_seen or outward else (None, None)
            points.append((start_ms, rates[0], rates[1], is_whole))
    return UsageSeries(
        key=dict(question.names), step_seconds=STEP_MS // SECOND, points=points, warnings=warnings
    )


def table_of(found: UsageReport, zone: ZoneInfo) -> Iterator[list[Any]]:
    """The headings, then a row for each key and direction."""
    names = list(found.items[0].key) if found.items else ["network"]
    edges = found.window_start, found.window_end
    span = [datetime.fromisoformat(edge).astimezone(zone).isoformat() for edge in edges]
    yield ["start", "end", *names, "direction", *Volume.__struct_fields__, "coverage"]
    for item in found.items:
        for direction, own in ("in", item.inbound), ("out", item.outbound):
            figures = [getattr(own, name) for name in Volume.__struct_fields__]
            yield [*span, *item.key.values(), direction, *figures, item.coverage]


def _asked(question: UsageQuestion) -> str:
    return " with ".join(f'{name} "{printable(value, 60)}"' for name, value in question.names)


def _rate(size: float) -> float:
    """Of a step with so many bytes."""
    return round(size * BPS_PER_BYTE, 2)


def _share(share: float) -> float:
    return float(f"{min(share, 1):.2g}")
