"""Files as streams of bytes: standard input, decompression, progress and text encodings."""

import codecs
import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from consumers.core.errors import InputError, printable
from consumers.core.format import Progress
from consumers.formats.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION
from consumers.formats.text import marked_encoding
from consumers.formats.watched_file import FileChangedError, WatchedFile
from sketches.extension import Array, byte_view

Blocks = Iterator[bytes | memoryview]  # None is empty.

BLOCK_BYTES = 8 << 20
# Below the size from which `keep_freed_memory` lets glibc give a freed block back to the system.
LARGE_BLOCK_BYTES = 15 << 20
_OVERLAP_BYTES = 1 << 16  # With the block before, so that a record that spans both needs no copy.
_PIECE_BYTES = 1 << 18
# A byte of zstd can stand for 32 kB, so this bounds what one step can allocate.
_ZSTD_STEP_BYTES = 1024


@contextmanager
def open_binary(path: Path, progress: Progress) -> Iterator[BinaryIO]:
    """A file, or "-", with gzip or zstd undone. Opening and reading raise InputError."""
    with _watched(path) as file:
        yield as_file(_pieces(path, file, progress))
        with _as_input_errors(path):
            file.verify()  # The caller may have stopped short of the end.


def as_file(blocks: Blocks) -> BinaryIO:
    return io.BufferedReader(_Stream(blocks))


def read_blocks(path: Path, progress: Progress) -> Blocks:
    """What can be read comes first, and an error only after it."""
    with open_binary(path, progress) as file:
        pieces: list[bytes] = []
        size, failure = 0, None
        try:
            while piece := file.raw.take():  # type: ignore[attr-defined]
                pieces.append(piece)
                size += len(piece)
                if size >= BLOCK_BYTES:
                    yield b"".join(pieces)
                    pieces, size = [], 0
        except InputError as error:
            failure = error
        if pieces:
            yield b"".join(pieces)
        if failure:
            raise failure


def read_large_blocks(path: Path, progress: Progress) -> Blocks:
    """As `read_blocks`. Those of a large plain file are larger, and `joined` need not copy them."""
    if str(path) != "-" and os.path.isfile(path):
        with _watched(path) as file, _as_input_errors(path):
            head = file.read(BLOCK_BYTES) if path.stat().st_size > 2 * BLOCK_BYTES else b""
            if head and not (_is_gzip(head) or _is_zstd(head)):
                for block in chain([head], _overlapping_blocks(file, head)):
                    progress(len(block))
                    yield block
                return
    yield from read_blocks(path, progress)


def joined(rest: bytes, block: bytes | memoryview) -> Array:
    """One after the other, with no copy if the block's buffer has them so."""
    if isinstance(block, memoryview) and isinstance(block.obj, _Overlapping):
        both = byte_view(block.obj)[-len(rest) - len(block) :]
        if len(both) == len(rest) + len(block) and both[: len(rest)].tobytes() == rest:
            return both
    # Unlike a sum of bytes, this copy releases the GIL.
    return byte_view(np.concatenate((byte_view(rest), byte_view(block))) if rest else block)


def peek(blocks: Blocks) -> tuple[bytes, Blocks]:
    """The first block, and all of them."""
    head = bytes(next(blocks, b""))
    return head, chain([head] if head else [], blocks)


def as_utf8(path: Path, blocks: Blocks, encoding: str | None) -> Blocks:
    """Text as UTF-8 with newlines. A byte-order mark wins over `encoding`."""
    head, blocks = peek(blocks)
    encoding = marked_encoding(head) or encoding or "utf-8"
    if codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
        blocks = chain([bytes(next(blocks, b"")).removeprefix(codecs.BOM_UTF8)], blocks)
    else:
        blocks = _transcoded(path, blocks, encoding)
    head, blocks = peek(filter(None, blocks))
    old_mac = head.count(b"\r", 0, 65536) > 4 * head.count(b"\n", 0, 65536)
    return (bytes(block).replace(b"\r", b"\n") for block in blocks) if old_mac else blocks


def _transcoded(path: Path, blocks: Blocks, encoding: str) -> Blocks:
    # Bytes that fit no character stay invalid, so that only their own record is skipped.
    errors = "surrogatepass" if "utf-" in codecs.lookup(encoding).name else "surrogateescape"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    try:
        for block in blocks:
            yield decoder.decode(block).encode("utf-8", "surrogatepass")
        decoder.decode(b"", True)
    except UnicodeError as error:
        raise InputError(f"{printable(path)}: damaged {encoding} text: {error}") from None


class _Stream(io.RawIOBase):
    def __init__(self, pieces: Blocks) -> None:
        self._pieces, self._rest = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def take(self) -> bytes | memoryview:
        """The next piece, with no copy. Not to be mixed with reading."""
        return next(self._pieces, b"")

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(self.take())
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


class _Overlapping(np.ndarray[Any, Any]):
    """The end of one block, and then the whole of the next."""


def _overlapping_blocks(file: WatchedFile, head: bytes) -> Blocks:
    """Each has a buffer of its own, since other threads may still be reading earlier ones."""
    before = byte_view(head)
    while True:
        overlap = before[-_OVERLAP_BYTES:]
        buffer = _Overlapping(len(overlap) + LARGE_BLOCK_BYTES, np.uint8)
        buffer[: len(overlap)] = overlap
        if not (size := file.read_into(buffer[len(overlap) :])):
            return
        before = buffer[: len(overlap) + size]
        yield before.data[len(overlap) :]


@contextmanager
def _watched(path: Path) -> Iterator[WatchedFile]:
    with _as_input_errors(path):
        opened = nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb")
    with opened as file:
        yield WatchedFile(file)


@contextmanager
def _as_input_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except FileChangedError as error:
        raise InputError(f"{printable(path)}: {error}") from None
    except OSError as error:
        raise InputError(f"{printable(path)}: {error.strerror}") from None


def _pieces(path: Path, file: WatchedFile, progress: Progress) -> Blocks:
    stored = expanded = 0

    def from_disk() -> Blocks:
        nonlocal stored
        while piece := file.read(BLOCK_BYTES if stored else _PIECE_BYTES):
            stored += len(piece)
            progress(len(piece))
            yield piece

    try:
        head, pieces = peek(from_disk())
        if _is_gzip(head):
            unzipped = gzip.GzipFile(fileobj=as_file(pieces))
            pieces = iter(lambda: unzipped.read1(_PIECE_BYTES), b"")
        elif _is_zstd(head):
            pieces = _from_zstd(pieces)
        for piece in pieces:
            expanded += len(piece)
            if expanded > max(FREE_EXPANSION_BYTES, stored * MAX_EXPANSION):
                raise InputError(
                    f"{printable(path)}: it expands to more than the limit of {MAX_EXPANSION} "
                    "times its size. If that is right, decompress it and pipe it in"
                )
            yield piece
    except EOFError:
        raise InputError(f"{printable(path)}: the compressed file is cut off") from None
    except (gzip.BadGzipFile, zlib.error, ValueError) as error:
        raise InputError(f"{printable(path)}: the compressed file is damaged: {error}") from None
    except FileChangedError as error:
        raise InputError(f"{printable(path)}: {error}") from None
    except OSError as error:
        raise InputError(f"{printable(path)}: {error.strerror}") from None


def _is_gzip(head: bytes) -> bool:
    return head.startswith(b"\x1f\x8b")


def _is_zstd(head: bytes) -> bool:
    return head.startswith(b"\x28\xb5\x2f\xfd") or head[1:4] == b"\x2a\x4d\x18"


def _from_zstd(pieces: Blocks) -> Blocks:
    """zstandard's own reader takes a file that is cut off for a whole one."""
    import zstandard

    source, codec, frame = as_file(pieces), zstandard.ZstdDecompressor(), None
    rest = b""
    while step := rest or source.read(_ZSTD_STEP_BYTES):
        frame = frame or codec.decompressobj()
        try:
            piece = frame.decompress(step)
        except zstandard.ZstdError as error:
            raise ValueError(error) from None
        for start in range(0, len(piece), BLOCK_BYTES):
            yield piece[start : start + BLOCK_BYTES]
        rest, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
    if frame:
        raise EOFError
