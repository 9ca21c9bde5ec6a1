"""Files in any row order, on any number of cores."""

import gzip
import json
from collections import Counter

import msgspec
import numpy as np
import pytest

from consumers.core.cores import ThreadPool
from consumers.core.errors import InputError
from consumers.core.units import epoch_ms
from consumers.events.windows import file_reader, sorting
from consumers.formats import opening
from consumers.runtime import replay as driver
from consumers.runtime.worker_state import WorkerState
from tests.support.pipeline import make_plan
from tests.support.traffic import START_MS, flows

VISITS = """
[[streams]]
name = "visits"
format = "FORMAT"
time = "at"
grace = "2s"

[[monitors]]
name = "people"
kind = "distinct"
key = ["who"]
window = "10s"
"""
SPENDING = """
[[monitors]]
name = "spenders"
kind = "heavy_hitters"
key = ["who"]
weight = "paid"
window = "1m"
step = "30s"

[[alerts]]
name = "crowd"
monitor = "people"
above = 5

[[alerts]]
name = "spree"
monitor = "spenders"
above = 200
"""


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that small files take the paths of huge ones."""
    monkeypatch.setattr(opening, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(opening, "_PIECE_BYTES", 20_000)
    for name, value in {"RUN_BYTES": 30_000, "BLOCK_BYTES": 2000, "BATCH_BYTES": 9000}.items():
        monkeypatch.setattr(sorting, f"_{name}", value)
    monkeypatch.setattr(sorting, "_MERGED_RUNS", 4)


def run(config, *files):
    state, outputs, rejects = WorkerState(make_plan(config)), [], []
    stream = state.plan.stream(None)
    with driver.Replay(state, stream, files, outputs.append, lambda *r: rejects.append(r)) as job:
        job.run(lambda _: None)
    assert not state.metrics.most_late()
    return [msgspec.to_builtins(output.message) for output in outputs], rejects


def visits(count, seconds):
    rng = np.random.default_rng(1)
    times = START_MS + np.sort(rng.integers(0, seconds * 1000, count))
    return [(int(at), f"p{rng.integers(12)}", int(rng.integers(100))) for at in times]


def as_csv(path, rows):
    path.write_text("at,who,paid\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    return path


def shuffled(rows):
    return [rows[at] for at in np.random.default_rng(2).permutation(len(rows))]


@pytest.mark.parametrize("order", [shuffled, reversed])
def test_thousands_of_windows_out_of_order_are_all_exact(tmp_path, order):
    rows = visits(8000, 21_000)
    results, _ = run(VISITS.replace("FORMAT", "csv"), as_csv(tmp_path / "a.csv", order(rows)))
    truth = Counter(at // 10_000 * 10_000 for at, _, _ in rows)
    assert [(epoch_ms(r["window_start"]), r["records"]) for r in results] == list(truth.items())
    assert len(results) > 2000


def test_results_and_alerts_are_the_same_in_any_order_and_come_in_time_order(tmp_path):
    config, rows = VISITS.replace("FORMAT", "csv") + SPENDING, visits(700, 900)
    expected, _ = run(config, as_csv(tmp_path / "sorted.csv", rows))
    ends = [message["window_end"] for message in expected]
    assert ends == sorted(ends)
    assert {message.get("alert") for message in expected} == {None, "crowd", "spree"}
    by_person = as_csv(tmp_path / "by-person.csv", sorted(rows, key=lambda row: row[1]))
    assert run(config, by_person)[0] == expected
    parts = [as_csv(tmp_path / f"{n}.csv", shuffled(rows)[n::3]) for n in range(3)]
    assert run(config, *parts)[0] == expected


def test_records_of_one_line_are_sorted_apart_and_a_bad_one_is_reported_once(tmp_path):
    rows, path = shuffled(visits(300, 600)), tmp_path / "a.jsonl"
    records = [{"at": at, "who": who, "paid": paid} for at, who, paid in rows]
    records[250] |= {"at": START_MS, "paid": -1}
    lines = [records[0], *(records[at : at + 13] for at in range(1, 300, 13))]
    path.write_text("\n".join(map(json.dumps, lines)))
    results, rejects = run(VISITS.replace("FORMAT", "json") + SPENDING, path)
    people = {r["window_start"]: r["records"] for r in results if r["kind"] == "distinct"}
    truth = Counter(record["at"] // 10_000 * 10_000 for record in records)
    assert {epoch_ms(start): count for start, count in people.items()} == truth
    assert [reject[:2] for reject in rejects] == [(0, 21)]


def test_an_unsorted_file_that_is_cut_off_may_lack_records_of_any_window(tmp_path):
    text = as_csv(tmp_path / "a.csv", shuffled(visits(5000, 300))).read_bytes()
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text)[:-2000])
    results, _ = run(VISITS.replace("FORMAT", "csv"), tmp_path / "a.csv.gz")
    assert [result.get("incomplete") for result in results] == [True] * 30


def test_a_router_with_a_fast_clock_costs_a_file_no_record(tmp_path):
    lines = ["ts,te,sa,da,ibyt,ra"]
    for second in range(60):
        hour, router = (15, 9) if 12 <= second < 30 else (12, 8)
        at = f"2025-06-01 {hour}:00:{second:02}"
        lines.append(f"{at},{at},203.0.113.5,203.0.113.6,10,198.51.100.{router}")
    (tmp_path / "a.csv").write_text("\n".join(lines))
    results, _ = run("", tmp_path / "a.csv")
    assert [r["records"] for r in results if r["monitor"] == "top-sources"] == [42, 18]


def test_more_cores_change_nothing(tmp_path, monkeypatch):
    lines, answers = flows(6000, 200).to_json(), []
    lines[4000:4000] = [b"{oops", *lines[:50]]
    (tmp_path / "a.jsonl").write_bytes(b"\n".join(lines))
    monkeypatch.setattr(file_reader, "_WORTH_SHARING", 1)
    for cores in (1, 3):
        monkeypatch.setattr(driver, "usable_cores", lambda cores=cores: cores)
        answers.append(run("", tmp_path / "a.jsonl"))
    assert answers[0] == answers[1]
    assert sum(r["records"] for r in answers[0][0] if r["monitor"] == "top-sources") == 6050


@pytest.mark.parametrize("may_stall", [False, True])
def test_an_error_in_a_file_comes_after_all_that_was_before_it(may_stall):
    def blocks():
        yield from range(50)
        raise InputError("cut off")

    seen = []
    with pytest.raises(InputError):
        seen.extend(ThreadPool(3).read_ahead(blocks(), str, may_stall=may_stall))
    assert seen == [(number, str(number)) for number in range(50)]


def test_a_live_pipe_gets_results_before_it_ends(monkeypatch, tmp_path):
    config, outputs, now_ms = VISITS.replace("FORMAT", "csv"), [], [START_MS]
    state = WorkerState(make_plan(config))
    stream = state.plan.stream(None)
    read_file = stream.format.read_file

    def pipe(_, progress):
        for minute in range(3):
            rows = [(at + minute * 60_000, *rest) for at, *rest in visits(100, 60)]
            now_ms[0] += 60_000
            yield from read_file(as_csv(tmp_path / "a.csv", rows), progress)
        assert len(outputs) == 17

    monkeypatch.setattr(stream.format, "read_file", pipe)
    monkeypatch.setattr(driver, "now_ms", lambda: now_ms[0])
    monkeypatch.setattr(driver, "usable_cores", lambda: 1)
    with driver.Replay(state, stream, [tmp_path / "-"], outputs.append, print) as job:
        job.run(lambda _: None)
    assert (len(outputs), sum(output.message.records for output in outputs)) == (18, 300)
