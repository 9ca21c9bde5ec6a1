import json

import numpy as np
import pytest

from consumers.core.errors import ConfigError
from consumers.core.units import HOUR, MINUTE, iso_time
from consumers.demo import traffic
from consumers.events.alerts.thresholds import ALLOWED, Thresholds
from tests.support.pipeline import Pipeline, make_plan
from tests.support.traffic import START_MS

HOG, OTHER = "203.0.113.66", "10.0.0.1"


def config(rule, monitor='kind = "heavy_hitters"\nweight = "bytes"'):
    return f"""
[[streams]]
name = "flows"
format = "goflow2"
grace = "1s"

[[monitors]]
name = "top"
key = ["src_addr"]
window = "10s"
{monitor}

[[alerts]]
name = "rule"
{rule}
"""


class Link(Pipeline):
    """Live traffic, a second at a time, with a steady trickle from OTHER."""

    def __init__(self, rule, **options):
        super().__init__(config(rule, **options), now_ms=START_MS)

    def flow(self, source, size, duration_ms=0):
        end_ns = self.now_ms * 1_000_000
        times = {"time_flow_start_ns": end_ns - duration_ms * 1_000_000, "time_flow_end_ns": end_ns}
        self.append([{"time_received_ns": end_ns, **times, "src_addr": source, "bytes": size}])

    def carry(self, seconds, sizes=None):
        for _ in range(seconds):
            for source, size in [*(sizes or {}).items(), *[(OTHER, 2)] * 5]:
                self.flow(source, size)
            self.run()

    @property
    def alerts(self):
        return self.messages("alerts")

    @property
    def states(self):
        return [alert["state"] for alert in self.alerts if alert["alert"] == "rule"]


def test_fires_inside_the_open_window_and_says_everything():
    link = Link('monitor = "top"\nabove = 1000')
    link.carry(2, {HOG: 400})
    assert link.alerts == []
    link.carry(1, {HOG: 400})
    assert link.finals() == []
    (alert,) = link.alerts
    assert alert == {
        "schema": 1,
        "kind": "alert",
        "alert": "rule",
        "monitor": "top",
        "state": "firing",
        "severity": "warning",
        "condition": "above",
        "key": {"src_addr": HOG},
        "since": iso_time(START_MS),
        "window_start": iso_time(START_MS),
        "window_end": iso_time(START_MS + 10_000),
        "final": False,
        "value": 1200,
        "lower": 1200,
        "upper": 1200,
        "threshold": 1000,
        "unit": "",
        "summary": f"{HOG} in top is at 960 bps so far for 2026-01-01T00:00:00Z to "
        "2026-01-01T00:00:10Z; the threshold is 800 bps",
    }


def test_stays_firing_between_the_thresholds_and_through_a_restart():
    link = Link('monitor = "top"\nabove = 1000\nclear_below = 500')
    link.carry(10, {HOG: 200})
    link.restart()
    link.carry(30, {HOG: 60})
    link.carry(10, {HOG: 40})
    assert link.states == ["firing"]
    link.carry(3)
    assert link.states == ["firing", "resolved"]
    assert len(link.outputs) == len({output.key for output in link.outputs})
    assert link.alerts[1]["value"] == 400


def test_hold_bridges_a_dip():
    link = Link('monitor = "top"\nabove = 1000\nhold = "30s"')
    link.carry(10, {HOG: 200})
    link.carry(20)
    link.carry(10, {HOG: 200})
    link.carry(23)
    assert link.states == ["firing"]
    link.carry(10)
    assert link.states == ["firing", "resolved"]


def test_fire_after_ignores_short_bursts():
    link = Link('monitor = "top"\nabove = 1000\nfire_after = "30s"')
    for _ in range(2):
        link.carry(20, {HOG: 200})
        link.carry(10)
    link.carry(29, {HOG: 200})
    assert link.states == []
    link.carry(4, {HOG: 200})
    assert link.states == ["firing"]
    assert link.alerts[0]["since"] == iso_time(START_MS + MINUTE)


def test_the_first_record_of_a_window_is_not_a_large_share():
    link = Link('monitor = "top"\nshare_above = 0.5\nallow = ["10.0.0.0/8"]')
    link.carry(20)
    link.flow(HOG, 30)
    link.carry(20)
    assert link.states == []
    link.carry(2, {HOG: 100})
    assert link.states == ["firing"]
    # Its 100 bytes are held against the 130 of the last final window, not the 110 of the open one.
    assert link.alerts[0]["value"] == pytest.approx(100 / 130)


def test_a_long_flow_in_one_record_is_no_burst():
    link = Link('monitor = "top"\nrate_above = "100 Mbps"')
    link.flow(HOG, 1_267_200_000, 22 * HOUR)  # 128 kbps of audio.
    link.carry(13)
    assert link.states == []
    assert [result["items"][0]["estimate"] for result in link.finals()] == [1_267_200_000]
    link.flow(HOG, 1_267_200_000, 5000)
    link.carry(1)
    assert (link.alerts[0]["value"], link.alerts[0]["unit"]) == (1_013_760_000 + 128_000, "bps")
    assert "1.01 Gbps" in link.alerts[0]["summary"]


def test_each_prefix_has_its_own_threshold():
    link = Link(
        'monitor = "top"\nrate_above = "8 kbps"\nallow = ["192.0.2.0/24"]\n'
        '[alerts.thresholds]\n"192.0.2.7" = "1 kB/s"\n'
        '"2001:db8::/32" = "1 Mbps"\n"2001:db8:1::/48" = "4 kbps"'
    )
    sizes = {
        HOG: 900,
        "192.0.2.1": 10**6,
        "192.0.2.7": 1100,
        "2001:db8::1": 5000,
        "2001:db8:1::1": 600,
    }
    link.carry(13, sizes)
    fired = {alert["key"]["src_addr"]: alert["threshold"] for alert in link.alerts}
    assert fired == {"192.0.2.7": 8000, "2001:db8:1::1": 4000}


def test_thresholds_match_prefix_keys_and_plain_values():
    thresholds = Thresholds(1, {"10.0.0.0/8": 2, "10.1.0.0/16": 3, "443": ALLOWED})
    assert thresholds.of({"src_addr/24": "10.1.2.0/24"}) == 3
    assert thresholds.of({"src_addr/12": "10.0.0.0/12"}) == 2
    assert thresholds.of({"src_addr": "11.0.0.1", "dst_port": 80}) == 1
    assert thresholds.of({"src_addr": "10.1.0.1", "dst_port": 443}) == ALLOWED


def test_keys_beyond_the_top_list_fire_too():
    link = Link(
        'monitor = "top"\nabove = 1000', monitor='kind = "heavy_hitters"\nweight = "bytes"\ntop = 1'
    )
    link.carry(1, {f"192.0.2.{host}": 2000 + host for host in range(50)})
    assert link.states == ["firing"] * 50


def test_silence_is_its_own_alert_and_resolves_nothing():
    link = Link('monitor = "top"\nabove = 1000')
    link.carry(11, {HOG: 200})
    link.run(45)
    link.restart()
    link.run(45)
    assert len(link.finals()) == 2
    assert [(a["alert"], a["state"]) for a in link.alerts] == [
        ("rule", "firing"),
        ("flows-silent", "firing"),
    ]
    link.carry(25)
    assert [(a["alert"], a["state"]) for a in link.alerts[2:]] == [
        ("flows-silent", "resolved"),
        ("rule", "resolved"),
    ]


def test_a_recognised_grace_reaches_the_silence_rule_and_outlasts_a_restart():
    pipeline = Pipeline("", now_ms=START_MS)
    pipeline.append([{"ip_src": OTHER, "stamp_updated": iso_time(START_MS), "bytes": 1}])
    pipeline.run(200)
    assert len(pipeline.finals("top-sources")) == 1
    # Nothing is read again, so the new workers see no record from which to tell that it is pmacct.
    pipeline.restart("# The defaults")
    pipeline.run(265)
    assert pipeline.messages("alerts") == []
    pipeline.run(10)
    assert [(a["alert"], a["threshold"]) for a in pipeline.messages("alerts")] == [
        ("flows-silent", 3 * 90)
    ]


def test_a_key_that_falls_silent():
    link = Link('monitor = "top"\nsilent_for = "20s"')
    link.carry(10, {HOG: 1})
    link.carry(19)
    assert link.states == []
    link.carry(4)
    link.carry(1, {HOG: 1})
    assert link.states == ["firing", "resolved"]
    assert {alert["key"]["src_addr"] for alert in link.alerts} == {HOG}


def test_a_total_beyond_64_bits_is_stored_like_any_other():
    link = Link('monitor = "top"\nabove = 1e19')
    for _ in range(3000):
        link.flow(HOG, 2**53 - 1)
    link.carry(13)
    link.restart()
    link.carry(10)
    assert link.finals()[0]["total"] == 3000 * (2**53 - 1) + 100
    assert link.states == ["firing", "resolved"]


def test_removing_a_rule_resolves_its_alerts():
    link = Link('monitor = "top"\nabove = 1000')
    link.carry(1, {HOG: 2000})
    link.restart(config('silent_for = "1h"'))
    link.carry(2)
    assert link.states == ["firing", "resolved"]


@pytest.mark.parametrize(("sources", "direction"), [(200, "up"), (2, "down")])
def test_deviation_from_a_learned_baseline(sources, direction):
    rule = f'monitor = "top"\ndeviation = 4\nlearn = 6\ndirection = "{direction}"'
    link, usual = Link(rule, monitor='kind = "distinct"'), {f"192.0.2.{n}": 1 for n in range(40)}
    link.carry(60, usual)
    assert link.states == []
    link.carry(10, {f"192.0.2.{n}": 1 for n in range(sources)})
    link.carry(13, usual)
    assert link.states == ["firing", "resolved"]
    assert (link.alerts[0]["value"] > link.alerts[0]["threshold"]) == (direction == "up")


def test_the_default_rules_pass_an_hour_of_quiet_traffic_and_catch_what_follows():
    pipeline, rng = Pipeline("", 2, now_ms=START_MS), np.random.default_rng(3)

    def carry(extra=None):
        span = pipeline.now_ms, pipeline.now_ms + 20_000
        flows = traffic.ordinary(rng, int(500 * rng.uniform(0.7, 1.3)), span)
        flows.size *= 400  # A busy link: about 2.5 GB a minute.
        lines = (flows.mixed_with(extra(span)) if extra else flows).to_json()
        pipeline.now_ms += 19_000
        for partition in range(2):
            pipeline.append(lines[partition::2], partition, span[1])
        pipeline.run()

    for _ in range(181):
        carry()
    assert len(pipeline.finals("top-sources")) == 60
    assert min(result["total"] for result in pipeline.finals("top-sources")) > 1e9
    assert pipeline.messages("alerts") == []
    carry(lambda span: traffic.incident(rng, span, np.array([1] * 10), np.array([2]), 10**9))
    carry(lambda span: traffic.incident(rng, span, np.arange(2, 5000), np.array([2]), 100))
    fired = [(alert["alert"], alert["state"]) for alert in pipeline.messages("alerts")]
    assert fired == [(name, "firing") for name in ("dominant-source", "surge", "source-flood")]
    assert json.dumps(pipeline.messages("alerts"))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('monitor = "tpo"\nabove = 1', 'no monitor "tpo". Did you mean "top"?'),
        ('monitor = "top"', "give exactly one of above, share_above"),
        ('monitor = "top"\nrate_above = "fast"', 'expected a rate such as "1 Gbps"'),
        ('monitor = "top"\nrate_above = "1 kpps"', 'pps does not fit the monitor "top"'),
        ('monitor = "top"\nshare_above = 25', '"share_above": expected float < 1.0'),
        ('monitor = "top"\nabove = 1\nclear_below = 2', "clear_below must be above 0 and at most"),
        ('monitor = "top"\nabove = 1\nallow = ["10.0.0.0/33"]', "is not a valid prefix"),
        ('monitor = "top"\nabove = 1\nhodl = "1m"', 'unknown key "hodl". Did you mean "hold"?'),
    ],
)
def test_a_bad_rule_is_named(rule, message):
    with pytest.raises(ConfigError, match='alert "rule": ') as error:
        make_plan(config(rule))
    assert message in str(error.value)
