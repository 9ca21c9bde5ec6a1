"""Rules on true rates, totals, links and combinations."""

import numpy as np
import pytest
from pytest import approx

from consumers.core.errors import ConfigError
from consumers.core.units import MINUTE, SECOND, iso_time
from consumers.events.windows import partials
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


BY_SOURCE = f'{BY_BYTES}\nkey = ["src_addr"]'
BY_LINK = f'{BY_HOST}\ngroup_by = ["sampler_address", "in_if"]'
HOG, CUSTOMER = "203.0.113.66", "198.51.100.70"


def summaries(pipeline):
    return [alert["summary"] for alert in pipeline.messages("alerts") if alert["alert"] == "rule"]


@pytest.mark.parametrize(
    ("monitor", "rule", "shown", "value"),
    [
        (BY_HOST, "above = 15", "is at 8 Gbps ", 6e10),
        (BY_HOST, "above = 7.5e9", "the threshold is 1 Gbps", 6e10),
        (BY_HOST, "share_above = 0.5", "is at 100.0% (8 Gbps) for", 1),
        (BY_HOST.replace("bytes", "packets"), "above = 1", "is at 1 Mpps ", 6e7),
        (BY_HOST.replace("bytes", "src_port"), "above = 1", "is at 2 k src_port ", 2000),
        ('kind = "heavy_hitters"\nkey = ["dst_addr"]', "above = 0", "is at 1 flows ", 1),
        ('kind = "distinct"\nkey = ["dst_addr"]', "above = 0", "is at 1 (1 to 2) ", 1),
    ],
)
def test_a_summary_has_a_unit_and_the_value_stays_the_monitor_s_own(monitor, rule, shown, value):
    pipeline = read(config(rule, monitor), minute(8e9, src_port=2000))
    assert shown in summaries(pipeline)[0]
    assert changes(pipeline)[0][-1] == value


def links(minutes, is_up):
    """Link 1 carries 4 Gbps throughout, and link 2 as much in the minutes in which it is up."""
    return [
        record(at * MINUTE, 0, 3e10, sampler_address="192.0.2.1", in_if=n, dst_addr=f"10.0.0.{n}")
        for at in range(minutes)
        for n in (1, 2)
        if n == 1 or is_up(at)
    ]


@pytest.mark.parametrize(
    ("monitor", "rule"),
    [
        (BY_LINK, 'direction = "both"\ntotal = true'),
        (f"{BY_LINK}\nmax_groups = 1", 'direction = "down"'),
        (BY_HOST, 'direction = "down"\nfire_after = "2m"'),
    ],
)
def test_what_was_steady_fires_when_it_vanishes_and_resolves_when_it_is_back(monitor, rule):
    records = links(24, lambda at: not 15 <= at < 20)
    pipeline = read(config(f"deviation = 4\n{rule}", monitor), records)
    assert [(found[0], found[-1]) for found in changes(pipeline)] == [
        ("firing", 0),
        ("resolved", 3e10),
    ]
    assert changes(pipeline)[0][-2] in (2, "10.0.0.2")
    assert pipeline.messages("alerts")[0]["since"] == iso_time(START_MS + 15 * MINUTE)


def test_what_stays_away_is_given_up_and_says_so():
    rule = 'deviation = 4\ndirection = "down"\nlearn = 3'
    fired, resolved = summaries(read(config(rule), links(45, lambda at: at < 8)))
    assert "10.0.0.2 in m is at 0 bps" in fired
    assert resolved.endswith("is taken to be gone for good")


def test_a_key_that_comes_and_goes_does_not_fire_for_going():
    rule = 'deviation = 4\ndirection = "both"'
    assert changes(read(config(rule), links(40, lambda at: at % 5 and at < 30))) == []


def test_a_key_that_only_falls_off_the_list_has_not_vanished():
    crowd = [
        record(at * MINUTE + n, 0, 4e10, dst_addr=f"10.1.{n // 250}.{n % 250}")
        for at in (15, 16)
        for n in range(1, 1100)
    ]
    text = config('deviation = 4\ndirection = "down"')
    assert changes(read(text, links(19, lambda _: True) + crowd)) == []


def test_an_incomplete_window_shows_no_absence():
    pipeline = Pipeline(config('deviation = 4\ndirection = "down"'))
    records = links(19, lambda at: at != 15)
    pipeline.append(records[:30])
    pipeline.run()
    pipeline.ingesters[0].reader.failed()
    pipeline.append(records[30:])
    pipeline.run(20)
    assert pipeline.finals("m")[15]["incomplete"]
    assert changes(pipeline) == []


def crowded(ends, size=1e6):
    """A minute in which HOG sends a flow to each of `ends`, among 3,000 flows of others."""
    own = [record(n * 19, 0, size, src_addr=HOG, dst_addr=end) for n, end in enumerate(ends)]
    return own + [record(n * 19, 0, 1e6, src_addr=f"10.0.{n % 200}.1") for n in range(3000)]


@pytest.mark.parametrize(
    ("ends", "said"),
    [
        ([CUSTOMER] * 8 + ["192.0.2.7", "192.0.2.8"], f"Z, mostly to {CUSTOMER} (acme);"),
        ([f"172.16.0.{n}" for n in range(100)], "Z, to many hosts;"),
        ([CUSTOMER, "192.0.2.7", "192.0.2.8"], "Z;"),
        (["no address"], "Z;"),
    ],
)
def test_an_alert_says_where_the_traffic_goes(ends, said):
    records = crowded(ends * (3000 // len(ends)))
    assert said in summaries(read(config("share_above = 0.4", BY_SOURCE), records, 2))[0]


def test_a_few_sampled_flows_name_no_other_end():
    text = config(f'above = 1e12\nthresholds = {{ "{HOG}" = 1 }}', BY_SOURCE)
    assert "Z; the threshold" in summaries(read(text, crowded([CUSTOMER] * 15)))[0]


def test_the_other_end_is_known_in_open_sliding_windows_and_through_a_restart():
    text = config('rate_above = "100 Mbps"', f'{BY_HOST}\nwindow = "20s"\nstep = "5s"')
    records = [record(at * SECOND, 0, 2e7, src_addr=HOG) for at in range(60)]
    pipeline = Pipeline(text, 2, now_ms=START_MS)
    for second in live(pipeline, records, 60):
        if second == 11:
            pipeline.restart()
    assert " so far " in summaries(pipeline)[0]
    assert f", mostly from {HOG};" in summaries(pipeline)[0]
    pipeline.checkpoint()
    samples = [key for key in pipeline.table if key[:1] == b"f" and key[9:10] in (b"e", b"f")]
    assert 0 < len(samples) <= 6  # Only those that a window can still use.


def test_samples_are_sent_only_for_rules_and_do_not_depend_on_batches():
    def sent(rule, size):
        pipeline = Pipeline(config(rule, BY_SOURCE))
        pipeline.append(in_order(crowded([CUSTOMER] * 100)))
        ingester, bodies = pipeline.ingesters[0], []
        ingester.send = lambda _, body: bodies.append(partials.decode(body))
        while ingester.unread:
            ingester.read(size)
        ingester.reader.finish(pipeline.now_ms)
        ingester.reader.flush(pipeline.now_ms)
        return bodies[-1].ends

    assert sent("above = 1", 5000) == sent("above = 1", 170) != b""
    assert sent("above = 1\ntotal = true", 5000) == b""


def test_a_full_link_names_its_largest_key():
    loads = [(1, "192.0.2.7", 5e10), (2, CUSTOMER, 6e8), (2, "192.0.2.7", 3e8)]
    records = [
        r
        for n, host, bps in loads
        for r in minute(bps, sampler_address="192.0.2.1", in_if=n, dst_addr=host)
    ]
    summary = summaries(read(config("utilisation_above = 0.8\ntotal = true", BY_LINK), records))[0]
    assert "is at 90.0% (900 Mbps)" in summary
    assert f"of which the largest is {CUSTOMER} (acme) with 600 Mbps;" in summary


@pytest.mark.parametrize(
    ("rule", "monitor", "warning"),
    [
        ("utilisation_above = 0.8", BY_LINK, "Add total = true"),
        (
            "utilisation_above = 0.8",
            f'{BY_BYTES}\nkey = ["router", "in_if", "proto"]',
            'group_by = ["router", "in_if"], and the rule total = true',
        ),
        ("utilisation_above = 1\ntotal = true", BY_LINK, "more than its speed"),
        ("share_above = 0.5", 'kind = "count"', "always fires"),
        ("share_above = 0.5", 'kind = "distinct"\nkey = ["src_addr"]', "no share"),
        ("share_above = 0.2", 'kind = "majority"\nkey = ["src_addr"]', "over half"),
        ("share_above = 0.0005", f"{BY_HOST}\nepsilon = 0.0001", "1,000 largest"),
        ("share_above = 0.01", f"{BY_HOST}\nepsilon = 0.05", '"epsilon"'),
        ('rate_above = "1 Gbps"', BY_HOST.replace("heavy_hitters", "f2"), "has no rate"),
        ('silent_for = "2m"\ntotal = true', BY_HOST, "never fires"),
        ('above = 1\ntotal = true\nallow = ["192.0.2.1"]', BY_HOST, "match nothing"),
        ("utilisation_above = 0.8\ntotal = true", BY_LINK, None),
        ("utilisation_above = 0.8", f'{BY_BYTES}\nkey = ["router", "in_if"]', None),
        ('silent_for = "2m"\nallow = ["192.0.2.1"]', BY_HOST, None),
    ],
)
def test_a_rule_that_cannot_mean_what_it_says_draws_a_warning(rule, monitor, warning):
    found = make_plan("defaults = true\n" + config(rule, monitor)).warnings
    assert [warning in text for text in found] == ([True] if warning else [])
