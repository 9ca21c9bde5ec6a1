"""An installation on a real broker: its own topics, config and worker processes."""

import json
import os
import signal
import subprocess
import urllib.error
import urllib.request
import uuid
from collections import defaultdict
from contextlib import suppress

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from prometheus_client.parser import text_string_to_metric_families

from deploy.kafka.launcher import free_port
from tests.support.tools import SKETCHWATCH, wait_until


class Worker:
    def __init__(self, command, log, port, **options):
        self.log_path, self.url = log, f"http://127.0.0.1:{port}"
        self.killed = False
        with log.open("ab") as out:
            self.process = subprocess.Popen(command, stdout=out, stderr=out, **options)

    @property
    def log(self):
        return self.log_path.read_text()

    def get(self, path, headers=None):
        """The status and the body; status 0 if nothing is listening."""
        try:
            request = urllib.request.Request(self.url + path, headers=headers or {})
            with urllib.request.urlopen(request, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def samples(self):
        status, text = self.get("/metrics")
        families = text_string_to_metric_families(text if status == 200 else "")
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of sketchwatch_<name> over the series that have these labels."""
        named = (sample for sample in self.samples() if sample.name == f"sketchwatch_{name}")
        return sum(sample.value for sample in named if labels.items() <= sample.labels.items())

    def wait_ready(self):
        def ready():
            assert self.process.poll() is None, f"the worker exited:\n{self.log}"
            return self.get("/readyz")[0] == 200

        wait_until(ready, "the worker to be ready")
        return self

    def stop(self, how=signal.SIGTERM):
        self.killed = True
        self.process.send_signal(how)
        return self.process.wait(60)

    def kill(self):
        self.stop(signal.SIGKILL)


class Site:
    def __init__(self, bootstrap, folder, client_settings=None):
        self.bootstrap, self.folder = bootstrap, folder
        self.prefix = f"test-{uuid.uuid4().hex[:8]}"
        self.topic = f"{self.prefix}.input"
        self.config = None
        self.workers = []
        self._under_test = "PYTEST_CURRENT_TEST" in os.environ  # pytest shows prints on failure.
        self.env = {**os.environ, "SKETCHWATCH_KAFKA_PREFIX": self.prefix}
        self.client = {"bootstrap.servers": bootstrap, "log_level": 0, **(client_settings or {})}
        self.admin = AdminClient(self.client)
        self.producer = Producer(
            {"enable.idempotence": True, "compression.type": "lz4", **self.client}
        )
        self._partitions, self._dealt, self._queued_bytes = {}, 0, 0
        self._consumers, self._received = {}, defaultdict(list)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        for worker in self.workers:
            if worker.process.poll() is None:
                wanted = ("records_total", "lag_messages", "watermark_delay_seconds")
                for sample in worker.samples() if failure or self._under_test else ():
                    if sample.name.endswith(wanted):
                        print(sample.name, *sample.labels.values(), sample.value)
                worker.kill()
            if failure or self._under_test:
                print(f"--- {worker.log_path.name}\n{worker.log[-4000:]}")
        for consumer in self._consumers.values():
            consumer.close()
        own = [name for name in self.admin.list_topics(timeout=30).topics if self.prefix in name]
        if own := {*own, *self._partitions}:
            for future in self.admin.delete_topics(list(own)).values():
                future.exception()

    def configure(self, text, name="sketchwatch.toml"):
        """Write the config that later workers use. $TOPIC stands for this site's input topic."""
        self.config = self.folder / name
        self.config.write_text(text.replace("$TOPIC", self.topic))
        return self.config

    def create_topic(self, partitions=4, name=None, **settings):
        name = name or self.topic
        config = {key.replace("_", "."): str(value) for key, value in settings.items()}
        # -1 is the broker's default: one replica, or three on a LocalCluster.
        self.admin.create_topics([NewTopic(name, partitions, -1, config=config)])[name].result()
        self._partitions[name] = partitions
        wait_until(lambda: self.admin.list_topics(name, timeout=10).topics[name].partitions, name)

    def produce(self, values, topic=None, partition=None, **details):
        """Round-robin, as collectors do, unless a partition is given."""
        topic = topic or self.topic
        for value in values:
            to = self._dealt % self._partitions[topic] if partition is None else partition
            self._dealt += 1
            self._queued_bytes += len(value or b"") + 1500  # The queue also limits their number.
            if self._queued_bytes > 100 << 20:
                self.producer.flush()
                self._queued_bytes = 0
            self.producer.produce(topic, value, partition=to, **details)
        assert self.producer.flush(120) == 0

    def start(self, role="all", state="state", arguments=(), **options):
        port, log = free_port(), self.folder / f"{len(self.workers)}-{role}.log"
        command = [*options.pop("program", SKETCHWATCH), "run", "--bootstrap", self.bootstrap]
        command += ["--role", role, "--listen", f"127.0.0.1:{port}"]
        command += ["--state-dir", str(self.folder / state), *arguments]
        command += ["-c", str(self.config)] if self.config else []
        self.workers.append(Worker(command, log, port, env=self.env, **options))
        return self.workers[-1]

    def received(self, output="estimates"):
        """Every message so far on an output topic, repeats included; fewer in an outage."""
        where, found = TopicPartition(f"{self.prefix}.{output}", 0, 0), self._received[output]
        if output not in self._consumers:
            if where.topic not in self.admin.list_topics(timeout=30).topics:
                return found
            settings = {"group.id": "tests", "enable.auto.commit": False, "fetch.wait.max.ms": 50}
            self._consumers[output] = Consumer({**self.client, **settings})
            self._consumers[output].assign([where])
        consumer = self._consumers[output]

        def has_all():
            found.extend(json.loads(m.value()) for m in consumer.consume(5000, 0) if not m.error())
            return len(found) >= end

        with suppress(KafkaException):
            _, end = consumer.get_watermark_offsets(where, timeout=5) or (0, 0)
            wait_until(has_all, f"the end of {where.topic}")
        return found

    def finals(self, monitor):
        """A monitor's final windows in order. Checks that repeats have the same content."""
        windows = {}
        for result in self.received():
            if result["monitor"] == monitor and result["final"]:
                assert windows.setdefault(result["window_start"], result) == result
        return [windows[start] for start in sorted(windows)]

    def check_workers(self):
        for worker in self.workers:
            assert worker.killed or worker.process.poll() is None, f"a worker died:\n{worker.log}"

    def wait_for(self, condition, what, timeout_s=120):
        """Like wait_until, but fails at once if a worker dies."""

        def checked():
            self.check_workers()
            return condition()

        return wait_until(checked, what, timeout_s)

    def wait_for_records(self, monitor, count):
        """The monitor's final windows, once they hold at least `count` records."""
        self.wait_for(
            lambda: sum(result["records"] for result in self.finals(monitor)) >= count,
            f"{count} records from {monitor}",
        )
        return self.finals(monitor)
