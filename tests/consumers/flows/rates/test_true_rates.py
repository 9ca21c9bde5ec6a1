"""PaneRates through the real readers and mergers, beside the exact answer."""

from collections import Counter

import numpy as np
import pytest
from pytest import approx

from consumers.core.units import HOUR, MINUTE, SECOND
from consumers.events.durations import shares
from consumers.web.prometheus import _flow_series
from tests.support.exporter import (
    BY_HOST,
    STREAM,
    in_order,
    live,
    monitors,
    read,
    record,
    span_s,
    steady,
)
from tests.support.pipeline import Pipeline
from tests.support.traffic import START_MS

WINDOWS = {
    "w5s": 'window = "5s"',
    "w1m": 'window = "1m"',
    "w5m": 'window = "5m"',
    "sliding": 'window = "1m"\nstep = "20s"',
}
EVERY_WINDOW = STREAM + monitors(**{name: f"{BY_HOST}\n{w}" for name, w in WINDOWS.items()})


def view(pipeline, name):
    with pipeline.shard.reading(pipeline.plan.monitors[name]) as merger:
        return merger.view()


def mixed(count, seconds, hosts=20, seed=0):
    """Flows of all sizes and durations, a third of them with none."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(0, 90_000, count) * (rng.random(count) > 1 / 3)
    columns = np.sort(rng.integers(0, seconds * SECOND, count)), lengths
    return [
        record(
            at, length, size, size // 700, dst_addr=f"10.{n % 3}.{n // 256}.{n % 256}", in_if=n % 4
        )
        for at, length, size, n in zip(
            *columns,
            1000 * (1 + rng.pareto(1.2, count)),
            (rng.zipf(1.3, count) % hosts).tolist(),
            strict=True,
        )
    ]


def exact(records, result, field="bytes", by=lambda r: r["dst_addr"]):
    """Each key's amount a second in the result's window."""
    ends = np.array([r["time_flow_end_ns"] for r in records]) // 10**6
    lengths = ends - np.array([r["time_flow_start_ns"] for r in records]) // 10**6
    start_s, end_s = span_s(result)
    found = Counter()
    parts = shares(ends - START_MS, lengths, start_s * SECOND, end_s * SECOND)
    for flow, share in zip(records, parts.tolist(), strict=True):
        found[by(flow)] += flow[field] * share / (end_s - start_s)
    return found


@pytest.mark.parametrize("timeout_s", [15, 60, 300])
@pytest.mark.parametrize("is_staggered", [False, True])
def test_steady_traffic_reads_its_rate_in_every_window(timeout_s, is_staggered):
    phases = range(700, timeout_s * SECOND, timeout_s * 143) if is_staggered else [700] * 7
    pipeline = read(EVERY_WINDOW, steady(2e9, timeout_s, 601, phases), partitions=2)
    for name in WINDOWS:
        # The first timeout lacks the flows that had begun before the first record.
        results = [
            r for r in pipeline.finals(name) if timeout_s <= span_s(r)[0] < span_s(r)[1] <= 600
        ]
        assert results
        for result in results:
            for rate in (result, *result["items"], *result["rates"]):
                assert (rate["bps"], rate["pps"]) == approx((2e9, 250_000), rel=1e-3)


@pytest.mark.parametrize(
    ("timeout_s", "flows"), [(0, 50), (15, 30), (60, 1), (60, 60), (300, 1), (300, 60)]
)
def test_an_open_window_reads_the_rate_all_through(timeout_s, flows):
    tables = {"w1m": BY_HOST, "sliding": f"{BY_HOST}\n{WINDOWS['sliding']}"}
    pipeline = Pipeline(STREAM + monitors(**tables), now_ms=START_MS)
    ready_s = 120 + timeout_s
    if timeout_s:
        phases = range(0, timeout_s * SECOND, timeout_s * SECOND // flows)
        records = in_order(steady(2e9, timeout_s, ready_s + 200, phases))
    else:  # sFlow
        records = [record(at_ms, 0, 2e9 / 8 / 5) for at_ms in range(0, 200_000, 200)]
    list(live(pipeline, records, ready_s, step_s=15))
    seen = 0
    for _ in live(pipeline, records, 200 if flows == 1 else 65, step_s=5):
        for current in filter(None, (view(pipeline, name).current for name in tables)):
            assert (current.bps, current.rates[0].bps) == approx((2e9, 2e9), rel=0.05)
            seen += 1
    assert seen >= 8


def test_keys_groups_and_networks_match_the_exact_spread_and_no_byte_is_lost():
    window = 'weight = "bytes"\nwindow = "30s"'
    tables = {
        "hosts": f'{BY_HOST}\nwindow = "30s"',
        "packets": f'{BY_HOST.replace("bytes", "packets")}\nwindow = "30s"\nstep = "10s"',
        "grouped": f'{BY_HOST}\nwindow = "30s"\ngroup_by = ["in_if"]\nmax_groups = 3',
        "networks": f'kind = "prefixes"\nkey = ["dst_addr"]\nipv4 = [16]\n{window}',
        "outliers": f'kind = "l2_heavy_hitters"\nkey = ["dst_addr"]\n{window}',
    }
    # The empty records make the last windows known.
    records = mixed(600, 90) + [record(at_s * SECOND, 0, 0, 0, in_if=0) for at_s in (90, 120, 150)]
    pipeline = read(STREAM + monitors(**tables), records, partitions=3)
    hosts = pipeline.finals("hosts")
    assert sum(r["bps"] / 8 * 30 for r in hosts) == approx(sum(r["bytes"] for r in records))
    for result in hosts + pipeline.finals("packets") + pipeline.finals("outliers"):
        sizes, packets = (exact(records, result, field) for field in ("bytes", "packets"))
        for rate in result["rates"] + result["items"]:
            host = rate["key"]["dst_addr"]
            assert (rate["bps"], rate["pps"]) == approx((8 * sizes[host], packets[host]))
    for result in hosts:
        fastest = [host for host, size in exact(records, result).most_common(10) if size]
        assert [rate["key"]["dst_addr"] for rate in result["rates"]] == fastest
    for result in pipeline.finals("grouped")[:3]:
        sizes, links = exact(records, result), exact(records, result, by=lambda r: r["in_if"])
        for group in result["groups"]:
            assert group["bps"] == approx(8 * links[group["group"]["in_if"]])
            assert group["rates"]
            for rate in group["rates"] + group["items"]:
                assert rate["bps"] == approx(8 * sizes[rate["key"]["dst_addr"]])
    for result in pipeline.finals("networks")[:3]:
        sizes = exact(records, result, by=lambda r: r["dst_addr"][:4] + ".0.0/16")
        assert result["rates"]
        for rate in result["rates"] + result["items"]:
            assert rate["bps"] == approx(8 * sizes[rate["key"]["dst_addr"]])


def test_a_network_s_rate_leaves_out_the_heavy_host_inside_it():
    thin = [record(0, MINUTE, 750_000, dst_addr=f"192.0.2.{n}") for n in range(100, 200)]
    config = STREAM + monitors(m='kind = "prefixes"\nkey = ["dst_addr"]\nweight = "bytes"')
    [result] = read(config, [*thin, record(0, MINUTE, 150_000_000)]).finals("m")
    for listed in (result["rates"], result["items"]):
        found = {rate["key"]["dst_addr"]: rate["bps"] for rate in listed}
        assert found == {"192.0.2.10/32": 2e7, "192.0.2.0/24": 1e7}


def test_among_many_keys_a_rate_lacks_less_than_epsilon():
    records = mixed(6000, 60, hosts=60_000)
    config = STREAM + monitors(m=f'{BY_HOST}\nwindow = "30s"\nepsilon = 0.02\ntop = 3')
    total_bps = 8 * sum(r["bytes"] for r in records) / 30
    for result in read(config, records, partitions=2).finals("m"):
        sizes = exact(records, result)
        assert result["bps"] == approx(8 * sum(sizes.values()))
        assert result["rates"][0]["key"]["dst_addr"] == sizes.most_common(1)[0][0]
        for rate in result["rates"]:
            assert -1e-3 < 8 * sizes[rate["key"]["dst_addr"]] - rate["bps"] < 0.02 * total_bps


@pytest.mark.parametrize("seed", range(3))
def test_rates_do_not_depend_on_batches_or_restarts(seed):
    table = f'{BY_HOST}\nwindow = "20s"\nstep = "10s"\nepsilon = 0.05'
    config, rng = STREAM + monitors(m=table), np.random.default_rng(seed)
    records = mixed(2500, 60, hosts=5000)
    pipeline = Pipeline(config, 2)
    for partition in range(2):
        pipeline.append(records[partition::2], partition)
    while any(ingester.unread for ingester in pipeline.ingesters):
        ingester = pipeline.ingesters[rng.integers(2)]
        ingester.read(int(rng.integers(1, 400)))
        ingester.cycle(commits=rng.random() < 0.8)
        ingester.drain()
        pipeline.merge(int(rng.integers(1, 4)))
        if rng.random() < 0.3:
            pipeline.checkpoint()
        if rng.random() < 0.2:
            pipeline.restart_ingest(ingester.partition)
        if rng.random() < 0.2:
            pipeline.shard = pipeline.open_shard()
    for _ in range(4):
        pipeline.run()
        pipeline.now_ms += 10 * SECOND
    assert len(pipeline.finals("m")) == 7
    assert pipeline.finals("m") == read(config, records, partitions=2).finals("m")


def test_a_flow_of_22_hours_reads_its_own_rate_until_the_horizon():
    ticks = [record(at_ms, 0, 0, 0) for at_ms in range(0, 40 * MINUTE, MINUTE)]
    pipeline = read(STREAM + monitors(m=BY_HOST), [record(0, 22 * HOUR, 1_267_200_000), *ticks])
    assert pipeline.finals("m")[0]["total"] == 1_267_200_000
    assert [result["bps"] for result in pipeline.finals("m")] == [128_000] * 32 + [0] * 8


def test_windows_without_records_stay_unpublished_and_a_range_has_their_rates():
    config = STREAM + monitors(m=f'{BY_HOST}\nwindow = "10s"')
    pipeline = read(config, steady(8e6, 60, 121, [0]))
    assert [span_s(result)[0] for result in pipeline.finals("m")] == [0, 60, 120]
    with pipeline.shard.reading(pipeline.plan.monitors["m"]) as merger:
        assert merger.rates(START_MS + 20_000, START_MS + 50_000).amounts == approx((3e7, 3e4))


def test_stored_rates_expire_with_their_windows():
    config = STREAM + monitors(m=f'{BY_HOST}\nwindow = "10s"\nretention = "30s"')
    sizes = []
    for seconds in (200, 600):
        pipeline = read(config, steady(8e6, 20, seconds, [0, 10_000]))
        pipeline.checkpoint()
        sizes.append(len(pipeline.table))
    assert sizes[0] == sizes[1]


def test_odd_counters_give_no_rate_that_is_not_a_number():
    records = [
        record(0, 0, 2**53 - 1, 0),
        record(1, 1, 0, 2**60),
        record(2, 50 * 365 * 24 * HOUR, 1),
        {**record(3, 5000, 1000), "dst_addr": "", "sampling_rate": 2**31},
    ]
    [result] = read(STREAM + monitors(m=BY_HOST), records).finals("m")
    assert result["bps"] == approx(8 * result["total"] / 60)
    assert result["total_sampling"]["lower"] <= result["total"] <= result["total_sampling"]["upper"]


def test_flows_that_count_no_packets_have_no_packet_rate():
    [result] = read(STREAM + monitors(m=BY_HOST), [record(0, 0, 7500, 0)]).finals("m")
    assert (result["bps"], result.get("pps"), result["rates"][0].get("pps")) == (1000, None, None)


def test_metrics_have_the_rates_of_the_window_its_groups_and_their_keys():
    config = STREAM + monitors(m=f'{BY_HOST}\ngroup_by = ["in_if"]')
    pipeline = read(config, steady(8e6, 60, 60, [0], in_if=7) + steady(4e6, 60, 60, [0], in_if=8))
    series = list(_flow_series(view(pipeline, "m").latest))
    assert ("window_bps", None, 12e6) in series
    assert ("group_pps", {"in_if": 8}, 500) in series
    assert ("bps", {"in_if": 7, "dst_addr": "192.0.2.10"}, 8e6) in series


def test_a_collector_s_long_text_is_cut_short_and_still_has_its_rate():
    config = STREAM + monitors(m=BY_HOST.replace("dst_addr", "application"))
    [result] = read(config, [record(0, 0, 7500, application="x" * 3000)]).finals("m")
    [item] = result["items"]
    assert (len(item["key"]["application"]), item["bps"]) == (1024, 1000)
