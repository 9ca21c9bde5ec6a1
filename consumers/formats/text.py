"""Text in the encodings that editors and spreadsheets save."""

import codecs
import re
from pathlib import Path

import chardetng_py

from consumers.core.errors import InputError, printable
from consumers.formats.limits import MAX_TEXT_FILE_BYTES

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNTIL_COMMENT = re.compile(r"""(?:[^"'#]|"(?:[^"\\]|\\.)*+"|'[^']*+')*+(?=#)""")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")


def byte_order_mark(head: bytes) -> str | None:
    """The encoding that the mark names, if there is one."""
    return next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    if encoding := byte_order_mark(head):
        return encoding
    even, odd = head[0:256:2], head[1:256:2]
    for encoding, letters, zeros in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if zeros.count(0) > len(zeros) * 0.7 and letters.count(0) < len(letters) * 0.1:
            return encoding
    return None


def _read_small(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{printable(path)}: {error.strerror}") from None
    if len(raw) > limit:
        raise InputError(f"{printable(path)}: larger than the limit of {limit >> 20} MiB")
    return raw


def read_export(path: Path, limit: int) -> str:
    """A small file from a spreadsheet, which saves in a legacy code page unless it is told."""
    raw = _read_small(path, limit)
    encoding = marked_encoding(raw) or chardetng_py.detect(raw, allow_utf8=True)
    try:
        return raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{printable(path)}: damaged {encoding} text: {error}") from None


def read_text(path: Path, limit: int = MAX_TEXT_FILE_BYTES) -> str:
    """A small file in which # starts a comment, such as the config."""
    raw = _read_small(path, limit)
    encoding = marked_encoding(raw) or "utf-8"
    try:
        text = raw.decode(encoding, "surrogateescape" if "8" in encoding else "strict")
    except UnicodeError as error:
        raise InputError(f"{printable(path)}: damaged {encoding} text: {error}") from None
    lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff").removesuffix("\x1a"))
    for number, line in enumerate(lines, 1):
        # Which legacy code page was meant cannot be known, but in a comment it does not matter.
        if bad := _NOT_UTF8.search(line):
            code = _UNTIL_COMMENT.match(line)
            if not code or code.end() > bad.start():
                problem = "not UTF-8 text, but a legacy code page; save the file as UTF-8"
                raise InputError(f"{printable(path)}: line {number}: {problem}")
    return _NOT_UTF8.sub("?", "\n".join(lines))
