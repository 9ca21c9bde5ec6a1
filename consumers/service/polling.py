"""Polls the routers in the background, and keeps the last good answer of each."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from consumers.core.config.context import SnmpConfig
from consumers.core.config.settings import Settings
from consumers.core.logs import Throttle
from consumers.core.metrics import Metrics
from consumers.flows.inventory import polled, snmp
from consumers.flows.inventory.polled import Polled, PolledRouter
from consumers.flows.inventory.routers import KnownRouters

log = logging.getLogger(__name__)

MAX_DISCOVERED = 1000
_AT_ONCE = 64
_TICK_S = 1.0
_RETRY_S = 60.0


class Poller:
    def __init__(
        self,
        settings: Settings,
        routers: KnownRouters,
        answers: Polled,
        metrics: Metrics,
        heard: Callable[[], Iterable[str]],
    ) -> None:
        """`heard` gives the addresses from which flows come."""
        self.answers = self._saved = answers  # Replaced whole, when a router has changed.
        self._folder, self._metrics, self._heard = Path(settings.state.dir), metrics, heard
        self._asked: dict[str, tuple[SnmpConfig, float]] = {}  # How each was asked, and when next.
        self._throttle = Throttle(log, 3600)
        self.follow(settings, routers)

    def follow(self, settings: Settings, routers: KnownRouters) -> None:
        self._refresh_s, self._routers = settings.inventory.refresh / 1000, routers

    def ask_again(self) -> None:
        self._asked = {}

    def run(self, stop: threading.Event) -> None:
        asyncio.run(self._run(stop))

    async def _run(self, stop: threading.Event) -> None:
        running: dict[str, asyncio.Task[None]] = {}
        while not stop.is_set():
            running = {address: task for address, task in running.items() if not task.done()}
            for address, config in self._due():
                if address not in running and len(running) < _AT_ONCE:
                    running[address] = asyncio.create_task(self._poll(address, config))
            await asyncio.sleep(_TICK_S)
            self._save()

    def _due(self) -> list[tuple[str, SnmpConfig]]:
        """Those that have answered before come first, so that dead ones do not hold them up."""
        routers, targets = self._routers, self._routers.snmp
        wanted = dict(targets.listed)
        if targets.discoverable.values:
            for heard in (*self.answers, *(str(r.addresses[0]) for r in routers), *self._heard()):
                known = routers.find(heard)
                address = str(known.addresses[0]) if known else heard
                has_room = len(wanted) < len(targets.listed) + MAX_DISCOVERED
                if has_room and (config := targets.of(address)):
                    wanted[address] = config
        for gone in self._asked.keys() - wanted.keys():
            self._asked.pop(gone, None)
            self._metrics.snmp_up.remove(gone)
        due = []
        for address, config in wanted.items():
            last, due_s = self._asked.get(address, (None, 0))
            if last != config or due_s <= time.monotonic():
                due.append((address, config))
        return sorted(due, key=lambda entry: entry[0] not in self.answers)

    async def _poll(self, address: str, config: SnmpConfig) -> None:
        last, wait_s = self.answers.get(address), self._refresh_s
        try:
            answer = (await snmp.poll(address, config)).after(last)
        except snmp.PollError as error:
            self._metrics.snmp_up.labels(address).set(0)
            kept = "; its last names stay" if last else ""
            self._throttle.warn((address, str(error)), "cannot poll %s: %s%s", address, error, kept)
            wait_s = min(wait_s, _RETRY_S)
        else:
            self._metrics.snmp_up.labels(address).set(1)
            if answer != last:
                log.info("polled %s: %d interfaces", address, len(answer.ports))
                _warn_of_moves(address, last, answer)
                self.answers = self.answers | {address: answer}
        self._asked[address] = config, time.monotonic() + wait_s

    def _save(self) -> None:
        if self._saved is not self.answers:
            try:
                polled.save(self._folder, self.answers)
                self._saved = self.answers
            except OSError as error:
                self._throttle.warn("save", "polled names will not outlive a restart: %s", error)


def _warn_of_moves(address: str, last: PolledRouter | None, answer: PolledRouter) -> None:
    indexes = {port.name: index for index, port in answer.ports.items() if port.name}
    moved = [
        (port.name, index, indexes[port.name])
        for index, port in (last.ports if last else {}).items()
        if port.name in indexes
        and (index not in answer.ports or answer.ports[index].name != port.name)
    ]
    if moved:
        log.warning(
            "%s has renumbered %d interfaces, such as %s from %d to %d. Names follow, but a link's "
            "usage history stays with its old index",
            address,
            len(moved),
            *moved[0],
        )
