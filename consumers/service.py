"""Wires a worker together, runs its parts in threads, and stops them all when one fails."""

import logging
import signal
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from consumers.alerts.alertmanager import Notifier
from consumers.board import Board
from consumers.errors import RestartNeeded, UserError
from consumers.kafka import topics
from consumers.kafka.clients import Clients, Stopping, pause
from consumers.kafka.refusals import with_remedy
from consumers.kafka.sender import Sender
from consumers.kafka.topic_watch import TopicWatch
from consumers.plan import Plan
from consumers.stages import pieces
from consumers.stages.versions import NewerFormatError
from consumers.state.directory import StateDirectory
from consumers.state.rocks import StorageError
from consumers.web.server import WebServer

log = logging.getLogger(__name__)

_SHUTDOWN_S = 8


class Service:
    def __init__(self, plan: Plan) -> None:
        self.board = Board(plan)
        self.stop = threading.Event()
        self._threads: list[threading.Thread] = []
        self._failure: BaseException | None = None
        self._directory: StateDirectory | None = None
        self._watch: TopicWatch | None = None
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._on_signal)

    def serve_http(self) -> None:
        """Start the web server, and delivery to each Alertmanager."""
        WebServer(self.board).start()
        for url in self.board.plan.settings.alertmanager.targets:
            notifier = Notifier(url, self.board, self.stop)
            self.board.listeners.append(notifier.take)
            self.spawn("alertmanager", notifier.run)

    def start_stages(self, role: str) -> None:
        """Start "ingest", "merge" or "all" on Kafka, and the web server."""
        if role != "ingest":
            self._directory = StateDirectory(Path(self.board.plan.settings.state.dir))
            self.board.metrics.state_bytes.set_function(self._directory.size)
        pulse = self.board.pulse("start-up")
        pulse.waiting_for = "Kafka"
        self.serve_http()
        self.spawn("start-up", lambda: self._connect(role, pulse.beat))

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

    def _connect(self, role: str, beat: Callable[[], None]) -> None:
        board = self.board
        clients = Clients(board.plan.settings.kafka)
        has_run, note_loss = (
            partial(self._has_run, clients),
            partial(self._note_loss, clients, beat),
        )
        layout = topics.prepare(clients, self.stop, beat, has_run, note_loss)
        for name in layout.ids:
            board.metrics.recreated.labels(name).inc(name in layout.recreated)
        self._watch = TopicWatch(clients, layout, board.metrics)
        self.spawn("topics", partial(self._watch.run, self.stop))
        if role != "merge":
            from consumers.drivers.ingest import Ingest

            for stream in board.plan.streams.values():
                self.spawn("ingest", Ingest(stream, clients, layout.shards, board, self.stop).run)
        if self._directory:
            from consumers.drivers.merge import Merge

            folder = self._directory.for_changelog(layout.changelog_id)
            self.spawn("merge", Merge(clients, layout, folder, board, self.stop).run)
        board.pulses = {name: pulse for name, pulse in board.pulses.items() if name != "start-up"}

    def _has_run(self, clients: Clients) -> bool:
        return any(
            topics.has_commits(clients, clients.config.ingest_group(stream.name), stream.topic)
            for stream in self.board.plan.streams.values()
        )

    def _note_loss(self, clients: Clients, beat: Callable[[], None], shards: int) -> None:
        """Tell merge through the topic itself: its checkpoints may have been deleted too."""

        def waiting(_: float) -> None:
            beat()
            pause(self.stop, 0)

        sender, topic = Sender(clients.producer(), waiting), clients.config.topic("partials")
        for shard in range(shards):
            sender.send(topic, pieces.encode(pieces.Loss()), partition=shard)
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
        self.stop.set()
