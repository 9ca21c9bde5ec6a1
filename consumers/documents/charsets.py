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
    "iso8859-11": "cp874",
    "iso8859-9": "cp1254",
    "shift_jis": "cp932",
    "tis-620": "cp874",
}
# Python also has codecs that are no charsets, and some of those are slow or raise.
_CHARSET = re.compile(r"utf-(8|16|32)|cp\d|iso(8859|2022)|gb|big5|euc_|koi8|mac-|shift_jis")
# Labels that browsers know and Python does not.
_ALIASES = {
    "cn-big5": "big5",
    "csgb2312": "gbk",
    "dos-874": "cp874",
    "gb_2312": "gbk",
    "gb_2312-80": "gbk",
    "iso-8859-8-i": "iso8859-8",
    "iso88591": "cp1252",
    "koi8": "koi8-r",
    "koi8-ru": "koi8-u",
    "ks_c_5601-1989": "cp949",
    "mac-ukrainian": "mac-cyrillic",
    "windows-31j": "cp932",
    "windows-874": "cp874",
    "windows-949": "cp949",
}
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_COUNTRY = re.compile(r"https?://[^/?#]*\.([a-z]{2})(?::\d+)?(?:[/?#]|$)")
_GUESSED_FROM_BYTES = 16 << 10
_DECLARED_WITHIN_BYTES = 64 << 10


def decode(data: bytes, label: str | None = None, *, is_html: bool, url: str | None = None) -> str:
    """`label` is the charset that came with the bytes. Raises ValueError if they are no text."""
    if certain := byte_order_mark(data) or _unmarked_utf16(data):
        return data.decode(certain, "replace")
    declared = _DECLARATION.search(data, 0, _DECLARED_WITHIN_BYTES) if is_html else None
    named = _codec(label or "") or _codec(declared[1].decode() if declared else "", wide=False)
    if named and named.startswith(("iso2022", "utf-16", "utf-32")):  # These can pass for ASCII.
        return data.decode(named, "replace")
    if not named and data.isascii() and b"\x1b$B" in data:
        return data.decode("iso2022_jp_ext", "replace")
    # Other charsets are hardly ever valid UTF-8 by chance, while labels are often out of date.
    lenient = data.decode("utf-8", "replace")
    errors = lenient.count("\ufffd") - data.count("\ufffd".encode())
    if 10 * errors <= len(lenient) - len(lenient.encode("ascii", "ignore")):
        return lenient
    return data.decode(named if named and named != "utf-8" else _guess(data, url), "replace")


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:2048]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 16 + 4 * min(even, odd):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _codec(label: str, *, wide: bool = True) -> str | None:
    label = label.strip().lower().removeprefix("x-")
    try:
        name = codecs.lookup(_ALIASES.get(label, label)).name
    except (LookupError, ValueError):
        return None
    name = _SUPERSETS.get(name, name)
    # A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    return name if _CHARSET.match(name) and (wide or name[:6] not in ("utf-16", "utf-32")) else None


def _guess(data: bytes, url: str | None) -> str:
    """By Firefox's detector, which also weighs the country of the site."""
    from chardetng_py import EncodingDetector

    if data.count(0) > len(data) // 1000:
        return _guess_wide(data)
    first = _NOT_ASCII.search(data)
    start = max(first.start() - 64, 0) if first else 0
    end = start + _GUESSED_FROM_BYTES
    detector = EncodingDetector()
    # Never "last": a page that is cut inside a character would rule out its own charset.
    detector.feed(data[start:end], last=False)
    country = _COUNTRY.match((url or "").lower())
    guess = detector.guess(tld=country[1].encode() if country else None, allow_utf8=False)
    return _codec(guess) or "cp1252"


def _guess_wide(data: bytes) -> str:
    """Browsers never guess UTF-16, but files hold it, in scripts that give few zero bytes."""
    from charset_normalizer import from_bytes

    wide = ["utf_16_be", "utf_16_le"]
    best = from_bytes(data[:_GUESSED_FROM_BYTES], cp_isolation=wide).best()
    if best is None:
        raise ValueError("it is not text in any known charset")
    return best.encoding
