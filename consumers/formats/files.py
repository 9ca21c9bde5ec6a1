"""Files of one record a line."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from consumers.errors import InputError
from consumers.formats.base import Progress
from consumers.formats.messages import Messages


def read_lines(path: Path, progress: Progress, *, has_header: bool = False) -> Iterator[Messages]:
    try:
        with sys.stdin.buffer if str(path) == "-" else path.open("rb") as file:
            header = file.readline() if has_header else b""
            line = 1 + has_header
            while lines := file.readlines(4 << 20):
                progress(sum(map(len, lines)))
                messages = Messages.of([x.rstrip() for x in lines], line + np.arange(len(lines)))
                messages.header = header
                line += len(lines)
                yield messages
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
