"""From the bytes of a page to its text."""

import codecs
import re

from consumers.formats.text import byte_order_mark

_DECLARATION = re.compile(
    rb"""<(?:meta[^<>]{0,200}?charset|\?xml[^<>]{0,100}?encoding)\s*=\s*["']?([\w:.-]{1,40})""",
    re.I,
)
# Pages that name the first charset of a pair mostly mean the second, and browsers read them so.
_SUPERSETS = {
    "ascii": "cp1252",
    "big5": "cp950",
    "euc_kr": "cp949",
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "iso8859-1": "cp1252",
    "iso8859-9": "cp1254",
    "shift_jis": "cp932",
    "tis-620": "cp874",
}
# Python also has codecs that are no charsets, and some of those are slow or raise.
_CHARSET = re.compile(r"utf-(8|16|32)|cp\d|iso(8859|2022)|gb|big5|euc_|koi8|mac-|shift_jis")
_GUESSED_FROM_BYTES = 64 << 10


def decode(data: bytes, label: str | None = None, *, is_html: bool) -> str:
    """`label` is the charset that came with the bytes. Raises ValueError if they are no text."""
    if certain := byte_order_mark(data) or _unmarked_utf16(data):
        return data.decode(certain, "replace")
    declared = _DECLARATION.search(data, 0, 4096) if is_html else None
    named = _codec(label or "") or _codec(declared[1].decode() if declared else "", wide=False)
    if named and named.startswith(("iso2022", "utf-16", "utf-32")):  # These can pass for ASCII.
        return data.decode(named, "replace")
    # Other charsets are hardly ever valid UTF-8 by chance, while labels are often out of date.
    lenient = data.decode("utf-8", "replace")
    errors = lenient.count("\ufffd") - data.count("\ufffd".encode())
    if 10 * errors <= len(lenient) - len(lenient.encode("ascii", "ignore")):
        return lenient
    return data.decode(named if named and named != "utf-8" else _guess(data, named), "replace")


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:2048]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 16 + 4 * min(even, odd):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _codec(label: str, *, wide: bool = True) -> str | None:
    try:
        name = codecs.lookup(label.strip().lower().removeprefix("x-")).name
    except (LookupError, ValueError):
        return None
    name = _SUPERSETS.get(name, name)
    # A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    return name if _CHARSET.match(name) and (wide or name[:6] not in ("utf-16", "utf-32")) else None


def _guess(data: bytes, fallback: str | None) -> str:
    from charset_normalizer import from_bytes

    # The cut may fall inside a character, which would rule out the right charset.
    for spare in range(4 if len(data) > _GUESSED_FROM_BYTES else 1):
        best = from_bytes(data[: _GUESSED_FROM_BYTES - spare], preemptive_behaviour=False).best()
        if best and (best.encoding != "ascii") and (best.coherence or len(data) < 2**16):
            return _codec(best.encoding) or "cp1252"
    if b"\0" in data:
        raise ValueError("it is not text in any known charset")
    return fallback or "cp1252"
