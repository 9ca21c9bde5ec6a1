"""The faults. Each is a method of Faults, and returns as soon as the damage is done."""

import random
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import NewPartitions, NewTopic

from deploy.kafka.launcher import KafkaUnavailable
from tests.chaos.router import now_ms
from tests.support.tools import wait_until

SESSION_S = 6
# Each fault's weight in a random choice.
WORKERS = {
    "kill_ingest": 4,
    "kill_merge": 4,
    "pause_ingest": 2,
    "pause_merge": 2,
    "join": 1,
    "leave": 1,
    "wipe": 2,
}
BROKERS = {"restart_broker": 1, "kill_leader": 3, "kill_controller": 2}
TRAFFIC = {"flood": 2, "open_transaction": 2}
# Only these may cost records, and so only these excuse a flag.
TOPICS = {"remake_source": 2, "add_partitions": 1, "delete_estimates": 1, "delete_partials": 1}
GROUPS = {"workers": WORKERS, "brokers": BROKERS, "traffic": TRAFFIC, "topics": TOPICS}
_MOST_PARTITIONS = 8


class Faults:
    def __init__(self, site, cluster, router, results, seed, program):
        self.site, self.cluster, self.router, self.results = site, cluster, router, results
        self.rng, self.program = random.Random(seed), program
        self.running = {"ingest": {}, "merge": {}}  # For each role: state directory -> worker.
        self.unread_ms = []  # Spans of results that may have been deleted before we read them.
        self.lost_ms = []  # When the partials topic was deleted.
        self._paused = {}  # Worker -> the timer that wakes it.
        self._pool, self._under_way = ThreadPoolExecutor(2), {}
        self._names = count()
        for role in ("ingest", "ingest", "merge", "merge"):
            self._start(role)

    def settle(self):
        """Wait until every fault has ended."""
        for timer in self._paused.values():
            timer.join()
        for what in list(self._under_way):
            self._finish(what)

    def kill_ingest(self):
        self._kill("ingest")

    def kill_merge(self):
        self._kill("merge")

    def wipe(self):
        self._kill("merge", wipe=True)

    def pause_ingest(self):
        self._pause("ingest")

    def pause_merge(self):
        self._pause("merge")

    def join(self):
        role = min(self.rng.sample(sorted(self.running), 2), key=lambda r: len(self.running[r]))
        if len(self.running[role]) > 1:
            self.leave()
        self._start(role)

    def leave(self):
        role = max(self.rng.sample(sorted(self.running), 2), key=lambda r: len(self.running[r]))
        if len(self.running[role]) == 1:
            self._start(role)
        self.running[role].pop(self._pick(role)).stop()

    def restart_broker(self):
        self._finish("broker")
        self._stop_broker(self.rng.choice(sorted(self.cluster.brokers)), signal.SIGTERM)

    def kill_leader(self):
        self._finish("broker")
        own = [f"{self.site.prefix}.{name}" for name in ("partials", "state", "estimates")]
        name = self.rng.choice([self.site.topic, "__consumer_offsets", *own])

        def leaders():
            topic = self.site.admin.list_topics(timeout=10).topics.get(name)
            return [p.leader for p in topic.partitions.values() if p.leader > 0] if topic else []

        self._stop_broker(self.rng.choice(self._patiently(leaders, f"a leader of {name}")))

    def kill_controller(self):
        self._finish("broker")
        self._stop_broker(self._patiently(self.cluster.controller, "a controller"))

    def flood(self):
        self.router.flood()

    def open_transaction(self):
        self._finish("transaction")
        how = self.rng.randrange(self.router.partitions), self.rng.random() < 0.5
        self._under_way["transaction"] = self._pool.submit(self.router.transact, *how)

    def remake_source(self):
        self._finish("transaction")
        name, before = self.site.topic, self.router.partitions
        partitions = self.rng.choice([n for n in range(1, _MOST_PARTITIONS) if n != before])
        with self.router.lock:
            self.router.producer.flush(60)
            self._delete(name)
            time.sleep(self.rng.uniform(0, 2))
            self._change(
                lambda: self.site.admin.create_topics([NewTopic(name, partitions, -1)])[name],
                KafkaError.TOPIC_ALREADY_EXISTS,
            )
            self.router.connect(self._wait_for_partitions(partitions))

    def add_partitions(self):
        if self.router.partitions >= _MOST_PARTITIONS:
            self.remake_source()
        name, partitions = self.site.topic, self.router.partitions + 1
        self._change(
            lambda: self.site.admin.create_partitions([NewPartitions(name, partitions)])[name],
            KafkaError.INVALID_PARTITIONS,
        )
        with self.router.lock:
            self.router.producer.flush(60)
            self.router.connect(self._wait_for_partitions(partitions))

    def delete_estimates(self):
        read_ms = self.results.read()
        self._delete(f"{self.site.prefix}.estimates")
        self.unread_ms.append((read_ms, now_ms()))
        self.results.close()

    def delete_partials(self):
        self._delete(f"{self.site.prefix}.partials")
        self.lost_ms.append(now_ms())

    def _start(self, role, state=None):
        state = state or f"state-{next(self._names)}"
        self.running[role][state] = self.site.start(role, state, program=self.program)

    def _pick(self, role):
        state = self.rng.choice(sorted(self.running[role]))
        if timer := self._paused.pop(self.running[role][state], None):
            timer.join()
        return state

    def _kill(self, role, wipe=False):
        state = self._pick(role)
        self.running[role][state].kill()
        if wipe:
            shutil.rmtree(self.site.folder / state, ignore_errors=True)
        self._start(role, state)

    def _pause(self, role):
        worker = self.running[role][self._pick(role)]
        worker.process.send_signal(signal.SIGSTOP)
        pause_s = SESSION_S + self.rng.uniform(1, 4)
        timer = threading.Timer(pause_s, worker.process.send_signal, [signal.SIGCONT])
        self._paused[worker] = timer
        timer.start()

    def _stop_broker(self, node, how=signal.SIGKILL):
        broker, down_s = self.cluster.brokers[node], self.rng.uniform(0, 8)
        broker.stop(how)
        self._under_way["broker"] = self._pool.submit(lambda: time.sleep(down_s) or broker.start())

    def _finish(self, what):
        if future := self._under_way.pop(what, None):
            future.result()

    def _patiently(self, ask, what):
        def attempt():
            self.site.check_workers()
            with suppress(KafkaException, KafkaUnavailable):
                return ask()

        return wait_until(attempt, what, 240)

    def _change(self, request, done_already):
        def changed():
            error = request().exception()
            return error is None or error.args[0].code() == done_already

        self._patiently(changed, "Kafka to change a topic")

    def _describe(self, name):
        return self.site.admin.describe_topics(TopicCollection([name]), request_timeout=10)[name]

    def _delete(self, name):
        def topic_id():
            return str(self._describe(name).result().topic_id)

        def is_gone():
            if error := self._describe(name).exception():
                return error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART
            return topic_id() != old

        old = self._patiently(topic_id, f"{name} to exist")
        self._change(
            lambda: self.site.admin.delete_topics([name])[name], KafkaError.UNKNOWN_TOPIC_OR_PART
        )
        self._patiently(is_gone, f"{name} to go")

    def _wait_for_partitions(self, least):
        def partitions():
            found = len(self._describe(self.site.topic).result().partitions)
            return found >= least and found

        return self._patiently(partitions, f"{least} partitions")
