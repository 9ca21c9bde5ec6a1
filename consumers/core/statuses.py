"""What ingest workers say of themselves. It rides on their partials, and no result depends on it.

So a merge worker hears from all of them, also those that it cannot reach over HTTP.
"""

import time
from typing import NamedTuple

_FRESH_S = 15.0


class IngestStatus(NamedTuple):
    sender: str
    body: bytes


class Statuses:
    """The dictionary is replaced whole, so readers in other threads need no lock."""

    def __init__(self) -> None:
        self._heard: dict[tuple[bytes, str], tuple[float, bytes]] = {}

    def hear(self, monitor_id: bytes, status: IngestStatus | None) -> None:
        if status:
            latest = {(monitor_id, status.sender): (time.monotonic(), status.body)}
            self._heard = self._fresh() | latest

    def by_sender(self, monitor_id: bytes) -> dict[str, bytes]:
        """The recent ones that came with this monitor's partials."""
        fresh = self._fresh().items()
        return {sender: body for (of, sender), (_, body) in fresh if of == monitor_id}

    def _fresh(self) -> dict[tuple[bytes, str], tuple[float, bytes]]:
        since_s = time.monotonic() - _FRESH_S
        return {key: heard for key, heard in self._heard.items() if heard[0] > since_s}
