"""One run of a part: a process that cannot outlive this one, with its output in a bounded log."""

import ctypes
import logging
import os
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from logging.handlers import RotatingFileHandler
from pathlib import Path

LOG_BYTES, LOG_FILES = 10 << 20, 3
_LONGEST_LINE_BYTES = 16 << 10
_LAST_LINES = 12
_DRAIN_S = 2
_PR_SET_PDEATHSIG = 1  # From <linux/prctl.h>.
_prctl = ctypes.CDLL(None).prctl


def signal_when_orphaned(number: signal.Signals, parent: int) -> None:
    """Have Linux send this process a signal when its parent ends, however that ends."""
    _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(number))
    if os.getppid() != parent:  # It has ended already.
        os.kill(os.getpid(), number)


class Child:
    def __init__(self, command: Sequence[str], log: Path, echo: Callable[[str], None]) -> None:
        self.started_s = time.monotonic()
        self.last_lines: deque[str] = deque(maxlen=_LAST_LINES)
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # Ctrl-C then reaches only the supervisor, which keeps order.
            # Not SIGTERM: nothing would be left to end a part that hangs while it stops.
            preexec_fn=partial(signal_when_orphaned, signal.SIGKILL, os.getpid()),
        )
        self._reader = threading.Thread(target=self._copy_output, args=(log, echo), daemon=True)
        self._reader.start()

    def stop(self, timeout_s: float) -> bool:
        """False if it had to be killed."""
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout_s)
        has_ended = self.process.returncode is not None
        self.clear_up()
        return has_ended

    def clear_up(self) -> None:
        """End whatever the part has started, and read the rest of its output."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self._reader.join(_DRAIN_S)

    def _copy_output(self, log: Path, echo: Callable[[str], None]) -> None:
        output = self.process.stdout
        assert output
        # The handler survives a full disk, so the part is never left blocked on its pipe.
        files = RotatingFileHandler(log, "a", LOG_BYTES, LOG_FILES - 1, "utf-8", delay=True)
        with output, closing(files):
            while raw := output.readline(_LONGEST_LINE_BYTES):
                line = raw.decode(errors="replace").rstrip()
                self.last_lines.append(line)
                files.handle(logging.makeLogRecord({"msg": line}))
                echo(line)
