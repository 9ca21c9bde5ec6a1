"""What a running worker shows to the outside, as sets that a later release may only add to."""

import json

import msgspec
from confluent_kafka import Consumer, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from tests.support.tools import wait_until

_PAGES = ("/", "/healthz", "/readyz", "/metrics")


def api(worker, path):
    status, body = worker.get(f"/api/v1/{path}")
    assert status == 200, f"{path}: {status} {body}"
    return json.loads(body)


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
    name = f"{site.prefix}.partials"
    numbers = site.admin.list_topics(name, timeout=30).topics[name].partitions
    places, values = [TopicPartition(name, number, 0) for number in numbers], []
    consumer = Consumer({**site.client, "group.id": "tests", "enable.auto.commit": False})
    count = sum(consumer.get_watermark_offsets(place, timeout=30)[1] for place in places)
    consumer.assign(places)

    def has_all():
        values.extend(m.value() for m in consumer.consume(1000, 0.1) if not m.error())
        return len(values) >= count

    wait_until(has_all, "the partials")
    consumer.close()
    return values


def monitor_id(partial):
    """Of a released partial: a version byte, a MessagePack array that starts with it, a CRC."""
    return msgspec.msgpack.decode(partial[1:-4])[0]
