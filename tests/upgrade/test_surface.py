"""Released config keys, flags, Python names and monitor ids stay. More may be added.

Routes, messages and metrics are compared with those of a running release, in test_upgrade.py.
"""

import json
import sys
import tomllib
from importlib.util import find_spec

import pytest

from tests.support import released
from tests.support.pipeline import make_plan
from tests.upgrade import surface
from tests.upgrade.configs import CONFIGS, write_files

SURFACES = {
    release: json.loads((released.FIXTURES / f"{release}.json").read_text())
    for release in released.RELEASES
}


def names_in(part):
    return sorted({name for own in SURFACES.values() for name in own[part]})


def dotted_keys(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from dotted_keys(inner, f"{prefix}{key}.")


@pytest.mark.parametrize("release", SURFACES)
def test_the_configs_use_every_released_key_kind_and_format(release):
    then = SURFACES[release]
    tables = [tomllib.loads(CONFIGS[name]) for name in then["ids"]]
    assert set(then["keys"]) - {key for t in tables for key in dotted_keys(t)} == set()
    assert set(then["kinds"]) <= {m["kind"] for t in tables for m in t.get("monitors", ())}
    formats = {stream.get("format") for t in tables for stream in t.get("streams", ())}
    assert set(then.get("formats", ())) <= formats


@pytest.mark.parametrize("name", names_in("ids"))
def test_a_released_config_is_accepted_and_its_monitors_keep_their_ids(name, tmp_path, monkeypatch):
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    monitors = make_plan(CONFIGS[name]).monitors
    for release, then in SURFACES.items():
        wanted = then["ids"].get(name, {})
        assert {monitor: monitors[monitor].id.hex() for monitor in wanted} == wanted, release


@pytest.mark.parametrize("command", names_in("flags"))
def test_a_command_keeps_its_flags(command):
    found = surface.flags([sys.executable, "-m", *command.split()])
    for release, then in SURFACES.items():
        assert set(then["flags"].get(command, ())) - set(found) == set(), release


def test_the_modules_that_compile_the_kernels_stay():
    assert find_spec("consumers.demo.warming")
    assert find_spec("consumers.cli.compile_kernels")


@pytest.mark.parametrize("release", SURFACES)
def test_python_names_take_the_calls_that_they_took(release):
    names, old = surface.python_names(), SURFACES[release]["python"]
    assert old.keys() - names.keys() == set()
    assert {n: names[n] for n in old if not surface.still_accepts(names[n], old[n])} == {}


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        (["positional_or_keyword a", "keyword_only b=1", "keyword_only c=2"], True),
        (["positional_or_keyword a=0", "positional_or_keyword b=1"], True),
        (["positional_or_keyword a", "keyword_only b=2"], False),
        (["positional_or_keyword a", "keyword_only b=1", "keyword_only c"], False),
        (["positional_or_keyword c=0", "positional_or_keyword a=0", "keyword_only b=1"], False),
        (["keyword_only a", "keyword_only b=1"], False),
        (["positional_or_keyword a"], False),
    ],
)
def test_what_counts_as_a_break(now, fits):
    assert surface.still_accepts(now, ["positional_or_keyword a", "keyword_only b=1"]) == fits
