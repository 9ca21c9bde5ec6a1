"""Delivery to one Alertmanager, from a thread of its own, so that processing never waits."""

import asyncio
import logging
import threading
import time
from urllib.parse import urlsplit

import aiohttp
import msgspec

from consumers.core.errors import printable
from consumers.core.logs import Throttle
from consumers.core.merger import Output
from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert, Vector
from consumers.core.messages.common import Json
from consumers.core.messages.results import key_text
from consumers.core.monitor import Monitor
from consumers.core.units import MINUTE, epoch_ms, iso_time, now_ms
from consumers.events.windows.monitor import PaneMonitor
from consumers.flows.attacks import wording
from consumers.runtime.worker_state import WorkerState

log = logging.getLogger(__name__)

_REPEAT_S = 30.0
# Alertmanager resolves an alert that is not repeated in time. This outlasts a restart.
_VALID_MS = 10 * MINUTE
_MAX_WAITING = 10_000
_BATCH = 200
_ANNOTATIONS = "summary value lower upper threshold unit window_start window_end since"


def labels_of(alert: Alert) -> dict[str, str]:
    key = printable(key_text(alert.key))
    return {
        "alertname": alert.alert,
        "monitor": alert.monitor,
        "key": key,
        "severity": alert.severity,
    }


class Notifier:
    """Only the latest state of each alert waits to be sent, so an outage costs bounded memory."""

    def __init__(self, url: str, worker_state: WorkerState, stop: threading.Event) -> None:
        self._url, self._worker_state, self._stop = f"{url}/api/v2/alerts", worker_state, stop
        self._place = urlsplit(url).netloc.rpartition("@")[2]  # Without a password.
        self._waiting: dict[tuple[str, ...], Alert] = {}
        self._severities: dict[tuple[str, ...], str] = {}  # Of the surges that fire.
        self._lock = threading.Lock()
        self._throttle = Throttle(log, 60)

    def take(self, output: Output) -> None:
        alert = output.message
        if isinstance(alert, Alert) and (
            alert.state != "firing" or self._is_recent(epoch_ms(alert.window_end))
        ):
            with self._lock:
                self._end_other_severity(alert)
                self._waiting[_identity(alert)] = alert
                while len(self._waiting) > _MAX_WAITING:
                    del self._waiting[next(iter(self._waiting))]

    def run(self) -> None:
        asyncio.run(self._run())

    async def _run(self) -> None:
        repeated_s, pause_s = time.monotonic(), 0.1
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=5)) as session:
            while not await asyncio.to_thread(self._stop.wait, pause_s):
                if time.monotonic() - repeated_s >= _REPEAT_S:
                    repeated_s = time.monotonic()
                    self._repeat_firing()
                pause_s = 0.2 if await self._send(session) else min(pause_s * 2, 10)
            await self._send(session)

    def _end_other_severity(self, alert: Alert) -> None:
        """A surge's severity follows its rate. To Alertmanager, each severity is another alert."""
        if not (isinstance(alert, AttackAlert) and wording.is_surge(alert)):
            return
        surge = alert.monitor, key_text(alert.key)
        if (before := self._severities.pop(surge, alert.severity)) != alert.severity:
            ended = msgspec.structs.replace(alert, severity=before, state="resolved")
            self._waiting[_identity(ended)] = ended
        if alert.state == "firing":
            self._severities[surge] = alert.severity
            if len(self._severities) > _MAX_WAITING:
                del self._severities[next(iter(self._severities))]

    def _is_recent(self, event_ms: int) -> bool:
        return now_ms() - event_ms <= self._worker_state.plan.settings.alertmanager.max_age

    def _repeat_firing(self) -> None:
        """An alert that fired in a backlog is sent if it still fires once that has been read."""
        firing = [
            alert
            for monitor, view in self._worker_state.views()
            for alert in view.alerts
            if ("stream" in alert.key and alert.condition == "silence")
            or self._is_recent(epoch_ms(alert.window_end))
            or self._is_recent((view.watermark_ms or 0) + _step_ms(monitor))
        ]
        with self._lock:
            for alert in firing:
                self._waiting.setdefault(_identity(alert), alert)

    async def _send(self, session: aiohttp.ClientSession) -> bool:
        with self._lock:
            batch = list(self._waiting.items())[:_BATCH]
        if not batch:
            return True
        try:
            body = [_to_alertmanager(alert) for _, alert in batch]
            async with session.post(self._url, json=body, allow_redirects=False) as response:
                failure = None if response.status == 200 else f"HTTP status {response.status}"
        except (aiohttp.ClientError, TimeoutError) as error:
            failure = type(error).__name__
        if failure:
            self._worker_state.metrics.alertmanager_failures.inc()
            self._throttle.warn(
                "send", "cannot deliver to Alertmanager at %s (%s); retrying", self._place, failure
            )
            return False
        with self._lock:
            for identity, alert in batch:
                if self._waiting.get(identity) is alert:
                    del self._waiting[identity]
        return True


def _step_ms(monitor: Monitor) -> int:
    return monitor.pane_ms if isinstance(monitor, PaneMonitor) else 0


def _identity(alert: Alert) -> tuple[str, ...]:
    return tuple(labels_of(alert).values())


def _annotations(alert: Alert) -> dict[str, str]:
    """All that changes during an incident is here: a changed label would open another."""
    found = {name: str(getattr(alert, name)) for name in _ANNOTATIONS.split()}
    if isinstance(alert, AttackAlert):
        found |= {
            "description": "\n".join(_describe(alert, vector) for vector in alert.vectors),
            "filter": wording.any_of(wording.safe_filters(alert)),
            "reasons": "\n".join(alert.reasons),
            "direction": alert.direction,
            "network": alert.network or "",
        }
    return {name: text for name, text in found.items() if text or name in _ANNOTATIONS.split()}


def _describe(alert: AttackAlert, vector: Vector) -> str:
    size = wording.rates_text(vector.bps, vector.pps)
    if wording.is_surge(alert):
        return f"{wording.name_of(alert, vector)}, {size}"
    advice = "no filter is known to tell it from ordinary traffic"
    if vector.separable:
        advice = f"drop {vector.filter} ({wording.collateral(vector).text})"
    harms = (harm.removesuffix(".") for harm in vector.harms)
    return ". ".join([f"{vector.name}, {size}: {advice}", *harms])


def _to_alertmanager(alert: Alert) -> Json:
    # These times are the wall clock's, since event time may be far behind. Of the start times
    # that it is sent for one alert, Alertmanager keeps the earliest.
    ends_ms = now_ms() + (_VALID_MS if alert.state == "firing" else 0)
    return {
        "labels": {name: value for name, value in labels_of(alert).items() if value},
        "annotations": _annotations(alert),
        "startsAt": iso_time(now_ms() - 1000),
        "endsAt": iso_time(ends_ms),
    }
