"""Wires a worker together, runs its parts in threads, and stops them all when one fails."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from consumers.core.errors import RestartNeeded, UserError
from consumers.core.rocks import StorageError
from consumers.core.versions import NewerFormatError
from consumers.runtime import pieces
from consumers.runtime.kafka import topics
from consumers.runtime.kafka.clients import Clients, Stopping, pause
from consumers.runtime.kafka.refusals import with_remedy
from consumers.runtime.kafka.sender import Sender
from consumers.runtime.kafka.topic_watch import TopicWatch
from consumers.runtime.plan import Plan
from consumers.runtime.state.directory import StateDirectory
from consumers.runtime.worker_state import WorkerState
from consumers.service.alertmanager import Notifier
from consumers.service.reloading import Reloader
from consumers.web.server import WebServer

log = logging.getLogger(__name__)

_SHUTDOWN_S = 8
# Ingest gives up the GIL hundreds of times a batch. Behind a thread that is busy in Python, as
# merge is in an attack, it waits this long each time. Python's own 5 ms would starve it.
_SWITCH_S = 0.0002


class Service:
    def __init__(self, plan: Plan) -> None:
        sys.setswitchinterval(_SWITCH_S)
        self.worker_state = WorkerState(plan)
        self.stop = threading.Event()
        self.is_signalled = False
        self._threads: list[threading.Thread] = []
        self._failure: BaseException | None = None
        self._directory: StateDirectory | None = None
        self._watch: TopicWatch | None = None
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._on_signal)

    def serve_http(self) -> None:
        """Start the web server, and delivery to each Alertmanager."""
        WebServer(self.worker_state).start()
        for url in self.worker_state.plan.settings.alertmanager.targets:
            notifier = Notifier(url, self.worker_state, self.stop)
            self.worker_state.listeners.append(notifier.take)
            self.spawn("alertmanager", notifier.run)

    def start_stages(self, role: str, reloader: Reloader | None = None) -> None:
        """Start "ingest", "merge" or "all" on Kafka, and the web server."""
        if role != "ingest":
            self._directory = StateDirectory(Path(self.worker_state.plan.settings.state.dir))
            self.worker_state.metrics.state_bytes.set_function(self._directory.size)
        if reloader:
            self._follow_changes(reloader)
        heartbeat = self.worker_state.heartbeat("start-up")
        heartbeat.waiting_for = "Kafka"
        self.serve_http()
        self.spawn("start-up", lambda: self._connect(role, heartbeat.beat))

    def spawn(self, name: str, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                work()
            except Stopping:
                pass
            except BaseException as error:
                if not self.stop.is_set():
                    self._failure = error
                self.stop.set()

        thread = threading.Thread(target=guarded, name=name, daemon=True)
        thread.start()
        self._threads.append(thread)

    def wait(self) -> None:
        """Return after a signal, once the parts have stopped. Raises what stopped a part."""
        while not self.stop.wait(1):
            pass
        deadline_s = time.monotonic() + _SHUTDOWN_S
        for thread in self._threads:
            thread.join(max(deadline_s - time.monotonic(), 0))
        if self._failure:
            raise self._explain(self._failure)
        log.info("stopped")

    def _follow_changes(self, reloader: Reloader) -> None:
        self.spawn("snmp", partial(reloader.attach(self.worker_state).run, self.stop))
        self.spawn("reload", partial(reloader.run, self.stop))

    def _connect(self, role: str, beat: Callable[[], None]) -> None:
        worker_state = self.worker_state
        clients = Clients(worker_state.plan.settings.kafka)
        has_run, note_loss = (
            partial(self._has_run, clients),
            partial(self._note_loss, clients, beat),
        )
        layout = topics.prepare(clients, self.stop, beat, has_run, note_loss)
        for name in layout.ids:
            worker_state.metrics.recreated.labels(name).inc(name in layout.recreated)
        self._watch = TopicWatch(clients, layout, worker_state.metrics)
        self.spawn("topics", partial(self._watch.run, self.stop))
        if role != "merge":
            from consumers.runtime.ingest.consumer import Ingest

            for stream in worker_state.plan.streams.values():
                self.spawn(
                    "ingest", Ingest(stream, clients, layout.shards, worker_state, self.stop).run
                )
        if self._directory:
            from consumers.runtime.merge.agent import Merge

            folder = self._directory.for_changelog(layout.changelog_id)
            self.spawn("merge", Merge(clients, layout, folder, worker_state, self.stop).run)
        worker_state.heartbeats = {
            name: heartbeat
            for name, heartbeat in worker_state.heartbeats.items()
            if name != "start-up"
        }

    def _has_run(self, clients: Clients) -> bool:
        return any(
            topics.has_commits(clients, clients.config.ingest_group(stream.name), stream.topic)
            for stream in self.worker_state.plan.streams.values()
        )

    def _note_loss(self, clients: Clients, beat: Callable[[], None], shards: int) -> None:
        """Tell merge through the topic itself: its checkpoints may have been deleted too."""

        def waiting(_: float) -> None:
            beat()
            pause(self.stop, 0)

        sender, topic = Sender(clients.producer(), waiting), clients.config.topic("partials")
        for shard in range(shards):
            sender.send(topic, pieces.encode(pieces.PartialsLost()), partition=shard)
        sender.drain()

    def _explain(self, error: BaseException) -> BaseException:
        # A client may trip over a deleted topic before the watch has seen it go.
        if self._watch and not isinstance(error, RestartNeeded) and (gone := self._watch.change()):
            return gone
        if isinstance(error, UserError) and str(error).startswith("Kafka refused a message"):
            return UserError(with_remedy(str(error)))
        if isinstance(error, NewerFormatError):
            return UserError(f"{error}, which a later release wrote. Upgrade this worker")
        if self._directory and isinstance(error, StorageError | OSError):
            if isinstance(error, StorageError) and error.is_corruption:
                self._directory.discard()
                return RestartNeeded(f"the local state is damaged and will be rebuilt: {error}")
            return UserError(
                f"cannot write to the state directory {self._directory.path}: {error}. "
                "Nothing is lost: make room and start the worker again"
            )
        return error

    def _on_signal(self, number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # A second one ends the process at once.
        self.is_signalled = True
        self.stop.set()
