"""Logging to standard error, and a brake for messages that could repeat without end."""

import logging
import time
from collections.abc import Hashable

_LIBRARIES = ("faust", "mode", "aiokafka", "asyncio", "aiohttp")


def set_up(level: str) -> None:
    logging.basicConfig(
        format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%SZ"
    )
    logging.Formatter.converter = time.gmtime
    logging.getLogger("consumers").setLevel(level.upper())
    # These log every retry with a traceback. The drivers say once what is wrong.
    for name in _LIBRARIES:
        logging.getLogger(name).setLevel(logging.INFO if level == "debug" else logging.CRITICAL + 1)


class Throttle:
    """Logs one warning of each sort in each period, with a count of those that it held back."""

    def __init__(self, log: logging.Logger, period_s: float = 30) -> None:
        self._log, self._period_s = log, period_s
        self._sorts: dict[Hashable, tuple[float, int]] = {}

    def warn(self, sort: Hashable, message: str, *args: object) -> None:
        last_s, held = self._sorts.get(sort, (-self._period_s, 0))
        if time.monotonic() - last_s < self._period_s and sort in self._sorts:
            self._sorts[sort] = last_s, held + 1
            return
        self._sorts[sort] = time.monotonic(), 0
        self._log.warning(message + (f" ({held:,} more like it)" if held else ""), *args)
