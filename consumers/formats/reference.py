"""Decoding record by record with a library parser."""

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from ipaddress import ip_address
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from consumers.formats.batch import Batch
from consumers.formats.messages import Messages, Reject
from sketches._cells import Column

Record = dict[str, Any]


def json_records(message: bytes) -> Iterable[Record]:
    records = msgspec.json.Decoder().decode_lines(message)
    if not all(isinstance(record, dict) for record in records):
        raise ValueError("not a JSON object")
    return records


def as_cell(value: Any) -> Any:
    if isinstance(value, dict | list):
        return None
    try:
        return ip_address(value) if isinstance(value, str) else value
    except ValueError:
        return value


def parse_time(value: Any, timezone: str) -> int:
    """Epoch milliseconds, or 0 for no time."""
    if not value or str(value).startswith("0000"):
        return 0
    try:
        number = float(value)
    except ValueError:
        moment = datetime.fromisoformat(value)
        return int(moment.replace(tzinfo=moment.tzinfo or ZoneInfo(timezone)).timestamp() * 1000)
    number *= 1000
    while number > 1e14:
        number /= 1000
    return int(number)


def decode(
    messages: Messages,
    fields: Sequence[str],
    split: Callable[[bytes], Iterable[Record]],
    extract: Callable[[Record], tuple[int, list[Any]] | None],
) -> tuple[Batch, list[Reject]]:
    rows, times, origins, rejects = [], [], [], []
    for index in range(len(messages)):
        try:
            for time_ms, row in filter(None, map(extract, split(messages.value(index)))):
                time_ms = time_ms or int(messages.timestamps_ms[index])
                if time_ms <= 0:
                    raise ValueError("the record has no time")
                rows.append(row)
                times.append(time_ms)
                origins.append(index)
        except (ValueError, TypeError) as error:
            rejects.append(Reject(index, str(error)))
    columns = {name: Column.of(row[at] for row in rows) for at, name in enumerate(fields)}
    return Batch(columns, np.array(times, np.int64), np.array(origins, np.int64)), rejects
