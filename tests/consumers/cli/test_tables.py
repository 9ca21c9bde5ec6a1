"""Tables replayed by the real command."""

import json
import os
import subprocess
import sys

import pytest

CONFIG = """
[[streams]]
name = "shops"
format = "csv"
time = "t"

[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["city"]
"""
ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def replay(folder, rows, *options, **environment):
    (folder / "config.toml").write_text(CONFIG, "utf-8")
    (folder / "läden.csv").write_text(f"t,city\n{rows}\n", "utf-8")
    program = "from consumers.cli import main; main()"
    arguments = "replay", "-c", folder / "config.toml", *options, folder / "läden.csv"
    return subprocess.run(
        [sys.executable, "-c", program, *arguments],
        env={**os.environ, **environment},
        capture_output=True,
        check=False,
    )


@pytest.mark.parametrize(
    ("environment", "shown"),
    [(ASCII, "Łódź".encode()), ({"PYTHONIOENCODING": "latin-1"}, b"\\u0141\xf3d\\u017a")],
)
def test_any_locale_shows_the_result(environment, shown, tmp_path):
    done = replay(tmp_path, "2026-01-01,Łódź", **environment)
    assert done.returncode == 0, done.stderr
    assert shown in done.stdout


def test_json_is_utf8_in_any_locale(tmp_path):
    done = replay(tmp_path, "2026-01-01,Łódź", "--json", PYTHONIOENCODING="latin-1")
    assert json.loads(done.stdout)["items"][0]["key"] == {"city": "Łódź"}


def test_it_is_an_error_if_records_are_read_and_none_counts(tmp_path):
    done = replay(tmp_path, "2999-01-01,Oslo")
    assert done.returncode == 1
    assert b"every record was skipped; the first: it is dated in the future" in done.stderr
