"""format = "documents": JSON Lines, web archives, and text and HTML files and their folders."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import InputError, printable
from consumers.core.format import Format, Progress
from consumers.core.input import Messages
from consumers.documents.records import DocumentCodec, unreadable
from consumers.formats.files import read_lines
from consumers.formats.limits import MAX_RECORD_BYTES
from consumers.formats.opening import open_binary

_IS_HTML = {".html": True, ".htm": True, ".xhtml": True, ".txt": False}
_BATCH_BYTES = 4 << 20

Numbered = Iterator[tuple[int, bytes]]


class Documents(Format):
    def __init__(self, stream: StreamConfig) -> None:
        super().__init__(stream)
        self.records = DocumentCodec(stream)

    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        if path.is_dir():
            return _batches(enumerate(self._folder(path, progress), 1))
        if path.suffix.lower() in _IS_HTML:
            return _batches(enumerate([self._file(path, str(path), progress)], 1))
        if {".warc", ".wet"} & {suffix.lower() for suffix in path.suffixes[-2:]}:
            return _batches(self._archive(path, progress))
        return read_lines(path, progress)

    def _folder(self, folder: Path, progress: Progress) -> Iterator[bytes]:
        problems: list[OSError] = []
        found = False
        for parent, folders, names in os.walk(folder, onerror=problems.append):
            folders.sort()
            for path in (Path(parent, name) for name in sorted(names)):
                if path.suffix.lower() in _IS_HTML:
                    found = True
                    yield self._file(path, path.relative_to(folder).as_posix(), progress)
                elif path.is_file():
                    progress(path.stat().st_size)
        for problem in problems:
            raise InputError(f"{printable(problem.filename)}: {problem.strerror}")
        if not found:
            raise InputError(f"{printable(folder)}: the folder has no .txt or .html files")

    def _file(self, path: Path, name: str, progress: Progress) -> bytes:
        name = os.fsencode(name).decode("utf-8", "backslashreplace")
        try:
            if not path.is_file():  # Opening a pipe would wait for ever.
                return unreadable(name, "it is not a regular file")
            progress(path.stat().st_size)
            with path.open("rb") as file:
                data = file.read(min(path.stat().st_size, MAX_RECORD_BYTES) + 1)
        except OSError as error:
            return unreadable(name, str(error.strerror))
        return self.records.from_bytes(name, data, is_html=_IS_HTML[path.suffix.lower()])

    def _archive(self, path: Path, progress: Progress) -> Numbered:
        from consumers.documents import warc

        with open_binary(path, progress) as file:
            try:
                yield from warc.read(file, self.records)
            except ValueError as error:
                raise InputError(f"{printable(path)}: {error}") from None


def _batches(messages: Numbered) -> Iterator[Messages]:
    """Gives all that was read before an error, and then raises it."""
    batch: dict[int, bytes] = {}
    size, failure = 0, None

    def take() -> Messages:
        return Messages.of(list(batch.values()), np.array(list(batch), np.int64))

    try:
        for number, message in messages:
            batch[number] = message
            size += len(message)
            if size >= _BATCH_BYTES:
                yield take()
                batch, size = {}, 0
    except InputError as error:
        failure = error
    if batch:
        yield take()
    if failure:
        raise failure
