"""The `matrix` format: chunk messages, and files cut into them."""

import hashlib
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import InputError, printable
from consumers.core.format import Format, Progress
from consumers.core.input import Messages
from consumers.formats.files import read_lines
from consumers.formats.opening import open_binary
from consumers.matrices.chunk import Identity
from consumers.matrices.files import arrays, edges, market, tables
from consumers.matrices.files.text import TextFile

_COMPRESSED = (".gz", ".zst")
_HEAD_BYTES = 64


class MatrixChunks(Format):
    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        try:
            if path.is_file() or path.is_dir():
                yield from _read(path, self.stream, progress)
                return
            # Some formats give their shape only by their length, so a pipe is first put on disk.
            with tempfile.TemporaryDirectory(prefix="sketchwatch-") as folder:
                copy = Path(folder, "stdin" if str(path) == "-" else path.name)
                source = sys.stdin.buffer if str(path) == "-" else path.open("rb")
                with source, copy.open("wb") as target:
                    shutil.copyfileobj(source, target)
                yield from _read(copy, self.stream, progress)
        except (
            OSError,
            ValueError,
            OverflowError,
            EOFError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{printable(path)}: {printable(cause, 400)}") from None


def _read(path: Path, stream: StreamConfig, progress: Progress) -> Iterator[Messages]:
    with open_binary(path, lambda _: None) as file:
        head = file.read(_HEAD_BYTES).removeprefix(b"\xef\xbb\xbf").lstrip()
    if head.startswith(b"{"):
        yield from read_lines(path, progress)
        return
    name = Path(path.stem if path.suffix.lower() in _COMPRESSED else path.name)
    identity = Identity(printable(name.stem, 90), _revision(path))
    if head.lower().startswith(b"%%matrixmarket") or name.suffix.lower() == ".mtx":
        chunks = market.read(path, identity, progress)
    elif head.startswith(b"\x93NUMPY") or name.suffix.lower() == ".npy":
        chunks = arrays.read_npy(path, identity, progress)
    elif head.startswith(b"PK") or name.suffix.lower() == ".npz":
        chunks = arrays.read_npz(path, identity, progress)
    else:
        text = TextFile(path, stream.encoding, progress)
        if _is_edge_list(text, name.suffix.lower()):
            chunks = edges.read(text, identity)
        else:
            chunks = tables.read(text, stream.decimal, identity)
    for number, chunk in enumerate(chunks, 1):
        yield Messages.of([chunk], np.array([number]))


def _is_edge_list(file: TextFile, suffix: str) -> bool:
    if suffix in tables.SUFFIXES:
        return False
    first = next(file.quietly().batches(), None)
    return first is not None and (
        suffix in edges.SUFFIXES or bool(edges.LOOKS_LIKE_ONE.fullmatch(first.texts[0]))
    )


def _revision(path: Path) -> str:
    """Sending a file again repeats its matrix; once it has been written to, it is a new one."""
    status = path.stat()
    marks = f"{status.st_ino} {status.st_size} {status.st_mtime_ns}"
    return hashlib.blake2b(marks.encode(), digest_size=8).hexdigest()
