"""Decoding messages and files to plain rows."""

import numpy as np

from consumers.core.config.section import convert
from consumers.core.config.stream import StreamConfig
from consumers.core.input import Messages
from consumers.service.registry import open_format


def source(**keys):
    return open_format(convert({"name": "s", **keys}, StreamConfig, "stream"))


def decode(values, fields, /, stamps=None, **keys):
    """Rows of the fields as people see them, where "@" is the time; and the rejects."""
    values = [value.encode() if isinstance(value, str) else value for value in values]
    messages = Messages.of(values, np.arange(len(values)), stamps and np.array(stamps))
    return _rows(source(**keys), [messages], fields.split())


def read(path, fields, /, **keys):
    """The same for a file. Rejects have line numbers."""
    opened = source(**keys)
    for field in set(fields.split()) - {"@"}:
        opened.check_field(field)
    return _rows(opened, opened.read_file(path, lambda _: None), fields.split())


def _rows(opened, runs, fields):
    decoder = opened.decoder([field for field in fields if field != "@"])
    rows, reasons = [], []
    for messages in runs:
        batch, rejects = decoder(messages)
        reasons += [(int(messages.offsets[index]), reason) for index, reason in sorted(rejects)]
        for row, time_ms in enumerate(batch.time_ms.tolist()):
            shown = {n: opened.show(n, column.value(row)) for n, column in batch.columns.items()}
            values = tuple(time_ms if field == "@" else shown[field] for field in fields)
            rows.append(values if len(fields) > 1 else values[0])
    return rows, reasons
