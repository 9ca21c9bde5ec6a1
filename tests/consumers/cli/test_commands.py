import json
import subprocess
import sys

from tests.support.tools import cli, replay
from tests.support.traffic import START_MS, check_top_talkers, flow_config, flows


def write(path, lines):
    path.write_bytes(b"\n".join(lines))
    return path


def config(tmp_path, **options):
    return write(tmp_path / "c.toml", [flow_config(**options).replace("$TOPIC", "t").encode()])


def test_replay_takes_files_in_any_order_and_counts_what_it_skips(tmp_path):
    made = flows(3000, 100)
    lines = made.to_json()
    early = write(tmp_path / "early.jsonl", [*lines[:1000], b"{oops", *lines[1000:1500]])
    done = cli(
        "replay",
        "--json",
        "-c",
        config(tmp_path),
        write(tmp_path / "late.jsonl", lines[1500:]),
        early,
    )
    assert done.returncode == 0
    results = [json.loads(line) for line in done.stdout.splitlines()]
    check_top_talkers([result for result in results if result["monitor"] == "top"], made, 10_000)
    assert "early.jsonl:1001: skipped" in done.stderr
    assert "3,000 records read, 1 skipped" in done.stderr


def test_replay_of_a_pipe_prints_tables_and_alerts(tmp_path):
    flow = {"time_received_ns": START_MS * 10**6, "src_addr": "192.0.2.1", "bytes": 5000}
    rule = '[[alerts]]\nname = "hog"\nmonitor = "top"\nabove = 1000'
    done = cli("replay", "-c", config(tmp_path, extra=rule), "-", input=json.dumps(flow))
    assert done.returncode == 0, done.stderr
    assert "192.0.2.1 5,000 5,000 5,000 4 kbps" in " ".join(done.stdout.split())
    assert "FIRING hog: 192.0.2.1 in top is at 4 kbps" in done.stdout


def test_check_and_replay_warn_of_a_rule_that_cannot_mean_what_it_says(tmp_path):
    flow = {"time_received_ns": START_MS * 10**6, "src_addr": "192.0.2.1", "bytes": 5000}
    path = config(
        tmp_path, extra='[[alerts]]\nname = "odd"\nmonitor = "distinct"\nshare_above = 0.5'
    )
    checked, replayed = (
        cli("check", "-c", path),
        cli("replay", "-c", path, "-", input=json.dumps(flow)),
    )
    assert checked.returncode == replayed.returncode == 0
    assert 'warning: alert "odd": the number' in checked.stdout
    assert 'warning: alert "odd": the number' in replayed.stderr


def test_replay_gives_alerts_on_final_windows_as_json(tmp_path):
    path = write(tmp_path / "f.jsonl", flows(500, 10).to_json())
    rule = '[[alerts]]\nname = "many"\nmonitor = "distinct"\nabove = 100'
    results = replay("-c", config(tmp_path, extra=rule), path)
    (alert,) = (result for result in results if result["kind"] == "alert")
    (distinct,) = (result for result in results if result["kind"] == "distinct")
    assert (alert["final"], alert["value"]) == (True, distinct["estimate"])


def test_replay_can_print_only_alerts(tmp_path):
    path = write(tmp_path / "f.jsonl", flows(500, 10).to_json())
    rule = '[[alerts]]\nname = "many"\nmonitor = "distinct"\nabove = 100'
    (alert,) = replay("--alerts", "-c", config(tmp_path, extra=rule), path)
    assert (alert["alert"], alert["state"]) == ("many", "firing")
    assert replay("--alerts", "-c", config(tmp_path), path) == []
    refused = cli("replay", "--alerts", "--out", tmp_path, path)
    assert refused.returncode == 1
    assert "only one of them" in refused.stderr


def test_replay_fails_with_the_cause_when_nothing_can_be_read(tmp_path):
    for path, cause in (
        (tmp_path / "absent", "No such file"),
        (write(tmp_path / "e", []), "no records"),
    ):
        done = cli("replay", "--json", path)
        assert (done.returncode, done.stdout) == (1, "")
        assert cause in done.stderr
        assert "Traceback" not in done.stderr


def test_check_prints_memory_and_bounds_or_the_error(tmp_path):
    done = cli("check", "-c", config(tmp_path))
    row = next(line for line in done.stdout.splitlines() if line.split()[:1] == ["top"])
    assert "kB" in row
    assert "0.1%" in row
    done = cli("check", "-c", config(tmp_path, monitor="wieght = 1"))
    assert done.returncode == 1
    assert 'Did you mean "weight"?' in done.stderr


def test_help_loads_nothing_heavy_and_the_library_stands_alone():
    def loaded(code):
        script = f"import sys\n{code}\nprint(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())

    assert not loaded("import consumers.cli") & {"numpy", "numba", "confluent_kafka", "faust"}
    walk = "[__import__(m.name) for m in pkgutil.walk_packages(sketches.__path__, 'sketches.')]"
    assert "consumers" not in loaded(f"import pkgutil, sketches\n{walk}")
