"""Partials of files wait on disk, since any later row or file may add to their panes."""

import os
import tempfile
import threading
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np
import zstandard

from consumers.core.outbox import Outbox
from consumers.events.windows import partials
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.partials import NEVER, Partial, Progress

_STEP_PANES = 64


class HeldPartials:
    """Hands them to the mergers in time order, as one partition with a steady watermark would."""

    def __init__(self, monitors: Sequence[PaneMonitor], outbox: Outbox, folder: Path) -> None:
        self._monitors, self._outbox = monitors, outbox
        self._numbers = {monitor: number for number, monitor in enumerate(monitors)}
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._index = array("q")  # For each partial: its pane's end, monitor, position and size.
        self._progress: dict[PaneMonitor, Progress] = {}
        self._packer = zstandard.ZstdCompressor(level=-1)
        self._unpacker = zstandard.ZstdDecompressor()
        self._lock = threading.Lock()

    def post(self, monitor: PaneMonitor, body: Partial | Progress) -> None:
        """Monitors may post at the same time."""
        with self._lock:
            self._take(monitor, body)

    def _take(self, monitor: PaneMonitor, body: Partial | Progress) -> None:
        if isinstance(body, Partial):
            stored = self._packer.compress(partials.encode(body))
            end_ms = body.pane_ms + monitor.pane_ms
            self._index.extend((end_ms, self._numbers[monitor], self._file.tell(), len(stored)))
            self._file.write(stored)
            return
        self._progress[monitor] = body
        if body.gaps:
            gaps = msgspec.structs.replace(body, partitions=0, watermark_ms=NEVER)
            self._outbox.send(monitor, partials.encode(gaps))

    def release(self, watermark_ms: int) -> Iterator[None]:
        """Close the windows up to here. At each pause, all monitors have come equally far."""
        self._file.flush()
        index = np.array(self._index).reshape(-1, 4)
        index = index[np.lexsort((index[:, 1], index[:, 0]))]
        count = int(np.searchsorted(index[:, 0], watermark_ms, "right"))
        reached_ms, panes = NEVER, 0
        for row in index[:count]:
            end_ms, number, position, size = row.tolist()
            if end_ms > reached_ms:
                if panes == _STEP_PANES:
                    self._announce(reached_ms)
                    yield
                reached_ms, panes = end_ms, panes % _STEP_PANES + 1
            body = self._unpacker.decompress(os.pread(self._file.fileno(), size, position))
            self._outbox.send(self._monitors[number], body)
        self._announce(watermark_ms)
        self._index = array("q", index[count:].tobytes())
        if not self._index:
            self._file.seek(0)
        yield

    def close(self) -> None:
        self._file.close()

    def _announce(self, watermark_ms: int) -> None:
        for monitor in filter(self._progress.__contains__, self._monitors):
            progress = msgspec.structs.replace(
                self._progress[monitor],
                partition=0,
                partitions=1,
                watermark_ms=watermark_ms,
                gaps=[],
            )
            self._outbox.send(monitor, partials.encode(progress))
        self._outbox.flush()
