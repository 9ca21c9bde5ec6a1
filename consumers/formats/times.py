"""From decoded time cells to a time for every record."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from consumers.core.config.stream import StreamConfig
from consumers.core.input import Messages, Reject
from consumers.core.units import LAST_MS, MINUTE
from consumers.formats.batch import Batch
from consumers.formats.decoding import Cells
from sketches.extension import Array, Column


class Times:
    def __init__(self, stream: StreamConfig, expected: str | None) -> None:
        """`expected` names the field that should have held the time."""
        self._zone = None if stream.timezone == "UTC" else ZoneInfo(stream.timezone)
        self._default_ms = stream.default_time_ms
        where = f' in "{expected}"' if expected else ""
        self._no_time = (
            f'it has no time{where}. Name the time field in the stream\'s "time", '
            'or give such records a "default_time"'
        )

    def in_utc(self, column: Column, messages: Messages, origin: Array) -> Array:
        """Epoch milliseconds, and 0 where there is no time."""
        time_ms = column.low.view(np.int64)
        if self._zone is None or not column.high.any():
            return time_ms
        minutes, which = np.unique(time_ms // MINUTE, return_inverse=True)
        offsets = np.array([offsets_ms(self._zone, minute) for minute in minutes.tolist()])
        first = time_ms - offsets[which, 0]
        # When clocks go back, an hour comes twice. Kafka's timestamp tells which one is meant.
        if (offsets[:, 0] > offsets[:, 1]).any():
            second, stamps = time_ms - offsets[which, 1], messages.timestamps_ms[origin]
            first = np.where((second > first) & (2 * stamps > first + second), second, first)
        return np.where(column.high, first, time_ms)

    def batch(
        self, columns: dict[str, Column], time_ms: Array, messages: Messages, cells: Cells
    ) -> tuple[Batch, list[Reject]]:
        if np.count_nonzero(time_ms) == len(time_ms):
            return Batch(columns, time_ms, cells.origin), cells.rejects
        stamps = messages.timestamps_ms[cells.origin]
        time_ms = np.where(time_ms, time_ms, np.where(stamps > 0, stamps, self._default_ms))
        rejects = [Reject(index, self._no_time) for index in cells.origin[time_ms == 0].tolist()]
        batch = Batch(columns, time_ms, cells.origin)
        return batch.take(np.flatnonzero(time_ms)) if rejects else batch, cells.rejects + rejects


def offsets_ms(zone: ZoneInfo, minute: int) -> list[int]:
    """The zone's offsets at this local minute, the first time that it comes and the second."""
    local = datetime(1970, 1, 1, tzinfo=zone) + timedelta(minutes=min(minute, LAST_MS // MINUTE))
    offsets = (local.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return [offset // timedelta(milliseconds=1) for offset in offsets]
