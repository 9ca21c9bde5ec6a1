"""The four alerts that need no rule."""

import numpy as np
import pytest

from benchmarks.usage.weeks import Simulation
from consumers.core.units import epoch_ms
from consumers.flows.usage.present import present
from consumers.flows.usage.question import UsageQuestion
from tests.support.served import at
from tests.support.traffic import START_MS
from tests.support.usage import CONFIG, UsageRun, flow, steady

FLUSHES = [(10, 10), (60, 60), (20, 0), (45, 0), (60, 0)]  # Each period, and its flows' duration.


def seconds(text):
    return (epoch_ms(text) - START_MS) / 1000


def sampled(bps, span_s, rate, seed=0, **others):
    """As sFlow gives it: a record for one packet in so many."""
    rng = np.random.default_rng(seed)
    times = rng.uniform(*span_s, rng.poisson(bps / 8000 / rate * (span_s[1] - span_s[0])))
    return [flow(time_s, 1000, sampling_rate=rate, packets=1, **others) for time_s in times]


@pytest.mark.parametrize("flush", FLUSHES)
def test_a_full_link_names_what_is_new(flush):
    usual = steady(7e9, (0, 1080), *flush, count=40, in_if=2, src_as=64501)
    new = steady(25e8, (540, 720), *flush, count=5, in_if=2, src_as=64500, dst_addr="100.64.0.5")
    fired, resolved = UsageRun(usual, new).alerts("link-full")
    assert fired["key"] == {"router": "edge-1", "interface": "peering", "direction": "in"}
    assert fired["causes"][0]["filter"] == "dst_addr = 100.64.0.5 and src_as = 64500"
    assert fired["causes"][0]["new_bps"] == pytest.approx(25e8, rel=0.3)
    assert fired["value"] == pytest.approx(0.95, abs=0.04) and fired["severity"] == "critical"
    assert "Gbps is new, from AS64500 to 100.64.0.5 (zenith)" in fired["summary"]
    assert seconds(fired["window_end"]) <= 540 + 2 * flush[0] + 40
    assert (resolved["state"], resolved["since"]) == ("resolved", fired["since"])


@pytest.mark.parametrize("flush", [*FLUSHES, (300, 0), (300, 300)])
def test_flushes_fill_no_link_and_a_steady_full_one_is_one_alert(flush):
    flows = [steady(bps, (0, 1800), *flush, in_if=n) for n, bps in ((1, 74e9), (2, 9e9))]
    (alert,) = UsageRun(*flows).alerts("link-full")
    assert alert["key"]["interface"] == "peering" and "is new" not in alert["summary"]
    assert alert["causes"][0]["filter"].startswith("dst_addr = 198.51.100.1")


@pytest.mark.parametrize("duration_s", [0, 10])
def test_the_first_half_minute_already_has_its_rate(duration_s):
    run = UsageRun(steady(4e9, (0, 30), duration_s=duration_s, count=5, in_if=2))
    now = present(run.look(lambda m: m.live), UsageQuestion("link"), run.monitor.catalog, 1, False)
    assert now.items[0].inbound.bps == 4e9


def test_the_host_that_fills_a_small_port_is_named_beside_100_gbps():
    rng, others = np.random.default_rng(0), []
    for time_s in range(0, 600, 10):
        for n in rng.integers(2**16, size=200):
            host = f"10.1.{n >> 8}.{n & 255}"
            others.append(
                flow(time_s, 1e11 * 10 / 8 / 200, 10, in_if=20 + int(n) % 9, dst_addr=host)
            )
    usual = [sampled(4e6, (0, 600), 1024, n, out_if=3, dst_addr=f"100.64.0.{n}") for n in range(5)]
    hog = sampled(76e6, (300, 600), 1024, 9, out_if=3, dst_addr="100.64.0.77")
    (alert,) = UsageRun(others, *usual, hog, partitions=4).alerts("link-full")
    assert (alert["key"]["interface"], alert["key"]["direction"]) == ("office", "out")
    assert "dst_addr = 100.64.0.77" in alert["causes"][0]["filter"]
    assert alert["severity"] == "warning" and alert["lower"] < alert["value"] < alert["upper"]


@pytest.mark.parametrize(("bps", "count"), [(65e6, 0), (97e6, 1)])
def test_few_samples_make_it_slower_and_not_wrong(bps, count):
    assert len(UsageRun(sampled(bps, (0, 1500), 4096, in_if=3)).alerts("link-full")) == count


@pytest.mark.parametrize("every_s", [10, 60, 300])
def test_a_dead_link_is_one_alert_within_two_flushes(every_s):
    dies_s, end_s = 15 * every_s, 24 * every_s
    both_ways = [
        steady(1e9, span, every_s, in_if=2) + steady(1e8, span, every_s, out_if=2)
        for span in ((0, dies_s), (20 * every_s, end_s))
    ]
    run = UsageRun(steady(1e9, (0, end_s), every_s, count=5), *both_ways)
    assert run.story() == [
        ("link-down", s, "edge-1", "peering", "in") for s in ("firing", "resolved")
    ]
    fired = run.alerts()[0]
    assert seconds(fired["window_end"]) <= dies_s + 2 * every_s and fired["since"] == at(dies_s)


def test_a_few_long_flows_that_are_exported_out_of_step_are_steady_too():
    few = [
        steady(1e8, (at_s, 600), 60, in_if=2, src_port=at_s) for at_s in (0, 3, 4, 9, 31, 33, 50)
    ]
    (alert,) = UsageRun(steady(1e9, (0, 1000), count=5), *few).alerts()
    assert alert["alert"] == "link-down" and seconds(alert["window_end"]) <= 600 + 120


def test_a_link_that_hovers_at_the_limit_is_one_alert():
    spans = [(n, n + 60) for n in range(0, 900, 60)]
    flows = [
        steady((8.3e9, 7.6e9)[n // 2 % 2] / 6, (span[0] + at_s, span[1] + at_s), 60, in_if=2)
        for n, span in enumerate(spans)
        for at_s in range(0, 60, 10)
    ]
    assert [alert["state"] for alert in UsageRun(*flows).alerts("link-full")] == ["firing"]


def test_a_link_that_many_fill_alike_blames_nobody():
    flows = [
        steady(45e6, (0, 90), in_if=2, dst_addr=f"::{n + 1:x}", src_addr=f"::{n + 1:x}")
        for n in range(200)
    ]
    assert UsageRun(*flows).alerts()[0]["summary"].endswith("No host or AS stands out")


@pytest.mark.parametrize("every_s", [10, 60])
def test_a_silent_router_is_one_alert_and_none_for_its_links(every_s):
    spans = (0, 15 * every_s), (30 * every_s, 40 * every_s)
    second = [steady(1e9, s, every_s, router="192.0.2.2", in_if=n) for s in spans for n in (1, 2)]
    second[-1] = second[-1][1:]  # One link comes back a flush after the other.
    run = UsageRun(steady(1e9, (0, 40 * every_s), every_s, count=5), *second)
    assert run.story() == [("router-silent", state, "edge-2") for state in ("firing", "resolved")]
    assert seconds(run.alerts()[0]["window_end"]) <= 17 * every_s


def test_the_only_router_is_missed_though_no_flow_moves_time_on():
    run = UsageRun(steady(1e9, (0, 300), count=5))
    assert not run.alerts()
    run.restart()
    run.run(25)
    assert run.story() == [("router-silent", "firing", "edge-1")]


def test_a_collector_that_was_away_silences_no_router_and_fills_no_link():
    flows = [
        steady(6e9, span, every_s, duration_s=0, count=5, router=router, in_if=2)
        for span in ((0, 900), (1500, 2100))
        for router, every_s in (("192.0.2.1", 10), ("192.0.2.2", 60))
    ]
    assert not UsageRun(*flows).alerts()


def test_links_that_are_thin_or_used_now_and_then_are_not_down():
    thin = [sampled(bps, (0, 5400), 4096, n, in_if=n) for n, bps in ((2, 9e6), (3, 4e5))]
    bursts = [steady(1e9, (s, s + 600), router="192.0.2.2", in_if=2) for s in (1500, 3900)]
    assert not UsageRun(steady(1e9, (0, 5400), router="192.0.2.2"), *thin, *bursts).alerts()


def test_an_alert_ends_when_its_link_leaves_the_config():
    run = UsageRun(steady(9e9, (0, 100), in_if=2, count=5))
    run.restart(CONFIG.replace('"peering", speed = "10 Gbps"', '"peering"'))
    run.monitor = run.plan.monitors["usage"]
    run.send(steady(9e9, (110, 160), in_if=2, count=5))
    run.run()
    assert [a["state"] for a in run.alerts("link-full")] == ["firing", "resolved"]
    assert "no longer watched" in run.alerts("link-full")[-1]["summary"]


@pytest.mark.long
@pytest.mark.timeout(400)
def test_rhythms_are_usual_and_outages_and_surges_are_not():
    made = Simulation(customers=8, weeks=4, seed=2, planted=10)
    found, false = made.unusual()
    assert (found, false) == ({"outages": 5, "surges": 5}, [])
    unusual = [alert for alert in made.run.alerts if alert.alert == "unusual-traffic"]
    assert sum(a.state == "firing" for a in unusual) == sum(a.state == "resolved" for a in unusual)
    assert "this time of the week usually brings" in unusual[0].summary
