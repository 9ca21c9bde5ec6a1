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
from tests.upgrade.configs import CONFIGS

RELEASED = json.loads((released.FIXTURES / f"{released.RELEASE}.json").read_text())


def dotted_keys(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from dotted_keys(inner, f"{prefix}{key}.")


def test_the_configs_use_every_released_key_and_kind():
    tables = list(map(tomllib.loads, CONFIGS.values()))
    assert set(RELEASED["keys"]) - {key for t in tables for key in dotted_keys(t)} == set()
    assert set(RELEASED["kinds"]) <= {m["kind"] for t in tables for m in t.get("monitors", ())}


@pytest.mark.parametrize("name", RELEASED["ids"])
def test_a_released_config_is_accepted_and_its_monitors_keep_their_ids(name):
    monitors, wanted = make_plan(CONFIGS[name]).monitors, RELEASED["ids"][name]
    assert {monitor: monitors[monitor].id.hex() for monitor in wanted} == wanted


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_keeps_its_flags(command):
    found = surface.flags([sys.executable, "-m", *command.split()])
    assert set(RELEASED["flags"][command]) - set(found) == set()


def test_the_module_that_compiles_the_kernels_stays():
    assert find_spec("consumers.demo.warming")


def test_python_names_take_the_calls_that_they_took():
    names, old = surface.python_names(), RELEASED["python"]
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
