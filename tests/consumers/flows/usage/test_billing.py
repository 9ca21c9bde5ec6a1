"""Totals, percentiles and coverage, against sums that are worked out from the flows."""

import json
from collections import Counter
from fractions import Fraction
from pathlib import Path

import msgspec
import numpy as np
import pytest

from consumers.core.errors import ConfigError
from consumers.core.store import ARCHIVED_BYTES
from consumers.events.explorer.question import QueryError
from consumers.flows.usage.growth import growth_of
from tests.support.pipeline import MemoryTable, make_plan
from tests.support.served import at
from tests.support.tools import cli
from tests.support.traffic import START_MS
from tests.support.usage import CONFIG, INVENTORY, UsageRun, flow, steady

DAY_S = 86_400
STORED = Path(__file__).parents[3] / "fixtures/usage/table-1.msgpack"
HOSTS = {"198.51.100.7": "acme", "2001:db8:a::7": "acme", "100.64.0.9": "zenith", "10.9.9.9": ""}
ROUTERS = {"192.0.2.1": "edge-1", "2001:db8::1": "edge-1", "192.0.2.77": "192.0.2.77"}
PORTS = {1: "transit", 2: "peering", 3: "office"}


def random_flows(count, span_s, seed=0):
    """With any duration up to five minutes, and sizes that no float adds up exactly."""
    rng = np.random.default_rng(seed)
    return [
        flow(
            time_s,
            rng.integers(1, 2 ** rng.integers(8, 48)),
            rng.choice([0, 300, round(rng.uniform(0, 300), 3)]),
            rng.choice(list(ROUTERS)),
            src_addr=rng.choice(list(HOSTS)),
            dst_addr=rng.choice(list(HOSTS)),
            in_if=int(rng.integers(1, 40)),
            out_if=int(rng.integers(1, 40)),
        )
        for time_s in np.sort(rng.uniform(*span_s, count)).round(3)
    ]


def true_steps(records):
    """For each name and direction, the bytes of each step as fractions."""
    found = {}
    for record in records:
        first, last = (record[f"time_flow_{e}_ns"] // 10**6 - START_MS for e in ("start", "end"))
        router = ROUTERS[record["sampler_address"]]
        series = [(HOSTS[record["dst_addr"]], "in"), (HOSTS[record["src_addr"]], "out")]
        for way in "in", "out":
            index = record[f"{way}_if"]
            series += [(f"{router} {PORTS.get(index, index) if 'edge' in router else index}", way)]
        for step in range(first // 300_000, last // 300_000 + 1):
            inside = min(last, (step + 1) * 300_000) - max(first, step * 300_000)
            share = Fraction(inside, last - first) if last > first else 1
            for name in (name for name in series if name[0]):
                found.setdefault(name, Counter())[step] += record["bytes"] * share
    return found


def volumes(items):
    pairs = (("in", "inbound"), ("out", "outbound"))
    return {(name, way): getattr(item, own) for name, item in items.items() for way, own in pairs}


@pytest.mark.parametrize("partitions", [1, 3])
def test_totals_are_exact_and_percentiles_follow_the_flows_across_midnight(partitions):
    records = random_flows(700, (DAY_S - 4000, DAY_S + 4000))
    run, true = UsageRun(records, partitions=partitions), true_steps(records)
    found, steps = volumes(run.items() | run.items(by="link")), run.report().steps
    assert {name: v.bytes for name, v in found.items() if v.bytes} == {
        name: own.total() for name, own in true.items()
    }
    for name, own in true.items():
        ranked = sorted([*own.values(), *[0] * steps], reverse=True)
        assert found[name].p95_bps == pytest.approx(ranked[steps // 20] * 8 / 300, abs=1)
        assert found[name].peak_bps == pytest.approx(ranked[0] * 8 / 300, abs=1)
    halves = run.items(end=at(DAY_S)), run.items(start=at(DAY_S))
    assert sum(half["acme"].inbound.bytes for half in halves) == found["acme", "in"].bytes


def test_crashes_and_batches_change_no_alert_and_no_stored_byte():
    span = DAY_S - 500, DAY_S + 400
    records = steady(2e9, span, count=9) + steady(5e9, (span[0], DAY_S + 100), in_if=2, count=9)
    records += steady(4e9, (DAY_S - 100, DAY_S + 100), in_if=2, dst_addr="100.64.0.5")
    records.sort(key=lambda record: record["time_received_ns"])
    calm, crashing, rng = UsageRun(records), UsageRun(), np.random.default_rng(1)
    for first in range(0, len(records), 37):
        crashing.send(records[first : first + 37])
        crashing.run()
        if (chance := rng.random()) < 0.4:
            crashing.checkpoint()
        elif chance < 0.8:
            crashing.restart_ingest(0)
            crashing.shard = crashing.open_shard()
    crashing.run(12)
    assert crashing.alerts() == calm.alerts()
    assert {alert["alert"] for alert in calm.alerts()} == {"link-full", "link-down"}
    assert crashing.report(by="link") == calm.report(by="link")
    for run in calm, crashing:
        run.checkpoint()
    days = [
        [v[8:] for k, v in run.table.items() if ARCHIVED_BYTES in k] for run in (calm, crashing)
    ]
    assert days[0] == days[1] and len(days[0]) == 1


def stored_flows():
    return steady(8e8, (DAY_S - 900, DAY_S + 900), 60) + steady(9e7, (DAY_S, DAY_S + 900), in_if=3)


def test_stored_state_keeps_opening():
    """The fixture is the table of `UsageRun(stored_flows())`, after a checkpoint."""
    run = UsageRun()
    run.table = MemoryTable(msgspec.msgpack.decode(STORED.read_bytes()))
    run.shard = run.open_shard()
    run.partials = [b""] * run.shard.next_offset
    run.now_ms += 60_000
    run.send(steady(8e8, (DAY_S + 960, DAY_S + 1260), 60))
    run.run(12)
    assert run.items()["acme"].inbound.bytes == 10**8 * 2100 + 9e7 / 8 * 900
    assert ("link-full", "resolved", "edge-1", "office", "in") in run.story()


def test_a_month_follows_its_time_zone_and_its_change_of_clocks():
    march_s = 59 * DAY_S
    edges = march_s - 3600, march_s + 31 * DAY_S - 7200  # Midnight in Berlin, winter and summer.
    sizes = iter([1, 10, 100, 1000])
    run = UsageRun([flow(edge + after, next(sizes)) for edge in edges for after in (-1, 0)] * 3)
    found = run.report(month="2026-03", timezone="Europe/Berlin")
    assert (found.window_start, found.window_end) == tuple(map(at, edges))
    assert found.items[0].inbound.bytes == 330 and found.steps == 31 * 288 - 12
    local = run.report(start="2026-03-01", end="2026-04-01", timezone="Europe/Berlin")
    assert local == found


def test_a_silent_router_costs_its_links_and_every_network_their_coverage():
    second = [steady(1e8, span, 60, router="192.0.2.2") for span in ((0, 600), (1500, 3600))]
    run = UsageRun(steady(1e9, (0, 3600), 60), *second)
    asked = {"start": at(0), "end": at(3000)}
    found = {n: i.coverage for n, i in (run.items(**asked) | run.items(by="link", **asked)).items()}
    assert (found["edge-1 transit"], found["edge-1 office"]) == (1, 1)
    assert (found["edge-2 transit"], found["acme"], found["zenith"]) == (0.7, 0.7, 0.7)


def test_steps_that_are_late_unfinished_or_unwatched_are_not_whole():
    run = UsageRun(steady(1e9, (0, 3000), 10))
    assert run.items(start=at(0), end=at(2400))["acme"].coverage == 1
    assert run.items(start=at(-600), end=at(3000))["acme"].coverage == 0.75
    assert "only from 2026-01-01T00:00:00Z" in run.report(month="2026-01").warnings[0]
    run.send([flow(1000, 5)])
    run.run()
    assert run.items(start=at(0), end=at(2400))["acme"].coverage == 0.75


def test_a_day_that_cannot_be_read_is_said_so():
    run = UsageRun(stored_flows())
    run.checkpoint()
    (key,) = (key for key in run.table if ARCHIVED_BYTES in key)
    run.table[key] = run.table[key][:-9] + b"damaged!!"
    assert "1 day from 2026-01-01 cannot be read" in run.report().warnings[-1]
    assert "No router was heard in" in run.report().warnings[0]
    assert run.items(start=at(DAY_S - 900), end=at(DAY_S))["acme"].coverage == 0


def test_old_days_expire():
    run = UsageRun(
        [flow(n * DAY_S + 9, 7) for n in range(9)] * 5, config=CONFIG + 'retention = "3d"'
    )
    assert run.items()["acme"].inbound.bytes == 4 * 35


def test_the_sampling_error_covers_the_truth():
    rng, hits = np.random.default_rng(0), []
    counts = rng.poisson(40, (120, 6))  # Each of 120 ports truly has 240,000 packets.
    records = [
        flow(60 * n, 1000, in_if=10 + port, sampling_rate=1000, packets=1)
        for (port, n), count in np.ndenumerate(counts)
        for _ in range(count)
    ]
    for name, item in UsageRun(records).items(by="link").items():
        if int(name.split()[1].isdigit() and name.split()[1]) >= 10:
            hits.append(
                abs(item.inbound.bytes - 24e7) <= item.inbound.bytes_error * item.inbound.bytes
            )
    assert len(hits) == 120 and 0.9 <= np.mean(hits) < 1


@pytest.mark.parametrize(
    ("second", "keys", "is_twice"),
    [
        ({"router": "192.0.2.2"}, "", True),
        ({"flow_direction": 1}, "", True),
        ({"router": "192.0.2.2", "src_addr": "10.7.7.7"}, "", False),
        ({"router": "192.0.2.2"}, 'networks_where = "in_if_external = true"', False),
    ],
)
def test_a_flow_at_two_places_may_be_counted_twice(second, keys, is_twice):
    flows = steady(8e6, (0, 900), 60), steady(8e6, (0, 900), 60, **second)
    found = UsageRun(*flows, config=CONFIG + keys).items()["acme"].inbound
    assert (found.maybe_counted_twice, found.bytes) == (is_twice, 9e8 * (1 if keys else 2))


def test_forged_routers_and_wild_counters_cost_the_listed_series_nothing():
    forged = [
        flow(n / 10, 9, router=f"10.1.{n >> 8}.{n & 255}", dst_addr="::1") for n in range(3000)
    ]
    flows = forged, [flow(5, 2**50)], steady(8e6, (0, 900), 10)
    run = UsageRun(*flows, config=CONFIG + "max_series = 40", partitions=2)
    links = run.report(by="link")
    assert len(links.items) <= 40 and "max_series" in links.warnings[0]
    assert run.items()["acme"].inbound.bytes == links.items[0].inbound.bytes == 9e8


def test_growth_ignores_weekends_and_an_outage():
    days = np.arange(28)
    busy = (6e9 + 2e7 * days) * np.where(days % 7 >= 5, 0.3, 1)
    busy[10] = 1e8
    growth = growth_of(busy, 8e9)
    assert growth.per_month == pytest.approx(2e7 * 30.44 / 6.54e9, rel=0.02)
    assert growth.days_to_full == pytest.approx(73, abs=1)
    noise = np.random.default_rng(0).normal(6e9, 3e8, 28)
    assert growth_of(noise, 8e9).days_to_full is None and growth_of(busy[:13], 8e9) is None


def test_the_command_reads_files_in_any_order(tmp_path):
    (tmp_path / "c.toml").write_text(INVENTORY)
    records = [
        flow(3600 * hour + 300 * n, (6e9 + 1e6 * hour) * 300 / 8, 300, in_if=2)
        for hour in range(0, 16 * 24, 6)
        for n in (1, 2, 3, 4, 5)
    ]
    np.random.default_rng(0).shuffle(records)
    (tmp_path / "f.json").write_text("\n".join(map(json.dumps, records)))
    command = "usage", "-c", tmp_path / "c.toml", tmp_path / "f.json"
    found = json.loads(cli(*command, "--by", "link", "--month", "2026-01", "--json").stdout)
    (item,) = (item for item in found["items"] if item["key"]["interface"] == "peering")
    assert item["in"]["bytes"] == sum(record["bytes"] for record in records)
    assert item["in"]["full_on"] in ("2026-03-24", "2026-03-25", "2026-03-26")
    heading, first, *_ = cli(*command, "--csv").stdout.splitlines()
    assert heading.startswith("start,end,network,direction,bytes,") and ",acme,in," in first
    mistyped = cli(*command, "--network", "acm")
    assert mistyped.returncode == 1 and 'no network "acm"' in mistyped.stderr


@pytest.mark.parametrize(
    ("asked", "error"),
    [
        ({"month": "2026-13"}, "such as 2026-01"),
        ({"month": "2026-01", "start": "-1d"}, "not both"),
        ({"timezone": "../Berlin"}, "no time zone"),
        ({"network": "acme", "by": "link"}, "not both"),
        ({"start": "2026-02-01", "end": "2026-01-01"}, "before the end"),
    ],
)
def test_a_bad_question_is_named(asked, error):
    with pytest.raises(QueryError, match=error):
        UsageRun().report(**asked)


def test_a_bad_key_is_named_and_no_flows_are_no_error():
    with pytest.raises(ConfigError, match='"min_unusual"'):
        make_plan(CONFIG + 'min_unusual = "5 kpps"')
    found = UsageRun().report(month="2026-01")
    assert found.warnings == ["No flows have been counted yet"] and found.items[0].coverage == 0
