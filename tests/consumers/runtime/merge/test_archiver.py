"""The explorer's history and ended attacks, on real Kafka."""

import json
from ipaddress import ip_network

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition

from consumers.core.outbox import home_shard
from consumers.core.store import ARCHIVED_BYTES
from consumers.core.units import DAY, HOUR
from consumers.demo.packets.attacks import attack
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.tables import to_json
from tests.support import incidents
from tests.support.explorer import config
from tests.support.traffic import START_MS, flows

CONFIG = config('size = 16\nkeep_minutes = "1h"\nkeep_hours = "1h"\nretention = "2d"')
CONFIG = '[kafka]\nsession_timeout = "6s"\n' + CONFIG.replace('"input"', '"$TOPIC"')
ASKED = f"/api/v1/query?start={START_MS}&end={START_MS + 9 * DAY}&by=src_addr&rows=20"


def live_keys(site, role, monitor="explorer"):
    consumer = Consumer({**site.client, "group.id": "tests", "enable.partition.eof": True})
    where = f"{site.prefix}.{role}", home_shard(monitor, 4), OFFSET_BEGINNING
    consumer.assign([TopicPartition(*where)])
    values = {}
    while not (message := consumer.poll(30)).error():
        values[message.key()] = message.value()
    consumer.close()
    assert message.error().code() in (KafkaError._PARTITION_EOF, KafkaError.UNKNOWN_TOPIC_OR_PART)
    return {key for key, value in values.items() if value is not None}


def write_days(site, days):
    starts = [START_MS + day * DAY + hour * HOUR for day in days for hour in (1, 9)]
    made = [flows(100, 30, start_ms, seed) for seed, start_ms in enumerate(starts)]
    site.produce(line for own in made for line in own.to_json())
    return sum(int(own.size.sum()) for own in made)


def answer(site, worker, total):
    def whole():
        status, body = worker.get(ASKED)
        found = json.loads(body) if status == 200 else {"total": {}}
        # A block that expires during a query makes that answer incomplete.
        is_whole = found["total"].get("estimate") == total and not found.get("incomplete")
        return is_whole and found["items"]  # Its other keys change as the last minute closes.

    return site.wait_for(whole, f"a total of {total}")


def test_history_leaves_the_changelog_follows_its_shard_and_expires(site):
    site.configure(CONFIG)
    site.create_topic(1)
    total, first = write_days(site, range(2)), site.start()
    wanted = answer(site, first, total)

    def has_moved():
        files = {bytes.fromhex(f.name) for f in site.folder.glob("*/*/history/*/" + "?" * 40)}
        left = [key for key in live_keys(site, "state") if ARCHIVED_BYTES in key]
        return files and not left and files == live_keys(site, "history") and files

    old = site.wait_for(has_moved, "the history to be moved")
    first.stop()
    for file in site.folder.glob("*/*/history/*/" + "?" * 40):
        file.write_bytes(b"cut short")
    second = site.start()
    assert answer(site, second, total) == wanted
    assert "restored" in second.log

    answer(site, second, write_days(site, [6]))
    site.wait_for(lambda: (has_moved() or old).isdisjoint(old), "the old history to be deleted")
    assert "lacks" not in first.log + second.log


def test_a_topic_that_would_lose_history_is_not_used(site):
    site.configure(CONFIG)
    site.create_topic(1)
    site.create_topic(4, f"{site.prefix}.history", cleanup_policy="delete")
    total, worker = write_days(site, range(2)), site.start()
    site.wait_for(lambda: "needs cleanup.policy=compact" in worker.log, "a warning")
    answer(site, worker, total)
    assert not live_keys(site, "history")


def flood(start_s, victim):
    """Reflection for 30 seconds, and ordinary flows until it has been seen to end."""
    rng = np.random.default_rng(start_s)
    for second in range(start_s, start_s + 90):
        if second < start_s + 30:
            span = second, second + 1
            packets = attack(rng, "SNMP", 0).packets(rng, ip_network(victim), 1e6, span, 8192)
            yield from to_json(RouterModel(8192).export(packets))
        yield from incidents.ticks(second)


def test_ended_attacks_leave_the_changelog_and_follow_their_shard_with_no_explorer(site):
    site.configure(f'[kafka]\nsession_timeout = "6s"\n{incidents.CONFIG}quiet_for = "20s"')
    site.create_topic(1)
    victims = ["192.0.2.12", "192.0.2.11", "192.0.2.10"]
    for number, victim in enumerate(reversed(victims)):
        site.produce(flood(incidents.day(number) + 60, victim))

    def listed(worker):
        def whole():
            status, body = worker.get("/api/v1/incidents")
            found = json.loads(body) if status == 200 else {"incidents": []}
            ended = [a["key"]["victim"] for a in found["incidents"] if a["state"] == "resolved"]
            assert found.get("restoring") == found.get("incomplete")
            return ended == victims and found

        return site.wait_for(whole, "the three attacks")

    def has_moved():
        left = [key for key in live_keys(site, "state", "attacks") if ARCHIVED_BYTES in key]
        return not left and len(live_keys(site, "history", "attacks")) == 2

    first = site.start()
    wanted = listed(first)
    site.wait_for(has_moved, "the two closed days to be moved")
    second = site.start("merge", "other-state").wait_ready()
    assert listed(second) == listed(first) == wanted
    first.kill()
    assert listed(second) == wanted
    assert "restored 2 parts" in second.log and "lacks" not in second.log
