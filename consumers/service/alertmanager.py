"""Delivery to one Alertmanager, from a thread of its own, so that processing never waits."""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator
from urllib.parse import urlsplit

import aiohttp
import msgspec

from consumers.core.logs import Throttle
from consumers.core.merger import Output
from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.results import key_text
from consumers.core.monitor import Monitor
from consumers.core.units import epoch_ms, now_ms
from consumers.events.windows.monitor import PaneMonitor
from consumers.flows.attacks import wording
from consumers.flows.usage.firing import ROUTER_SILENT
from consumers.flows.usage.merger import UsageMerger
from consumers.flows.usage.monitor import UsageMonitor
from consumers.runtime.worker_state import WorkerState
from consumers.service.notification import identity, to_alertmanager

log = logging.getLogger(__name__)

_REPEAT_S = 30.0
_MAX_WAITING = 10_000
_BATCH = 200


class Notifier:
    """Only the latest state of each alert waits to be sent, so an outage costs bounded memory."""

    def __init__(self, url: str, worker_state: WorkerState, stop: threading.Event) -> None:
        self._url, self._worker_state, self._stop = f"{url}/api/v2/alerts", worker_state, stop
        self._place = urlsplit(url).netloc.rpartition("@")[2]  # Without a password.
        self._waiting: dict[tuple[str, ...], Alert] = {}
        self._severities: dict[tuple[str, ...], str] = {}  # Of the surges that fire.
        self._repeated: set[tuple[str, ...]] = set()
        self._lock = threading.Lock()
        self._throttle = Throttle(log, 60)

    def take(self, output: Output) -> None:
        alert = output.message
        if isinstance(alert, Alert) and (
            alert.state != "firing" or self._is_recent(epoch_ms(alert.window_end))
        ):
            with self._lock:
                self._end_other_severity(alert)
                self._waiting[identity(alert)] = alert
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
            self._waiting[identity(ended)] = ended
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
        firing += self._firing_on_quiet_streams()
        self._repeated = set(map(identity, firing))
        with self._lock:
            for alert in firing:
                self._waiting.setdefault(identity(alert), alert)

    def _firing_on_quiet_streams(self) -> Iterator[Alert]:
        """Event time stands still there, so a usage alert's age says nothing.

        A silent router is silent now. Of a link nothing is known, so its alert is not begun, and
        is not left to expire either, which would be told as its end.
        """
        worker_state = self._worker_state
        for monitor in worker_state.plan.of_kind(UsageMonitor).values():
            for shard in filter(
                None, map(worker_state.shards.get, worker_state.shards_of(monitor))
            ):
                with shard.reading(monitor) as merger:
                    is_quiet = isinstance(merger, UsageMerger) and merger.is_quiet
                    alerts = merger.view().alerts if merger and is_quiet else []
                for alert in alerts:
                    if alert.alert == ROUTER_SILENT or identity(alert) in self._repeated:
                        yield alert

    async def _send(self, session: aiohttp.ClientSession) -> bool:
        with self._lock:
            batch = list(self._waiting.items())[:_BATCH]
        if not batch:
            return True
        try:
            body = [to_alertmanager(alert, self._worker_state) for _, alert in batch]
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
            for labels, alert in batch:
                if self._waiting.get(labels) is alert:
                    del self._waiting[labels]
        return True


def _step_ms(monitor: Monitor) -> int:
    return monitor.pane_ms if isinstance(monitor, PaneMonitor) else 0
