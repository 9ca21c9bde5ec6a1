"""The traffic of a fault run, and a record of what became of every flow."""

import threading
import time
from contextlib import suppress
from dataclasses import fields
from functools import partial

import numpy as np
from confluent_kafka import KafkaException, Producer

from consumers.demo import traffic
from consumers.demo.traffic import GeneratedFlows

IDLE_S = 10
# A flow must count, may count, or must not. It may count if its write was never confirmed, or
# was held up for so long that its partition had rightly gone idle.
MUST, MAY, MUST_NOT = range(3)
_TICK_S, _FLOWS_PER_TICK = 0.25, 50
_FLOOD_TICKS, _FLOOD_SOURCES, _FLOOD_BYTES = 4, 16_000, 60_000


def now_ms():
    return int(time.time() * 1000)


def select(flows, rows):
    return GeneratedFlows(*(getattr(flows, field.name)[rows] for field in fields(GeneratedFlows)))


class Ledger:
    """Every flow that was sent, in order of time, with its fate."""

    def __init__(self, batches):
        columns = ([getattr(flows, f.name) for flows, _ in batches] for f in fields(GeneratedFlows))
        flows = GeneratedFlows(*map(np.concatenate, columns))
        order = np.argsort(flows.time_ms, kind="stable")
        self.flows = select(flows, order)
        self.fates = np.concatenate([fates for _, fates in batches])[order]

    def between(self, start_ms, end_ms):
        """The flows that must count, and how many more may."""
        rows = np.arange(*np.searchsorted(self.flows.time_ms, (start_ms, end_ms)))
        fates = self.fates[rows]
        return select(self.flows, rows[fates == MUST]), int((fates == MAY).sum())


class Router(threading.Thread):
    """Writes flows that are dated now, round-robin, whatever becomes of the brokers."""

    def __init__(self, site, partitions, seed):
        super().__init__(daemon=True)
        self.site, self.seed, self.rng = site, seed, np.random.default_rng(seed)
        self.lock, self.done = threading.Lock(), threading.Event()  # Hold the lock to pause it.
        self.batches, self.incidents = [], []
        self.connect(partitions)

    def connect(self, partitions):
        settings = {"enable.idempotence": True, "topic.metadata.refresh.interval.ms": 2000}
        self.producer = Producer({**settings, **self.site.client})
        self.partitions, self._confirmed_s, self._stalled_until_ms = partitions, {}, {}

    def run(self):
        while not self.done.is_set():
            with self.lock:
                span = now_ms(), now_ms() + 1
                flows = traffic.ordinary(self.rng, _FLOWS_PER_TICK, span)
                if self.incidents:
                    flows = flows.mixed_with(self.incidents.pop(0)(span))
                fates = np.full(len(flows), MAY)
                self.batches.append((flows, fates))
                for row, line in enumerate(flows.to_json()):
                    confirm = partial(self._confirm, fates, row, span[0])
                    to = row % self.partitions
                    with suppress(KafkaException):  # It has not yet heard of a new partition.
                        self.producer.produce(self.site.topic, line, partition=to, callback=confirm)
                self.producer.poll(0)
            self.done.wait(_TICK_S)

    def finish(self):
        self.done.set()
        self.join()
        self.producer.flush(60)
        return Ledger(self.batches)

    def flood(self):
        """Spoofed sources, all new and of one size, so that a summary keeps no key.

        They are UDP, and heavy enough to be an attack.
        """
        count = _FLOOD_SOURCES // _FLOOD_TICKS

        def spoofed(span):
            sources = traffic.SPOOFED + self.rng.choice(2**22, count, replace=False)
            flows = traffic.incident(self.rng, span, sources, traffic.VICTIM, 2)
            flows.size[:], flows.dst_port[:] = _FLOOD_BYTES, 53
            return flows

        self.incidents += [spoofed] * _FLOOD_TICKS

    def transact(self, partition, commit):
        """Write a transaction, and leave it open for longer than a partition takes to go idle."""
        settings = {"transactional.id": f"{self.site.prefix}-router", **self.site.client}
        producer = Producer(settings)
        _retried(producer.init_transactions)
        producer.begin_transaction()
        # Dated ahead, so that the flows which overtake these on their way do not make them late.
        date_ms = now_ms() + 3000
        rng = np.random.default_rng([self.seed, len(self.batches)])
        flows = traffic.ordinary(rng, 20, (date_ms, date_ms + 1))
        fates = np.full(len(flows), MAY if commit else MUST_NOT)
        self.batches.append((flows, fates))
        for line in flows.to_json():
            producer.produce(self.site.topic, line, partition=partition)
        in_time = producer.flush(30) == 0 and now_ms() < date_ms
        time.sleep(IDLE_S + 3)
        try:
            _retried(producer.commit_transaction if commit else producer.abort_transaction)
        except KafkaException as error:
            print(f"the transaction failed: {error}", flush=True)
        else:
            if commit and in_time:
                fates[:] = MUST

    def _confirm(self, fates, row, date_ms, error, message):
        if not error:
            partition, now_s = message.partition(), time.monotonic()
            if now_s - self._confirmed_s.get(partition, now_s) > IDLE_S - 1:
                self._stalled_until_ms[partition] = now_ms()
            self._confirmed_s[partition] = now_s
            if date_ms > self._stalled_until_ms.get(partition, 0):
                fates[row] = MUST


def _retried(call):
    for _ in range(5):
        try:
            return call(20)
        except KafkaException as error:
            if not error.args[0].retriable():
                raise
    return call(20)
