import json
import random
from collections import Counter

import msgspec
import pytest
from click.testing import CliRunner

from consumers.cli import commands
from consumers.core.errors import UserError
from consumers.core.messages.query import QueryResult
from tests.support.explorer import config, flow
from tests.support.served import at, event
from tests.support.traffic import flows

EVENTS = '[[streams]]\nname = "events"\nformat = "json"\ntime = "ts"\n'


def query(*arguments):
    return CliRunner().invoke(commands, ["query", *map(str, arguments)], catch_exceptions=False)


def write(path, lines):
    path.write_bytes(b"\n".join(lines) + b"\n")
    return path


def test_real_flows_give_the_known_answers(data):
    for name in ("backbone.csv", "backbone.pmacct.jsonl", "backbone.nfdump.csv"):
        answer = json.loads(query(data / "flows" / name, "--by", "src_addr", "--json").stdout)
        assert answer["total"]["estimate"] == 49_001_404
        first = answer["items"][0]
        assert (first["key"], first["lower"]) == ({"src_addr": "34.58.245.46"}, 15_542_535)


def test_a_small_sample_of_real_flows_has_bounds_that_hold(data, tmp_path):
    settings = write(tmp_path / "c.toml", [config("size = 200", "").encode()])
    asked = data / "flows/backbone.csv", "--by", "dst_addr/8", "--measure", "packets", "--json"
    exact = json.loads(query(*asked, "--top", 1000).stdout)["items"]
    truth = {item["filter"]: item["estimate"] for item in exact}
    answer = json.loads(query("-c", settings, "--sample", *asked).stdout)
    assert answer["rows"] < 600 and answer["total"]["estimate"] == 56_695
    assert all(item["lower"] <= truth[item["filter"]] <= item["upper"] for item in answer["items"])


def test_files_in_any_order_are_covered_whole_however_long(tmp_path):
    made = flows(400, 500 * 86_400 // 2).mixed_with(flows(40, 86_400, 10**12))
    lines = made.to_json()[::8]
    random.Random(0).shuffle(lines)
    files = write(tmp_path / "a", lines[:20]), write(tmp_path / "b", lines[20:])
    answer = json.loads(query(*files, "--by", "dst_port", "--measure", "flows", "--json").stdout)
    found = {item["key"]["dst_port"]: item["upper"] for item in answer["items"]}
    assert found == Counter(made.dst_port[::8].tolist())
    with pytest.raises(UserError, match="no records in that range: they are from 2001"):
        query(*files, "--start", "2030-01-01")


def test_events_need_no_explorer_in_the_config_and_cannot_move_the_cursor(tmp_path):
    settings = write(tmp_path / "c.toml", [EVENTS.encode()])
    file = write(tmp_path / "e", [event(1, "\x1b[2J\x9b‮[red]", 9), event(70, "bob", 3)])
    asked = "-c", settings, file, "--by", "user", "--measure", "bytes", "--step", "1m"
    for form in ([], ["--rows", 5], ["--csv"], ["--json"]):
        text = query(*asked, *form).stdout
        assert "bob" in text and "[red]" in text and text.replace("\n", "").isprintable()
    assert "75.0%" in query(*asked).stdout


def test_a_mistake_is_reported_before_any_file_is_read(tmp_path):
    with pytest.raises(UserError, match=r'at character 13 .*Did you mean "dst_port"'):
        query(tmp_path / "absent", "--where", "proto=6 and dst_prot = 1")


def test_a_worker_is_asked_and_its_warnings_are_shown(serve):
    worker = serve(config("size = 16"))
    worker.feed(flows(500, 50).to_json())
    done = query("--url", worker.url, "--start", at(0), "--where", "dst_port = 9")
    assert "warning: no sampled row matched" in done.stderr
    assert done.stdout.splitlines()[-1].split()[:5] == ["total", "?", "0", "B", "to"]
    offered = f"sketchwatch query --exact --where 'dst_port = 9' --start {at(0)} --end "
    assert f"for exact figures: {offered}" in done.stderr


@pytest.mark.parametrize("how", [[], ["--sample"]], ids=["exact", "sample"])
def test_a_range_beyond_the_files_says_so_and_is_not_complete(tmp_path, how):
    file = write(tmp_path / "f", [flow(second, 100) for second in range(600, 1200)])
    held = f"from {at(600)} to {at(1200)}"
    for start, end in (("22:00", "06:00"), (at(0), at(600)), (at(1200), at(1300))):
        with pytest.raises(UserError, match=f"they are {held}, but it starts at .* and ends at"):
            query(file, *how, "--start", start, "--end", end, "--step", "5m")
    for start, end, size in ((0, 900, 30_000), (900, 3600, 30_000), (600, 1200, 60_000)):
        done = query(file, *how, "--start", at(start), "--end", at(end), "--spreadsheet")
        cells, is_whole = done.stdout.splitlines()[-1].split(","), size == 60_000
        assert (int(cells[4]), cells[-1]) == (size, str(is_whole).lower())
        assert done.stderr.count(held) == (not is_whole)
    asked = "--start", at(0), "--end", at(7200), "--step", "5m", "--json"
    answer = json.loads(query(file, *how, *asked).stdout)
    assert (answer["complete_from"], answer["complete_until"]) == (at(600), at(1200))
    assert answer["final"] is False and "p95" not in answer["total"]
    del answer["final"]  # As earlier releases wrote it.
    assert msgspec.convert(answer, QueryResult).final is False
