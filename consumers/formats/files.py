"""Cutting files into messages, in bounded memory."""

import re
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from consumers.core.errors import InputError, printable
from consumers.core.format import Progress
from consumers.core.input import Messages
from consumers.formats.limits import MAX_LINE_BYTES
from consumers.formats.opening import Blocks, as_utf8, joined, peek, read_blocks
from consumers.formats.scan import cutting

_MESSAGES = 32_768
_NOT_BY_LINE = re.compile(rb"\s*+(\[|\{\s*?\n|\{[^\n]{0,9999}[,{\[]\s*?\n|\{[^\n]{100000})")


def read_lines(path: Path, progress: Progress, encoding: str | None = None) -> Iterator[Messages]:
    """Each line that is not blank, as UTF-8, under its line number."""
    return cut(path, as_utf8(path, read_blocks(path, progress), encoding), cutting.cut_lines)


def cut_json(path: Path, text: Blocks) -> Iterator[Messages]:
    """One object a line, or else an array or indented objects."""
    head, text = peek(text)
    return cut(path, text, cutting.cut_objects if _NOT_BY_LINE.match(head) else cutting.cut_lines)


def cut_protobuf(path: Path, blocks: Blocks) -> Iterator[Messages]:
    head, blocks = peek(blocks)
    return cut(path, blocks, cutting.cut_protobuf, protobuf_layout(head))


def cut_prefixed(path: Path, blocks: Blocks) -> Iterator[Messages]:
    """Protobuf records of any schema, which only their lengths can tell apart."""
    return cut(path, blocks, cutting.cut_protobuf, cutting.PREFIXED)


def protobuf_layout(head: bytes) -> int:
    if head[:1] == b"\x08" and head[1:2] < b"\x08":
        return cutting.BARE
    end = 1 + head[0] if head[:1] < b"\x80" and head else 0
    end = end or 2 + sum((byte & 127) << 7 * n for n, byte in enumerate(head[:2]))
    # A record of ten bytes has a newline for its length, and then starts with the first tag.
    separated = head[end : end + 1] == b"\n" and head[end + 1 : end + 2] != b"\x08"
    return cutting.PREFIXED_LINES if separated else cutting.PREFIXED


def cut(
    path: Path,
    blocks: Blocks,
    cutter: Callable[..., tuple[int, int, int]],
    option: int = 0,
    number: int = 1,
) -> Iterator[Messages]:
    """`number` is that of the first line."""
    rest, last_offset = b"", 0
    for block in chain(blocks, [b""]):
        data = joined(rest, block)
        at, count = 0, _MESSAGES
        while count == _MESSAGES:
            out = np.empty((3, _MESSAGES), np.int64)
            count, at, number = cutter(data, at, number, not block, option, out)
            if count:
                last_offset = cutting.make_increasing(out[2, :count], last_offset)
                yield Messages(data, out[0, :count], out[1, :count], out[2, :count])
            if number < 0:
                problem = "the length prefix is wrong, so the rest of the file cannot be read"
                raise InputError(f"{printable(path)}: record {-number}: {problem}")
        rest = data[at:].tobytes()
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(
                f"{printable(path)}:{number}: a line or record is longer than the limit of "
                f"{MAX_LINE_BYTES >> 20} MiB. Is a quote or a bracket left open?"
            )
