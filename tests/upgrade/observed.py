"""What a running worker shows to the outside, as sets that a later release may only add to."""

import json
from contextlib import closing
from datetime import UTC, datetime

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from tests.support.tools import wait_until
from tests.support.traffic import START_MS

_PAGES = ("/", "/healthz", "/readyz", "/metrics")


def api(worker, path):
    status, body = worker.get(f"/api/v1/{path}")
    assert status == 200, f"{path}: {status} {body}"
    return json.loads(body)


def at(seconds):
    return f"{datetime.fromtimestamp(START_MS / 1000 + seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"


def alerts(site, monitor):
    """Without repeats."""
    found = {json.dumps(m, sort_keys=True): m for m in site.received("alerts")}
    return [alert for alert in found.values() if alert["monitor"] == monitor]


def only_fields_of(old, new):
    """`new` without the fields that were added since `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {name: only_fields_of(old[name], new[name]) for name in old if name in new}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(only_fields_of, old, new))
    return new


def fields(value, path=""):
    """The path and JSON type of everything in `value` that is not null."""
    if isinstance(value, dict):
        return {found for name, inner in value.items() for found in fields(inner, f"{path}.{name}")}
    if isinstance(value, list):
        return {found for inner in value for found in fields(inner, f"{path}[]")}
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return set() if value is None else {f"{path}: {kind}"}


def routes(worker, paths):
    assert [page for page in _PAGES if worker.get(page)[0] != 200] == []
    return {found for path in paths for found in fields(api(worker, path), path)}


def metrics(worker):
    found = set()
    for family in text_string_to_metric_families(worker.get("/metrics")[1]):
        found.add(f"{family.name}: {family.type}")
        found |= {f"{sample.name}{sorted(sample.labels)}" for sample in family.samples}
    return found


def messages(published):
    return {found for m in published for found in fields(m, f"{m['kind']}/{m.get('monitor')}")}


def partials(site):
    """The bytes of every message on the partials topic."""
    return [message.value() for message in all_messages(site, f"{site.prefix}.partials")]


def all_messages(site, topic):
    numbers = site.admin.list_topics(topic, timeout=30).topics[topic].partitions
    settings = {"group.id": "tests", "enable.auto.commit": False, "enable.partition.eof": True}
    found, unfinished = [], set(numbers)
    with closing(Consumer({**site.client, **settings, "fetch.wait.max.ms": 10})) as consumer:
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in numbers])

        def has_all():
            for message in consumer.consume(100_000, 0.05):
                if not message.error():
                    found.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition())
            return not unfinished

        wait_until(has_all, f"the end of {topic}")
    return found


def monitor_id(partial):
    """Of a released partial: a version byte, a MessagePack array that starts with it, a CRC."""
    return msgspec.msgpack.decode(partial[1:-4])[0]
