"""The loop of `sketchwatch mitigate`."""

import logging
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import closing

from consumers.mitigation.alerts import AlertUpdate
from consumers.mitigation.controller import Controller

log = logging.getLogger(__name__)

_TICK_S = 0.2
_FIRST_REPORT_S = 3  # The last process's rules stay this long, in case they are still due.


def run(reports: Iterator[AlertUpdate], controller: Controller, stop: threading.Event) -> int:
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
    with closing(controller):
        while not stop.is_set():
            if not controller.output.is_connected():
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
            count, patient_until_s = count + len(report.attacks), 0
            controller.take(report)
    return count
