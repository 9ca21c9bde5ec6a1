"""A set of names, each with a code from which a column of text is made without a look-up."""

import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from functools import cached_property
from itertools import islice

import numpy as np

from consumers.core.errors import printable, suggest
from sketches.extension import TEXT, Array, Column, byte_view

_LONGEST, _ALL = 255, 1 << 24  # Bytes. A code is a name's start and its length, in 32 bits.
_LISTED, _COMPARED = 12, 2000


def checked_name(name: str) -> str:
    if not name.strip() or not name.isprintable() or len(name.encode()) > _LONGEST:
        raise ValueError(f'the name "{printable(name, 60)}" is not 1 to {_LONGEST} bytes of text')
    return unicodedata.normalize("NFC", name)


def fitted_name(text: str) -> str | None:
    """Any text, escaped and cut to fit. None if it is blank."""
    text = printable(unicodedata.normalize("NFC", " ".join(text.split())), _LONGEST)
    return text.encode()[:_LONGEST].decode(errors="ignore").strip() or None


class Names:
    """The code 0 is no name."""

    def __init__(self, noun: str, names: Iterable[str]) -> None:
        self._noun = noun
        self.codes: dict[str, int] = {}
        data = bytearray()
        for name in dict.fromkeys(names):
            raw = name.encode()
            self.codes[name] = len(data) << 8 | len(raw)
            data += raw
        if len(data) >= _ALL:
            raise ValueError(f"the {noun} names take more than {_ALL >> 20} MiB")
        self._data = byte_view(bytes(data))

    def column(self, codes: Array) -> Column:
        wide = codes.astype(np.uint64)
        tags = (codes != 0).view(np.uint8) * np.uint8(TEXT)
        return Column(tags, wide >> np.uint64(8), wide & np.uint64(0xFF), self._data)

    def spelled(self, text: str) -> str:
        """The name that was meant, in any letter case. Raises ValueError."""
        name = unicodedata.normalize("NFC", text)
        if name in self.codes:
            return name
        if name.casefold() in self._folded:
            return self._folded[name.casefold()]
        raise ValueError(f'no {self._noun} "{printable(text, 60)}".{self._hint(name.casefold())}')

    @cached_property
    def _folded(self) -> dict[str, str]:
        return {name.casefold(): name for name in self.codes}

    def _hint(self, wrong: str) -> str:
        if len(self.codes) <= _LISTED:
            return f" {suggest(wrong, self.codes)}" if self.codes else ""
        alike = list(islice((name for name in self._folded if name[0] == wrong[:1]), _COMPARED))
        nearest = get_close_matches(wrong[:_LONGEST], alike, 1)
        return f' Did you mean "{self._folded[nearest[0]]}"?' if nearest else ""
