"""The loop of `sketchwatch mitigate`."""

import logging
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import closing

from consumers.core.units import now_ms
from consumers.mitigation.alerts import AlertUpdate
from consumers.mitigation.leases import Leases
from consumers.mitigation.outputs import DryRun, Enforcer

log = logging.getLogger(__name__)

_TICK_S = 0.2
_FIRST_REPORT_S = 3  # The last process's rules stay this long, in case they are still due.


def run(
    reports: Iterator[AlertUpdate], leases: Leases, output: DryRun | Enforcer, stop: threading.Event
) -> int:
    """Until `stop` or the end of the reports; then every rule is taken back. Counts the alerts."""
    inbox: queue.Queue[AlertUpdate | Exception | None] = queue.Queue(1)

    def read() -> None:
        """Apart, so that rules expire while the source hangs."""
        try:
            for report in reports:
                inbox.put(report)
            inbox.put(None)
        except Exception as error:
            inbox.put(error)

    threading.Thread(target=read, name="alerts", daemon=True).start()
    count, patient_until_s = 0, time.monotonic() + _FIRST_REPORT_S
    with closing(output):
        while not stop.is_set():
            if not output.is_connected():
                log.warning("ExaBGP has gone")
                break
            try:
                report = inbox.get(timeout=_TICK_S)
            except queue.Empty:
                if time.monotonic() < patient_until_s:
                    continue
                report = AlertUpdate([])
            if report is None:
                break
            if isinstance(report, Exception):
                raise report
            count, steady_ms = count + len(report.attacks), time.monotonic_ns() // 1_000_000
            patient_until_s = 0
            leases.take(report, steady_ms, now_ms())
            output.apply(leases.due(steady_ms))
    return count
