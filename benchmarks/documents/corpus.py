"""Generated documents for the duplicate benchmarks, and their exact overlap."""

from collections.abc import Iterator
from itertools import repeat

import msgspec
import numpy as np

from sketches.extension import Array

WIDTH = 5
_VOCABULARY = 50_000


class Language:
    """Made-up words of 2 to 9 letters, as frequent as Zipf's law says, so phrases do recur."""

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        letters = rng.integers(97, 123, (2 * _VOCABULARY, 9), np.uint8)
        lengths = np.clip(np.log2(np.arange(len(letters)) + 2) // 2 + 2, 2, 9).astype(int)
        spelled = (row[:length].tobytes() for row, length in zip(letters, lengths, strict=True))
        self._words = np.array([word + b" " for word in dict.fromkeys(spelled)][:_VOCABULARY])
        shares = np.cumsum(1 / np.arange(1, _VOCABULARY + 1))
        self._ranks = np.searchsorted(shares, np.linspace(0, shares[-1], 2**20, endpoint=False))

    def words(self, rng: np.random.Generator, count: int) -> Array:
        return self._ranks[rng.integers(0, len(self._ranks), count)]

    def text(self, words: Array) -> str:
        return self._words[words].tobytes().replace(b"\0", b"").decode()

    def edited(self, rng: np.random.Generator, words: Array, share: float) -> Array:
        """With replacements, insertions and deletions that break about this share of shingles."""
        edits = rng.random(len(words)) < share / (WIDTH + 1)
        repeats = np.where(edits, rng.integers(0, 3, len(words)), 1)
        changed = np.repeat(edits, repeats)
        result = np.repeat(words, repeats)
        result[changed] = self.words(rng, int(changed.sum()))
        return result

    def crawl(self, count: int, length: int) -> Iterator[str]:
        """One page in twenty is a near copy of any earlier page."""
        rng, copies = np.random.default_rng(1), 20
        for number in range(count):
            if number % copies == copies - 1:
                source = copies * int(rng.integers(number // copies + 1))
                yield self.text(self.edited(rng, self._page(source, length), 0.05))
            else:
                yield self.text(self._page(number, length))

    def identical(self, count: int, length: int) -> Iterator[str]:
        return repeat(self.text(self._page(0, length)), count)

    def templated(self, count: int, length: int) -> Iterator[str]:
        """Half of every page is the same text."""
        template = self.text(self.words(np.random.default_rng(1), length // 2))
        return (template + text for text in self.crawl(count, length // 2))

    def _page(self, number: int, length: int) -> Array:
        rng = np.random.default_rng([2, number])
        return self.words(rng, int(rng.integers(length // 2, 3 * length // 2)))


def record(name: object, text: str) -> bytes:
    return msgspec.json.encode({"id": str(name), "text": text})


def exact_overlap(first: Array, second: Array) -> tuple[float, float]:
    """Resemblance, and containment of the smaller, on sets of words with no hashing."""
    a, b = (
        set(zip(*(words[at:] for at in range(WIDTH)), strict=False))
        for words in (first.tolist(), second.tolist())
    )
    return len(a & b) / len(a | b), len(a & b) / min(len(a), len(b))
