"""Reads the part of a topic that can hold a range of time, in no group and with no commit."""

import time
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from consumers.core.errors import InputError, printable
from consumers.core.input import Messages
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.direct_fetching import DirectFetcher, can_fetch_directly
from consumers.runtime.kafka.fetching import SIZES, Fetcher
from consumers.runtime.kafka.record_batches import DirectFetchError

_BATCH = 30_000
_TIMEOUT_S, _POLL_S, _GIVE_UP_AFTER_S = 15, 0.2, 60
_CHEAP_MESSAGES = 5_000_000  # So many take a few seconds, so they are read whatever their stamps.


class _Edges(NamedTuple):
    first: int  # The oldest offset that Kafka keeps.
    start: int
    stop: int
    end: int


class TopicRange:
    """The messages that were written between two times, or more of them. Raises InputError."""

    def __init__(self, clients: Clients, topic: str, start_ms: int, end_ms: int) -> None:
        self._clients, self._topic = clients, topic
        self._consumer: Consumer = clients.consumer(clients.config.merge_group + ".reread", **SIZES)
        self._fetcher = Fetcher(self._consumer, topic, _BATCH)
        try:
            clients.raise_if_refused()
            self._edges = self._find(start_ms, end_ms)
        except KafkaException as error:
            self._consumer.poll(0)
            self.close()
            clients.raise_if_refused()
            is_away = error.args[0].code() in (KafkaError._TRANSPORT, KafkaError._TIMED_OUT)
            problem = f"cannot read {printable(topic)}: {printable(error.args[0].str(), 300)}"
            raise InputError(clients.cannot_reach() if is_away else problem) from None
        # Those whose oldest messages are gone, and may have been of the range.
        self._cut = {n for n, own in self._edges.items() if 0 < own.first == own.start}
        edges = self._edges.values()
        from_first = sum(own.start - own.first for own in edges) <= _CHEAP_MESSAGES
        to_end = sum(own.end - own.stop for own in edges) <= _CHEAP_MESSAGES
        self._next = {n: own.first if from_first else own.start for n, own in self._edges.items()}
        self._stops = {n: own.end if to_end else own.stop for n, own in self._edges.items()}
        self._firsts, self.is_cut = dict(self._next), bool(self._cut)
        self.kept_ms: int | None = None  # From when those that are cut are whole, if any says.

    @property
    def progress(self) -> tuple[int, int]:
        """The messages that are read, and all that are to be."""
        done = sum(self._next.values()) - sum(self._firsts.values())
        return done, sum(self._stops.values()) - sum(self._firsts.values())

    @property
    def reaches_end(self) -> bool:
        return all(self._stops[n] == own.end for n, own in self._edges.items())

    def read_on(self, partition: int) -> None:
        """Go further at the next call of `runs`, since the partition's records lag their stamps."""
        length = max(self._stops[partition] - self._firsts[partition], _BATCH)
        self._stops[partition] = min(self._stops[partition] + length, self._edges[partition].end)

    @property
    def partitions(self) -> list[int]:
        return list(self._edges)

    @property
    def unfinished(self) -> list[int]:
        return [n for n, at in self._next.items() if at < self._stops[n]]

    def runs(self) -> Iterator[tuple[int, Messages]]:
        """A partition that is finished is no longer fetched."""
        is_direct = can_fetch_directly(self._clients.config)
        while wanted := self.unfinished:
            try:
                yield from self._directly(wanted) if is_direct else self._through_client(wanted)
            except DirectFetchError:
                is_direct = False

    def close(self) -> None:
        self._fetcher.close()

    def _find(self, start_ms: int, end_ms: int) -> dict[int, _Edges]:
        listed = self._consumer.list_topics(self._topic, _TIMEOUT_S)
        if error := listed.topics[self._topic].error:
            raise KafkaException(error)
        partitions = listed.topics[self._topic].partitions
        self._leaders = {
            n: (str(broker.host), broker.port)
            for n, own in partitions.items()
            if (broker := listed.brokers.get(own.leader))
        }

        def offsets(time_ms: int) -> dict[int, int]:
            asked = [TopicPartition(self._topic, n, time_ms) for n in partitions]
            found = self._consumer.offsets_for_times(asked, _TIMEOUT_S)
            for error in filter(None, (own.error for own in found)):
                raise KafkaException(error)
            return {own.partition: own.offset for own in found}

        # These two times are Kafka's words for the first offset and the end.
        firsts, ends, starts, stops = map(offsets, (-2, -1, max(start_ms, 0), end_ms))

        def edges(n: int) -> _Edges:
            start, stop = (ends[n] if at[n] < 0 else min(at[n], ends[n]) for at in (starts, stops))
            return _Edges(firsts[n], start, stop, ends[n])

        return {n: edges(n) for n in partitions}

    def _directly(self, wanted: list[int]) -> Iterator[tuple[int, Messages]]:
        offsets = {n: self._next[n] for n in wanted}
        with closing(DirectFetcher(self._topic, self._leaders, offsets, {}, _BATCH)) as fetcher:
            yield from self._fetch(fetcher, wanted)

    def _through_client(self, wanted: list[int]) -> Iterator[tuple[int, Messages]]:
        self._fetcher.take_over(wanted)
        self._consumer.assign([TopicPartition(self._topic, n, self._next[n]) for n in wanted])
        yield from self._fetch(self._fetcher, wanted)
        self._consumer.unassign()

    def _fetch(
        self, fetcher: Fetcher | DirectFetcher, wanted: list[int]
    ) -> Iterator[tuple[int, Messages]]:
        """Until half of these partitions are finished."""
        heard_s = time.monotonic()
        while 2 * len(self.unfinished) > len(wanted):
            runs, events = fetcher.fetch(_POLL_S)
            self._consumer.poll(0)
            for partition, messages in runs:
                own = messages.between(self._next[partition], self._stops[partition])
                self._pass(partition, int(messages.offsets[-1]) + 1)
                if len(own) and partition in self._cut:
                    self._cut.remove(partition)
                    self.kept_ms = max(self.kept_ms or 0, int(own.timestamps_ms[0]))
                if len(own):
                    yield partition, own
                heard_s = time.monotonic()
            for partition, offset, error in events:
                if error.code() == KafkaError._PARTITION_EOF:
                    self._pass(partition, offset)
                elif partition >= 0:
                    place = f"{printable(self._topic)}[{partition}]"
                    raise InputError(f"cannot read {place}: {printable(error.str(), 300)}")
            if time.monotonic() - heard_s > _GIVE_UP_AFTER_S:
                raise InputError(self._clients.cannot_reach())

    def _pass(self, partition: int, offset: int) -> None:
        self._next[partition] = max(min(offset, self._stops[partition]), self._next[partition])
