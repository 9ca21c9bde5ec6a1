"""Runs the demo's feeds into the service, through Kafka or in-process."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from consumers.core.config.http import HttpConfig
from consumers.core.config.settings import Settings, StateConfig
from consumers.core.errors import InputError, UserError
from consumers.core.input import Messages
from consumers.core.units import now_ms
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.publisher import Publisher
from consumers.runtime.local import LocalRunner
from consumers.service import planning
from consumers.service.worker import Service
from consumers.web import address

_TICK_S = 0.2
_LONGEST_TICK_S = 1.0  # A longer one was spent compiling a kernel.
_REREADABLE_BYTES = 32 << 20

_Deliver = Callable[[str, list[bytes]], None]  # To the stream of this name.


class Demo:
    def __init__(
        self,
        settings: Settings,
        folder: Path,
        feeds: Sequence[str],
        *,
        use_kafka: bool,
        any_port: bool = False,
    ) -> None:
        """`feeds` names modules, as consumers.demo describes them.

        With `any_port`, a busy port gives way to a free one.
        """
        self._folder, self._use_kafka = folder, use_kafka
        modules = {module.STREAM["name"]: module for module in map(import_module, feeds)}
        self._feeds = {name: module.FEED() for name, module in modules.items()}
        prefix = f"{settings.kafka.prefix}-demo"  # Apart from a real service on the same broker.
        settings = msgspec.structs.replace(
            settings,
            kafka=msgspec.structs.replace(settings.kafka, prefix=prefix),
            http=_on_a_free_port(settings.http) if any_port else settings.http,
            state=StateConfig(dir=str(folder)),
            streams=tuple({**m.STREAM, "topic": f"{prefix}.{name}"} for name, m in modules.items()),
            monitors=tuple(
                {**t, "stream": name} for name, m in modules.items() for t in m.MONITORS
            ),
            alerts=tuple(table for module in modules.values() for table in module.ALERTS),
            **{k: v for m in modules.values() for k, v in getattr(m, "CONTEXT", {}).items()},
        )
        self.service = Service(planning.build(settings))
        self._streams = self.service.worker_state.plan.streams
        self._logs: dict[tuple[str, int], deque[Messages]] = defaultdict(deque)
        # The feeds' clock. It waits for the first results, so that nobody misses an incident.
        self.elapsed_s = 0.0

    def start(self) -> None:
        address.listen(self.service.worker_state.plan.settings.http).close()  # Fail early.
        if self._use_kafka:
            clients = Clients(self.service.worker_state.plan.settings.kafka)
            publishers = {name: Publisher(clients, s.topic) for name, s in self._streams.items()}
            self.service.start_stages("all")
            self.service.spawn("demo", lambda: self._through_kafka(publishers))
        else:
            self.service.serve_http()
            self.service.spawn("demo", self._in_process)

    def _generate(self, deliver: _Deliver) -> None:
        worker_state, ticked_s = self.service.worker_state, time.monotonic()
        while not self.service.stop.wait(_TICK_S):
            last_s, ticked_s = ticked_s, time.monotonic()
            if self.elapsed_s or any(view.current for _, view in worker_state.views()):
                self.elapsed_s += min(ticked_s - last_s, _LONGEST_TICK_S)
            for name, feed in self._feeds.items():
                deliver(name, feed.messages(self.elapsed_s, now_ms()))

    def _through_kafka(self, publishers: dict[str, Publisher]) -> None:
        def deliver(name: str, values: list[bytes]) -> None:
            for value in values:
                publishers[name].send(value)
            publishers[name].drain()

        self._generate(deliver)

    def _in_process(self) -> None:
        with self._local_delivery(now_ms, 1) as deliver:
            self._generate(deliver)

    def rehearse(self, seconds: int) -> None:
        """Run this much of the story in-process, as fast as it goes."""
        clock_ms = now_ms() - seconds * 1000
        with self._local_delivery(lambda: clock_ms, 2) as deliver:  # Two, so that sketches merge.
            for second in range(seconds):
                clock_ms += 1000
                for name, feed in self._feeds.items():
                    deliver(name, feed.messages(second, clock_ms))

    @contextmanager
    def _local_delivery(self, clock: Callable[[], int], partitions: int) -> Iterator[_Deliver]:
        def ignore(*_: Any) -> None:
            """The screen and the page read the worker's state."""

        def deliver(name: str, values: list[bytes]) -> None:
            for partition, reader in enumerate(readers[name]):
                own = values[partition::partitions]
                kept = self._logs[reader.context.format.topic, partition]
                offsets = reader.position + np.arange(len(own))
                messages = Messages.of(own, offsets, np.full(len(own), clock()))
                if own:
                    kept.append(messages)
                while sum(len(old.data) for old in kept) > _REREADABLE_BYTES:
                    kept.popleft()
                runner.feed(reader, messages, partitions)

        runner = LocalRunner(
            self.service.worker_state, self._folder, self._reread, ignore, ignore, clock
        )
        with closing(runner):
            readers = {
                name: [runner.reader(stream, partition) for partition in range(partitions)]
                for name, stream in self._streams.items()
            }
            yield deliver

    def _reread(self, topic: str, partition: int, start: int, stop: int) -> Iterator[Messages]:
        kept = self._logs[topic, partition]
        if start < kept[0].offsets[0]:
            raise InputError(f"{topic} no longer holds offset {start}")
        yield from filter(None, (messages.between(start, stop) for messages in kept))


def _on_a_free_port(http: HttpConfig) -> HttpConfig:
    try:
        address.listen(http).close()
    except UserError:
        return msgspec.structs.replace(http, listen=f"{http.listen.rpartition(':')[0]}:0")
    return http
