"""Answers from all the records, against a plain count."""

import json
import random
from collections import Counter

import numpy as np
import pytest
from click.testing import CliRunner

from consumers.cli import commands
from consumers.core.units import epoch_ms
from consumers.events.explorer.groups import GroupTable
from sketches.extension import Column, Keys
from tests.support.explorer import config, flow, shares_within
from tests.support.served import at
from tests.support.traffic import START_MS, flows


def query(tmp_path, lines, *arguments):
    (path := tmp_path / "flows.json").write_bytes(b"\n".join(lines) + b"\n")
    arguments = ["query", "--json", *map(str, arguments), str(path)]
    return json.loads(CliRunner().invoke(commands, arguments, catch_exceptions=False).stdout)


def test_every_small_connection_among_many_flows_is_found(tmp_path):
    small = [flow(n / 2, 60, dst_port=4444, src_addr=f"203.0.113.{n}") for n in range(100)]
    lines, asked = flows(30_000, 50).to_json() + small, ("--where", "dst_port = 4444")
    answer = query(tmp_path, lines, *asked, "--by", "src_addr", "--top", 200, "--rows", 200)
    assert answer["exact"] and len(answer["items"]) == len(answer["records"]) == 100
    assert {(item["lower"], item["upper"], item["rows"]) for item in answer["items"]} == {
        (60, 60, 1)
    }
    assert {row["src_addr"] for row in answer["records"]} == {f"203.0.113.{n}" for n in range(100)}
    assert query(tmp_path, lines, *asked, "--sample")["rows"] < 60


@pytest.mark.parametrize(
    "edges",
    [("--start", at(300), "--end", at(2400)), ("--start", at(307)), ("--end", at(1013)), ()],
    ids=["both", "start", "end", "neither"],
)
@pytest.mark.parametrize("step", [(), ("--step", "1m"), ("--step", "auto")], ids=str)
def test_sums_and_series_are_those_of_a_plain_count(tmp_path, edges, step):
    rng = np.random.default_rng(0)
    ends, lengths = rng.integers(0, 3000, 400), rng.choice([0, 1, 7, 90, 1500], 400)
    sizes, ports = rng.integers(40, 10**7, 400), rng.zipf(1.5, 400) % 50
    columns = zip(*(own.tolist() for own in (ends, sizes, lengths, ports)), strict=True)
    lines = [flow(end, size, length, dst_port=port) for end, size, length, port in columns]
    answer = query(tmp_path, lines, "--by", "dst_port", "--where", "dst_port != 2", *edges, *step)

    def truth(rows, start_ms, end_ms):
        shares = shares_within(START_MS + 1000 * ends, 1000 * lengths, start_ms, end_ms)
        return pytest.approx((sizes * shares)[rows & (ports != 2)].sum(), abs=0.01, rel=1e-9)

    span, listed = [epoch_ms(answer[f"window_{edge}"]) for edge in ("start", "end")], []
    for line in (*answer["items"], answer["other"], answer["total"]):
        rows = ports >= 0 if line is answer["total"] else ~np.isin(ports, listed)
        if "key" in line:
            listed.append(line["key"]["dst_port"])
            rows = ports == listed[-1]
        assert line["lower"] == line["upper"] == truth(rows, *span)
        for time_ms, *sums in line.get("series", ()):
            assert sums == [truth(rows, time_ms, time_ms + 1000 * answer["step_seconds"])] * 3
    if not edges:
        assert answer["total"]["estimate"] == pytest.approx(
            sizes[ports != 2].sum(), abs=0.01, rel=1e-9
        )


def test_a_file_and_its_sample_agree_where_nothing_was_left_out(tmp_path):
    lines = [flow(7 * n, 1000 + n, n % 90, dst_port=n % 13) for n in range(1200)]
    random.Random(0).shuffle(lines)
    asked = "--by", "dst_port", "--rank", "peak", "--rows", 5, "--top", 3
    exact, sampled = (query(tmp_path, lines, *asked, *more) for more in ((), ("--sample",)))
    assert exact["items"][0]["p95"] and exact["window_start"] == sampled["window_start"]
    assert [exact[part] for part in ("items", "records")] == [sampled["items"], sampled["records"]]


def test_a_field_that_the_explorer_does_not_store_can_be_asked_of_the_records(tmp_path):
    (settings := tmp_path / "c.toml").write_text(config('fields = ["dst_addr/24"]', ""))
    answer = query(tmp_path, [flow(1, 5, dst_port=9)], "-c", settings, "--by", "dst_addr,dst_port")
    assert answer["items"][0]["key"] == {"dst_addr": "192.0.2.0/24", "dst_port": 9}


@pytest.mark.parametrize("skew", [0, 1.3], ids=["flat", "skewed"])
def test_too_many_groups_get_bounds_in_fixed_room(skew):
    rng, table, truth = np.random.default_rng(0), GroupTable(100_000), Counter()
    for _ in range(100):
        keys = rng.zipf(skew, 1000) if skew else rng.integers(0, 20_000, 1000)
        weights = rng.integers(1, 100, 1000)
        table.add(Keys([Column.of_integers(keys)]), weights.astype(float))
        for key, weight in zip(keys.tolist(), weights.tolist(), strict=True):
            truth[key] += weight
        assert table.count < 2600
    groups = table.heaviest(table.count)
    keys, (sums, doubts, _) = table.keys(groups).columns[0].low.tolist(), table.counts(groups)
    assert all(s <= truth[key] <= s + d for key, s, d in zip(keys, sums, doubts, strict=True))
    assert 0 < max(truth[key] for key in truth.keys() - set(keys)) <= table.floor
    if skew:
        assert list(zip(keys, sums, strict=True))[:10] == truth.most_common(10)
