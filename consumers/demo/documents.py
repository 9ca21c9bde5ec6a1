"""A news site's pages. Every few seconds one is a near copy, an excerpt or a digest of others."""

from collections import deque
from typing import Any

import msgspec
import numpy as np

from consumers.core.units import iso_time

STREAM: dict[str, Any] = {"name": "pages", "format": "documents"}
MONITORS: list[dict[str, Any]] = [
    {"name": "duplicate-pages", "kind": "duplicates", "retention": "10m"}
]
ALERTS: list[dict[str, Any]] = []

_PAGES_PER_S = 4
_COPY_EVERY = 24
_WORDS = np.array(
    """harbour council river market school bridge storm festival budget railway museum garden
    library hospital tunnel ferry orchard stadium opens closes delays plans repairs welcomes
    expands reviews north south early late new old quiet busy local winter summer morning after
    before near across the a of in and for with""".split()  # noqa: SIM905
)


class DocumentFeed:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(2)
        self._count = 0
        self._originals: deque[list[str]] = deque(maxlen=10)

    def messages(self, elapsed_s: float, now_ms: int) -> list[bytes]:
        due = int(elapsed_s * _PAGES_PER_S)
        self._count = max(self._count, due - 10 * _PAGES_PER_S)
        return [self._page(now_ms) for _ in range(due - self._count)]

    def _page(self, now_ms: int) -> bytes:
        self._count += 1
        if self._count % _COPY_EVERY == _COPY_EVERY // 2 and self._originals:
            site, words = self._copy(self._originals.popleft())
        else:
            site, words = "news", self._words(int(self._rng.integers(300, 600)))
            self._originals.append(words)
        name = f"{site}/{self._count}-{'-'.join(words[:3])}"
        html = f"<nav><a href=/>Home</a></nav><main><p>{' '.join(words)}</p></main>"
        url = f"https://{name.replace('/', '.example/')}"
        return msgspec.json.encode({"id": name, "url": url, "time": iso_time(now_ms), "html": html})

    def _copy(self, words: list[str]) -> tuple[str, list[str]]:
        turn = self._count // _COPY_EVERY % 3
        if turn == 0:
            return "mirror", words[:-15] + self._words(15)
        if turn == 1:
            return "blog", words[100:220]
        return "digest", self._words(400) + words + self._words(400)

    def _words(self, count: int) -> list[str]:
        words: list[str] = self._rng.choice(_WORDS, count).tolist()
        return words


FEED = DocumentFeed
