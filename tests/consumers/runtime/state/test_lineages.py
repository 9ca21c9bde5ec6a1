"""What a changed config keeps."""

from pathlib import Path

import pytest

from consumers.core.units import DAY, HOUR
from consumers.runtime.state.shard import ShardSetup
from consumers.service import roster
from tests.support.outputs import published
from tests.support.pipeline import make_plan
from tests.support.traffic import START_MS
from tests.support.usage import CONFIG, UsageRun, flow, steady

TOP = '[[monitors]]\nname = "top"\nkind = "heavy_hitters"\nkey = ["dst_addr"]\nweight = "bytes"\n'
RULE = '[[alerts]]\nname = "big"\nmonitor = "top"\nrate_above = "1 Mbps"\n'
CORRECTIONS = [
    'default_sampling_rate = { "192.0.2.9" = 1000 }',
    'override_sampling_rate = { "192.0.2.9" = 10 }',
    'timezone = "Europe/Prague"',
    'topic = "flow-messages"',
]
BYTES_PER_S = 10**6


def with_key(config, key):
    return config.replace("grace =", f"{key}\ngrace =")


def reload(run, config):
    run.plan = make_plan(config)
    setup = ShardSetup(run.plan, 1, run.metrics, None, Path("unused"))
    run.outputs += published(run.shard.follow(setup))
    run.restart_ingest(0)


def go_on(run, start_s, end_s, wait_s=2):
    run.monitor = run.plan.monitors["usage"]
    run.send(steady(8 * BYTES_PER_S, (start_s, end_s)))
    run.run(wait_s)


def billed_s(run):
    return run.items()["acme"].inbound.bytes / BYTES_PER_S


def story(run):
    return [
        output.message["state"]
        for output in run.outputs
        if output.topic == "alerts" and output.message["alert"] == "big"
    ]


@pytest.mark.parametrize("change", [reload, UsageRun.restart])
def test_corrections_keep_the_history_and_the_alerts(change):
    run = UsageRun(config=CONFIG + TOP + RULE)
    go_on(run, 0, 630)
    for number, key in enumerate(CORRECTIONS, 1):
        change(run, with_key(CONFIG + TOP + RULE, key))
        go_on(run, 630 * number, 630 * (number + 1))
    assert story(run) == ["firing"]
    run.run(12)
    assert billed_s(run) == 630 * 5
    assert sum(result["total"] for result in run.finals()) == 630 * 5 * BYTES_PER_S
    assert not any("incomplete" in result for result in run.finals())


def test_an_old_question_keeps_its_history_until_that_expires():
    run, other = UsageRun(config=CONFIG), with_key(CONFIG, 'where = "bytes > 1"')
    go_on(run, 0, 600, 12)
    run.restart(other)
    run.now_ms += 30 * DAY
    go_on(run, 900, 1200, 12)
    assert billed_s(run) == 300
    run.restart(CONFIG)
    go_on(run, 1500, 1800, 12)
    assert billed_s(run) == 900
    assert len(run.shard._state.monitors) == 2
    run.now_ms += run.monitor.kept_ms + HOUR
    run.run()
    assert len(run.shard._state.monitors) == 1


def test_a_monitor_that_comes_back_flags_only_what_it_missed():
    run = UsageRun(config=CONFIG + TOP)
    go_on(run, 0, 600)
    reload(run, CONFIG)
    go_on(run, 600, 1230)
    reload(run, CONFIG + TOP)
    go_on(run, 1230, 1500, 12)
    with run.shard.reading(run.plan.monitors["top"]) as merger:
        gaps = [
            merger.has_gap(START_MS + s * 1000, START_MS + s * 1000 + 1) for s in (60, 900, 1400)
        ]
    assert gaps == [False, True, False]


@pytest.mark.parametrize("rule", [RULE, RULE.replace('rate_above = "1 Mbps"', "above = 1000")])
def test_removing_the_last_rule_resolves_its_alerts_and_they_fire_again_with_it(rule):
    run = UsageRun(config=CONFIG + TOP + rule)
    go_on(run, 0, 300)
    reload(run, CONFIG + TOP)
    go_on(run, 300, 600)
    assert story(run) == ["firing", "resolved"]
    reload(run, CONFIG + TOP + rule)
    go_on(run, 600, 900)
    assert story(run) == ["firing", "resolved", "firing"]


def test_a_fresh_start_is_foretold(tmp_path):
    config = f'{CONFIG}{TOP}[state]\ndir = "{tmp_path}"\n'
    roster.record(make_plan(config))
    for key in CORRECTIONS:
        assert not list(roster.fresh_starts(make_plan(with_key(config, key))))
    (warning,) = roster.fresh_starts(make_plan(config.replace('["dst_addr"]', '["src_addr"]')))
    assert warning.startswith('the monitor "top" starts afresh, as its key changed')
    usage, _ = roster.fresh_starts(make_plan(with_key(config, 'where = "bytes > 1"')))
    assert "its stream's where changed. Its present history is kept for 400d" in usage
    roster.record(make_plan(config.replace('["dst_addr"]', '["src_addr"]')))
    (warning,) = roster.fresh_starts(make_plan(config))
    assert "goes back to what is left of an earlier history" in warning


def test_listing_monitors_warns_of_the_defaults_that_go(tmp_path):
    state = f'[state]\ndir = "{tmp_path}"\n'
    roster.record(make_plan(state))
    warnings = list(roster.fresh_starts(make_plan(TOP + state)))
    assert 'the monitor "attacks" is gone. Its history is kept for 400d' in warnings


def test_an_attack_stays_one_incident_through_a_correction():
    config = CONFIG + '[[monitors]]\nname = "attacks"\nkind = "attacks"\n'
    ntp = {"proto": "UDP", "src_port": 123, "packets": 1, "sampling_rate": 10_000}
    flood = [
        flow(n / 50, 468, src_addr=f"11.{n % 250}.{n // 250}.1", dst_port=2000 + n, **ntp)
        for n in range(3000)
    ]
    run = UsageRun(config=config)
    run.send(flood[:1750])
    run.run(2)
    (first,) = run.shard.view(run.plan.monitors["attacks"]).alerts
    reload(run, with_key(config, CORRECTIONS[0]))
    assert run.shard.view(run.plan.monitors["attacks"]).alerts == [first]
    run.send(flood[1750:])
    run.run(2)
    (later,) = run.shard.view(run.plan.monitors["attacks"]).alerts
    assert (later.alert, later.since) == ("attack", first.since)
    assert later.window_end > first.window_end
    assert {alert["state"] for alert in run.alerts("attack")} == {"firing"}
