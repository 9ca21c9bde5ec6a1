"""What each kind answers."""

import json
from collections import Counter
from functools import cache
from ipaddress import IPv4Address

import numpy as np
import pytest

from consumers.core.outbox import MAX_BODY_BYTES
from consumers.demo import traffic
from tests.support.monitors import (
    EVENTS,
    KINDS,
    ask,
    columns,
    decoded,
    listed,
    monitor,
    result,
    summarised,
)
from tests.support.traffic import START_MS, flows

MINUTE = START_MS, START_MS + 60_000
SCANNER, VICTIMS, QUITTER = (
    int(IPv4Address(a)) for a in ("198.51.100.7", "203.0.113.0", "10.0.0.9")
)


@cache
def ordinary(seed):
    return flows(1_000_000, 60, seed=seed)


def test_a_scanner_is_first_among_a_million_flows():
    targets = traffic.SERVERS + 2**16 + np.arange(5000)
    made = ordinary(0).mixed_with(
        traffic.incident(np.random.default_rng(1), MINUTE, SCANNER, targets, 60)
    )
    first = result(monitor(KINDS["spread"]), columns(made), partitions=4)["items"][0]
    assert first["key"] == {"src_addr": "198.51.100.7"}
    assert first["lower"] <= 5000 <= first["upper"]


def test_a_thin_flood_is_first_among_a_million_flows():
    rng = np.random.default_rng(2)
    sources, targets = rng.integers(2**24, 2**31, 100_000), VICTIMS + np.arange(100_000) % 256
    flood = traffic.incident(rng, MINUTE, sources, targets, 25_000)
    batch = columns(ordinary(0).mixed_with(flood))
    items = result(monitor(KINDS["prefixes"]), batch, partitions=4, top=100)["items"]
    assert items[0]["key"] == {"dst_addr": "203.0.113.0/24"}
    assert items[0]["lower"] <= flood.size.sum() <= items[0]["upper"]
    assert not any(item["key"]["dst_addr"].startswith("203.") for item in items[1:])
    hosts = result(monitor('kind = "heavy_hitters"\nkey = ["dst_addr"]\nweight = "bytes"'), batch)
    assert not any(host.startswith("203.") for host, _ in listed(hosts))


def test_a_sudden_drop_is_first_among_a_million_flows():
    before, after = ordinary(0), ordinary(1)
    batch = columns(after).take(np.flatnonzero(after.src != QUITTER))
    first = result(monitor(KINDS["changes"]), batch, columns(before), partitions=4)["items"][0]
    assert first["key"] == {"src_addr": "10.0.0.9"}
    assert first["lower"] <= -before.size[before.src == QUITTER].sum() <= first["upper"] < 0


def test_changes_need_a_window_before_and_report_falls_only_when_final():
    table = 'kind = "changes"\nkey = ["k"]\nweight = "w"\n'
    before = [{"k": "gone", "w": 90}, {"k": "same", "w": 5}, {"k": "up", "w": 1}]
    now = [{"k": "same", "w": 5}, {"k": "up", "w": 8}]
    assert listed(ask(table, now, before)) == [("gone", -90), ("up", 7)]
    assert [item["previous"] for item in ask(table, now, before)["items"]] == [90, 1]
    assert listed(ask(table, now, before, final=False)) == [("up", 7)]
    assert listed(ask(table + 'direction = "down"', now, before)) == [("gone", -90)]
    assert listed(ask(table + 'direction = "down"', now, before, final=False)) == []
    assert (ask(table, now)["items"], ask(table, now)["previous_total"]) == ([], None)


def test_new_and_returning_keys():
    table = 'kind = "distinct"\nkey = ["k"]\nmethod = "k_min_values"'
    now, before = ([{"k": k} for k in keys] for keys in (range(100), range(70, 300)))
    found = ask(table, now, before, partitions=3)
    assert [part["estimate"] for part in (found, found["new"], found["returning"])] == [100, 70, 30]
    assert "new" not in ask(table, now)


def test_a_majority_is_of_all_records_with_or_without_a_key():
    table = 'kind = "majority"\nkey = ["k"]'
    found = ask(table, [{"k": k} for k in "aab"])
    assert (listed(found), found["confirmed"]) == ([("a", 2)], True)
    found = ask(table, [{"k": k} for k in "abc"])
    assert (listed(found), found["confirmed"]) == ([("c", 1)], False)
    assert ask(table, [{"k": "a"}, {}, {}])["items"] == []


def test_negative_weights_count_only_where_they_can():
    records = [{"k": "a", "w": 50}, {"k": "b", "w": -7}, {"k": "a", "w": -47}]
    table = '\nkey = ["k"]\nweight = "w"'
    assert listed(ask('kind = "l2_heavy_hitters"' + table, records, partitions=3)) == [
        ("b", -7),
        ("a", 3),
    ]
    assert ask('kind = "f2"' + table, records)["estimate"] == 58
    watcher = monitor('kind = "heavy_hitters"' + table, EVENTS)
    summary = watcher.new_summary()
    rejects = watcher.add(summary, decoded(watcher, [*records, {"k": "c", "w": "lots"}]))
    assert [reject.message for reject in rejects] == [1, 2, 3] and summary.total == 50
    assert rejects[0].reason == 'the weight "w" is negative: -7'


def test_a_sample_of_flows_holds_whole_records():
    made, watcher = flows(300, 60), monitor(KINDS["sample"])
    samples = result(watcher, decoded(watcher, made.to_json()), partitions=4)["samples"]
    sent = [json.loads(line) for line in made.to_json()]
    assert len(samples) == 10 and samples == sorted(samples, key=lambda sample: sample["time"])
    for sample in samples:
        assert len(sample["record"]) == 13
        assert any(sample["record"].items() <= flow.items() for flow in sent)


@pytest.mark.parametrize(
    ("extra", "share"),
    [("", 1 / 2), ('weight = "w"', 3 / 4), ('weight = "w"\nsquared = true', 9 / 10)],
)
def test_how_a_sample_is_drawn(extra, share):
    table = f'kind = "sample"\nfields = ["k"]\nepsilon = 0.06\ndelta = 0.01\n{extra}'
    samples = ask(table, [{"k": "a", "w": 1}, {"k": "b", "w": 3}] * 50, partitions=4)["samples"]
    drawn = Counter(sample["record"]["k"] for sample in samples)
    assert drawn["b"] / drawn.total() == pytest.approx(share, abs=0.06)


def test_records_without_an_address_or_a_partner_count_in_the_totals_alone():
    records = [{"a": "10.0.0.1", "b": 1}, {"a": "unknown", "b": 2}, {"a": "10.0.0.1"}, {}]
    found = ask('kind = "prefixes"\nkey = ["a"]', records)
    assert (found["records"], listed(found)) == (4, [("10.0.0.1/32", 2)])
    found = ask('kind = "spread"\nkey = ["a"]\nof = ["b"]', records)
    assert (found["records"], sorted(listed(found))) == (4, [("10.0.0.1", 1), ("unknown", 1)])


def test_long_text_cannot_make_a_partial_too_large_to_send():
    watcher = monitor('kind = "heavy_hitters"\nkey = ["k"]\ngroup_by = ["g"]', EVENTS)
    keys = [f"{'é' * 400}{n}" for n in range(500)]
    records = [{"k": key} for key in [*keys, keys[5], keys[5], "ok", "ok"]]
    batch = decoded(watcher, records)
    # What one group of 500 keys takes, scaled to 64 groups of 2,000.
    (group,) = summarised(watcher, batch).sketch.kept.values()
    assert len(group.summary.to_bytes()) * 64 * 4 < MAX_BODY_BYTES
    (long, count), second, (other, _) = listed(result(watcher, batch, top=3)["groups"][0])
    assert (count, second) == (3, ("ok", 2))
    assert long != other and long.startswith("éé")
    assert listed(ask('kind = "heavy_hitters"\nkey = ["k"]', records))[0] == (keys[5], 3)
