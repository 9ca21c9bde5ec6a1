"""Gives a running worker a new plan: on SIGHUP, and when a listed file or a router has changed."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import msgspec

from consumers.core.config.settings import Settings
from consumers.core.errors import ConfigError, UserError, printable
from consumers.core.local_files import Stamp, stamp_of
from consumers.flows.inventory import polled
from consumers.runtime.plan import Plan
from consumers.runtime.worker_state import WorkerState
from consumers.service import planning, roster
from consumers.service.polling import Poller
from consumers.web.routers import heard_addresses

log = logging.getLogger(__name__)

_TICK_S = 0.1
# A changed file is read once it has stayed the same for this long, as it may be half written.
_SETTLED_S = 2.0
_POLLED_EVERY_S = 5.0  # Answers come one by one, and each reload reads the open windows again.
_FIXED_SECTIONS = "kafka", "http", "state", "alertmanager"

Stamps = dict[str, Stamp]


class Reloader:
    """Builds the first plan too, so that no change between the two is missed."""

    def __init__(self, load: Callable[[], Settings], path: Path | None) -> None:
        self._load, self._path = load, path
        self._is_asked = self._is_config_refused = False
        self._seen_s = self._polled_s = 0.0

    def ask(self) -> None:
        """For a signal handler, so it takes no lock."""
        self._is_asked = True

    def start(self) -> Plan:
        """Raises UserError."""
        settings, path = self._load(), self._path
        self._stamps = self._seen = _stamps(settings)
        self._answers = polled.load(Path(settings.state.dir))
        self._inventory = planning.load_inventory(settings, path, self._answers)
        return planning.build(settings, path, self._inventory)

    def attach(self, worker_state: WorkerState) -> Poller:
        self._worker_state, plan = worker_state, worker_state.plan
        self._poller = Poller(
            plan.settings,
            self._inventory.routers,
            self._answers,
            worker_state.metrics,
            lambda: heard_addresses(worker_state),
        )
        _announce(plan, None)
        return self._poller

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(_TICK_S):
            if self._is_asked:
                self._is_asked = self._is_config_refused = False
                self._is_config_refused = not self._reload("the config", self._reread)
                self._poller.ask_again()
            elif cause := self._change():
                self._reload(cause, lambda: self._worker_state.plan.settings)

    def _change(self) -> str | None:
        now_s, stamps = time.monotonic(), _stamps(self._worker_state.plan.settings)
        if stamps != self._seen:
            self._seen, self._seen_s = stamps, now_s
        if now_s - self._seen_s < _SETTLED_S:
            return None
        if stamps != self._stamps:
            changed = [path for path, stamp in stamps.items() if stamp != self._stamps.get(path)]
            self._stamps = stamps
            return printable(", ".join(changed), 500) or None
        if self._poller.answers is not self._answers and now_s - self._polled_s >= _POLLED_EVERY_S:
            self._polled_s = now_s
            return "the routers' answers"
        return None

    def _reread(self) -> Settings:
        new, old = self._load(), self._worker_state.plan.settings
        fixed = [name for name in _FIXED_SECTIONS if getattr(new, name) != getattr(old, name)]
        self._worker_state.metrics.restart_needed.set(bool(fixed))
        if fixed:
            log.warning("the change to %s needs a restart", " and ".join(f"[{n}]" for n in fixed))
        return msgspec.structs.replace(new, **{name: getattr(old, name) for name in fixed})

    def _reload(self, what: str, settings_of: Callable[[], Settings]) -> bool:
        state, metrics = self._worker_state, self._worker_state.metrics
        old, self._answers = state.plan, self._poller.answers
        try:
            settings = settings_of()
            stamps = _stamps(settings)
            inventory = planning.load_inventory(
                settings, self._path, self._answers, self._inventory
            )
            plan = replace(planning.build(settings, self._path, inventory), statuses=old.statuses)
            if _wiring(plan) != _wiring(old):
                metrics.restart_needed.set(1)
                raise ConfigError("adding or removing a stream, or a new topic, needs a restart")
        except Exception as error:
            reason = str(error) if isinstance(error, UserError) else printable(repr(error))
            log.error("%s was not reloaded, and the old one stays: %s", what, reason)
            metrics.reloads.labels("refused").inc()
            metrics.reload_ok.set(0)
            return False
        self._stamps, self._inventory = stamps, inventory
        _announce(plan, old)
        state.adopt(plan)
        self._poller.follow(settings, inventory.routers)
        log.info("reloaded %s", what)
        metrics.reloads.labels("applied").inc()
        metrics.reload_ok.set(not self._is_config_refused)
        return True


def _announce(plan: Plan, old: Plan | None) -> None:
    for warning in (*roster.fresh_starts(plan), *plan.warnings):
        if not old or warning not in old.warnings:
            log.warning("%s", warning)
    roster.record(plan)


def _wiring(plan: Plan) -> dict[str, tuple[str, type]]:
    return {name: (own.topic, own.monitors[0].reader_type) for name, own in plan.streams.items()}


def _stamps(settings: Settings) -> Stamps:
    return {path: stamp_of(path) for path in _listed_files(settings)}


def _listed_files(settings: Settings) -> Iterator[str]:
    networks = (table.get("file") for table in settings.networks)
    for path in (*networks, settings.inventory.interfaces, settings.geo.asn, settings.geo.country):
        if isinstance(path, str) and path:
            yield path
