"""Rules on true rates, totals, links and combinations."""

import numpy as np
import pytest
from pytest import approx

from consumers.core.errors import ConfigError
from consumers.core.units import MINUTE, SECOND, iso_time
from tests.support.exporter import BY_HOST, STREAM, in_order, live, monitors, read, record, steady
from tests.support.pipeline import Pipeline, make_plan
from tests.support.traffic import START_MS

CONTEXT = """
[[networks]]
name = "acme"
prefixes = ["198.51.100.64/26"]

[[routers]]
address = "192.0.2.1"
name = "edge"
interfaces = { 1 = { name = "big", speed = "100 Gbps" }, 2 = { name = "small", speed = "1 Gbps" } }
"""
BY_BYTES = 'kind = "heavy_hitters"\nweight = "bytes"'


def config(rule, monitor=BY_HOST, context=CONTEXT):
    alert = f'[[alerts]]\nname = "rule"\nmonitor = "m"\n{rule}\n'
    return STREAM + context + monitors(m=monitor) + alert


def changes(pipeline):
    """The state, the key's values and the value of each of the rule's alerts."""
    alerts = [alert for alert in pipeline.messages("alerts") if alert["alert"] == "rule"]
    return [(alert["state"], *alert["key"].values(), alert["value"]) for alert in alerts]


def minute(bps, **fields):
    return steady(bps, 60, 60, [0], **fields)


@pytest.mark.parametrize("phases", [[9000], range(0, 45_000, 1500)])
def test_a_flood_fires_once_in_windows_shorter_than_the_timeout(phases):
    rule = 'rate_above = "2.9 Gbps"\nfire_after = "20s"'
    pipeline = read(config(rule, f'{BY_HOST}\nwindow = "5s"'), steady(3e9, 45, 200, phases))
    assert changes(pipeline) == [("firing", "192.0.2.10", approx(3e9))]


def test_it_resolves_when_the_spread_of_its_last_record_ends():
    others = steady(1e6, 5, 200, [0], dst_addr="192.0.2.11")
    text = config('rate_above = "1 Gbps"', f'{BY_HOST}\nwindow = "10s"')
    fired, resolved = read(text, steady(3e9, 45, 90, [0]) + others).messages("alerts")[:2]
    assert fired["value"] == 3e9
    assert (resolved["state"], resolved["window_start"]) == (
        "resolved",
        iso_time(START_MS + 90_000),
    )


def test_a_five_minute_flush_is_no_burst_and_no_silence_until_one_is_missed():
    text = '[[alerts]]\nname = "rule"\nmonitor = "top-destinations"\nrate_above = "100 Mbps"'
    pipeline = Pipeline(text, now_ms=START_MS)
    for _ in range(3):
        stamps = iso_time(pipeline.now_ms - 5 * MINUTE), iso_time(pipeline.now_ms)
        flow = dict(zip(("stamp_inserted", "stamp_updated"), stamps, strict=True))
        pipeline.append([{**flow, "ip_dst": "192.0.2.10", "bytes": 3_000_000_000}])
        list(live(pipeline, [], 300, step_s=30))
    assert [result["bps"] for result in pipeline.finals("top-destinations")] == [8e7] * 3
    assert pipeline.messages("alerts") == []
    list(live(pipeline, [], 300, step_s=30))
    assert [alert["alert"] for alert in pipeline.messages("alerts")] == ["flows-silent"]


@pytest.mark.parametrize(
    ("monitor", "total", "key"),
    [
        (f'{BY_BYTES}\nkey = ["dst_network"]', "false", ["acme"]),
        (f'{BY_HOST}\ngroup_by = ["dst_network"]', "true", ["acme"]),
        (f'{BY_HOST}\nwhere = "dst_network = acme"', "true", []),
    ],
)
@pytest.mark.parametrize("level", ['rate_above = "1 Gbps"', "above = 7.5e9"])
def test_a_network_s_total_fires_though_no_host_does(monitor, total, key, level):
    hosts = [r for n in range(64, 94) for r in minute(5e7, dst_addr=f"198.51.100.{n}")]
    pipeline = read(config(f"{level}\ntotal = {total}", monitor), hosts + minute(9e8))
    assert changes(pipeline) == [("firing", *key, 1.5e9 if "rate" in level else 1.125e10)]


def test_a_network_s_name_sets_the_threshold_of_its_hosts():
    rule = 'rate_above = "1 Gbps"\nthresholds = { acme = "10 Mbps", "198.51.100.66" = "5 Gbps" }'
    records = [r for n in (1, 65, 66) for r in minute(5e7, dst_addr=f"198.51.100.{n}")]
    pipeline = read(config(rule), records)
    assert changes(pipeline) == [("firing", "198.51.100.65", 5e7)]
    assert pipeline.messages("alerts")[0]["summary"].startswith("198.51.100.65 (acme) in m is at")


def test_a_threshold_for_one_host_and_port_hides_nothing_else():
    rule = """rate_above = "100 Mbps"
allow = ["dst_addr in 203.0.113.0/24 and proto = gre"]
[alerts.thresholds]
"dst_addr = 192.0.2.10 and src_port in (53, 853)" = "2 Gbps"
"src_port = 53" = "10 Mbps"
"""
    flows = [
        ("192.0.2.10", "UDP", 53, 9e8),
        ("192.0.2.10", "UDP", 1900, 9e8),
        ("192.0.2.11", "UDP", 53, 2e7),
        ("203.0.113.5", "GRE", 0, 9e9),
    ]
    records = [r for a, p, n, bps in flows for r in minute(bps, dst_addr=a, proto=p, src_port=n)]
    pipeline = read(config(rule, f'{BY_BYTES}\nkey = ["dst_addr", "proto", "src_port"]'), records)
    assert [(found[1], found[3]) for found in changes(pipeline)] == [
        ("192.0.2.10", 1900),
        ("192.0.2.11", 53),
    ]


@pytest.mark.parametrize(
    ("fields", "total", "key"),
    [
        ('key = ["sampler_address", "in_if"]', "false", ["192.0.2.1", 2]),
        ('key = ["dst_addr"]\ngroup_by = ["router", "in_if_name"]', "true", ["edge", "small"]),
    ],
)
def test_utilisation_is_a_share_of_each_interface_s_own_speed(fields, total, key):
    loads = {1: 5e10, 2: 9e8, **dict.fromkeys(range(3, 30), 4e11)}  # The rest have no speed.
    records = [
        r for n, bps in loads.items() for r in minute(bps, sampler_address="192.0.2.1", in_if=n)
    ]
    text = config(f"utilisation_above = 0.8\ntotal = {total}", f"{BY_BYTES}\n{fields}")
    pipeline = read(text, records)
    assert changes(pipeline) == [("firing", *key, approx(0.9))]
    assert "is at 90.0%" in pipeline.messages("alerts")[0]["summary"]


def hosts_that_come_and_go(minutes):
    rng = np.random.default_rng(1)
    return [
        record(at * MINUTE + n * 100, 0, 1e6 * rng.lognormal(0, spread), dst_addr=address)
        for at in range(minutes)
        for n in range(40)
        for address, spread in [(f"10.0.0.{n}", 0.1) if n < 30 else (f"10.1.{at}.{n}", 1)]
    ]


def test_a_baseline_rule_fires_for_a_key_that_is_new_and_huge_and_for_no_other_new_key():
    flood = [record(at * MINUTE + SECOND, 0, 2e10) for at in range(25, 40)]
    pipeline = read(config("deviation = 6"), in_order(hosts_that_come_and_go(44), flood))
    assert changes(pipeline) == [("firing", "192.0.2.10", 2e10), ("resolved", "192.0.2.10", 0)]
    assert pipeline.messages("alerts")[1]["window_start"] == iso_time(START_MS + 40 * MINUTE)


def test_a_new_key_that_stays_huge_becomes_normal():
    flood = [record(at * MINUTE + SECOND, 0, 2e10) for at in range(25, 50)]
    pipeline = read(
        config("deviation = 6\nlearn = 12"), in_order(hosts_that_come_and_go(50), flood)
    )
    assert changes(pipeline) == [("firing", "192.0.2.10", 2e10), ("resolved", "192.0.2.10", 2e10)]


@pytest.mark.parametrize(
    ("rule", "monitor", "message"),
    [
        ("utilisation_above = 0.8", BY_HOST, 'such as ["sampler_address", "in_if"]'),
        ("utilisation_above = 80", BY_HOST, "expected float <= 1"),
        ("utilisation_above = 0.8", f'{BY_BYTES}\nkey = ["sampler_address", "out_if"]', "a speed"),
        ('above = 1\nallow = ["src_port = 53"]', BY_HOST, "tests src_port, but the keys"),
        ('above = 1\nallow = ["dst_adr = 192.0.2.1"]', BY_HOST, 'Did you mean "dst_addr"?'),
        ("share_above = 0.5\ntotal = true", BY_HOST, "total does not go with share_above"),
    ],
)
def test_a_rule_that_cannot_work_says_why(rule, monitor, message):
    with pytest.raises(ConfigError, match='alert "rule": ') as error:
        make_plan(config(rule, monitor, context=""))
    assert message in str(error.value)
