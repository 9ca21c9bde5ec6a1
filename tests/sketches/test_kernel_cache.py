"""A cached kernel is used for the sources that it was compiled from, and for no others."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sketches import _kernel_cache

ROOT = Path(__file__).parents[2]
PROGRAM = """
import json
from consumers.formats.scan.native import scanner
from sketches.extension import GOLDEN, kernel, mix, u64
from steps import step

@kernel
def mixed():
    return mix(u64(1))

@kernel
def golden():
    return u64(GOLDEN)

@scanner
def stepped():
    return step(1)

print(json.dumps([(own(), bool(own.stats.cache_hits)) for own in (mixed, golden, stepped)]))
"""
STEPS = "from sketches.extension import helper\n\n@helper\ndef step(n):\n    return n + 1\n"


def run(tree, **variables):
    """Each kernel's result, and which of them came from the cache."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-B", "program.py"]
    output = subprocess.check_output(command, cwd=tree, env=env | variables)
    return tuple(zip(*json.loads(output), strict=True))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    tree = tmp_path_factory.mktemp("compiled")
    for package in ("sketches", "consumers"):
        shutil.copytree(ROOT / package, tree / package, ignore=shutil.ignore_patterns("__py*"))
    (tree / "program.py").write_text(PROGRAM)
    (tree / "steps.py").write_text(STEPS)
    results, cached = run(tree)
    assert not any(cached)
    return tree, results


@pytest.fixture
def tree(compiled, tmp_path):
    """At another path, and with other file times."""
    return shutil.copytree(compiled[0], tmp_path / "tree", copy_function=shutil.copyfile)


def test_a_copy_loads_from_the_cache_whatever_happens_to_files_that_it_does_not_import(
    compiled, tree
):
    edit(tree / "sketches/exaloglog.py", "\nclass ", "\n\nclass ")
    assert run(tree) == (compiled[1], (True, True, True))


def test_a_helper_and_a_constant_of_other_files_take_effect(compiled, tree):
    mixed, golden, _ = compiled[1]
    old_data = {path: path.read_bytes() for path in tree.glob("__pycache__/*.nbc")}
    edit(tree / "sketches/_native.py", "return value ^ (value >> u64(31))", "return u64(7)")
    edit(tree / "sketches/_cells.py", f"0x{golden:X}", "9")
    assert mixed != 7
    assert run(tree) == ((7, 9, 2), (False, False, False))
    for path, data in old_data.items():  # As if it had died between writing the index and these.
        path.write_bytes(data)
    assert run(tree) == ((7, 9, 2), (False, False, False))


def test_a_read_only_install_caches_in_the_home_directory(tree, tmp_path):
    shutil.rmtree(tree / "__pycache__")
    (tree / "__pycache__").touch()  # Unlike permissions, this stops root too.
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    results, _ = run(tree, **home)
    assert run(tree, **home) == (results, (True, True, True))
    edit(tree / "steps.py", "n + 1", "n + 2")
    assert run(tree, **home)[0][2] == 3


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Gives the digest for a module `own.inner.main` with this text, as a new process would."""
    for name in ("own/__init__", "own/inner/__init__", "own/inner/near", "own/far", "beside"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.py").write_text("A = B = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.split(".")[0] in ("own", "beside")]:
            del sys.modules[name]

    def digest(text):
        forget()
        monkeypatch.setattr(_kernel_cache, "_sources", {})
        (tmp_path / "own/inner/main.py").write_text(f"{text}\ndef function(): ...\n")
        return _kernel_cache._digest_for(importlib.import_module("own.inner.main").function)

    yield digest
    forget()


@pytest.mark.parametrize(
    ("statement", "file"),
    [
        ("from own.far import A as C", "own/far"),
        ("from own.far import *", "own/far"),
        ("from own import A", "own/__init__"),
        ("from own import (  # (import these)\n    A,\n    far,\n)", "own/far"),
        ("from own \\\n    import A, \\\n    far", "own/far"),
        ("import os, own.far as far", "own/far"),
        ("import own.far", "own/__init__"),
        ("import os; from . import near", "own/inner/near"),
        ("from .near import A", "own/inner/near"),
        ("from ..far import A", "own/far"),
        ("def later():\n    import beside", "beside"),
    ],
)
def test_each_way_to_import_is_followed(project, tmp_path, statement, file):
    before = project(statement)
    assert project(statement) == before
    edit(tmp_path / f"{file}.py", "1", "2")
    assert project(statement) != before


def test_an_installed_package_does_not_depend_on_its_neighbours(project, tmp_path):
    (tmp_path / "beside-1.0.dist-info").mkdir()
    before = project(text := "import beside, own.far")
    edit(tmp_path / "beside.py", "1", "2")
    assert project(text) == before
    edit(tmp_path / "own/far.py", "1", "2")
    assert project(text) != before


def test_an_edit_counts_once_the_module_is_reloaded(project, tmp_path):
    before = project("from own import far")
    main = sys.modules["own.inner.main"]
    edit(tmp_path / "own/far.py", "1", "2")
    assert _kernel_cache._digest_for(main.function) == before
    importlib.reload(main.far)
    assert _kernel_cache._digest_for(main.function) != before


def test_a_kernel_whose_argument_was_renamed_is_compiled_again(tmp_path):
    (tmp_path / "program.py").write_text("import pairs\nprint([[pairs.first(pairs.Old(7)), 0]])")
    (tmp_path / "pairs.py").write_text(
        "from collections import namedtuple\nfrom sketches.extension import kernel\n"
        "Old = namedtuple('Old', 'n')\n@kernel\ndef first(pair):\n    return pair.n\n"
    )
    assert run(tmp_path)[0] == (7,)
    for name in "program.py", "pairs.py":
        edit(tmp_path / name, "Old", "New")
    assert run(tmp_path)[0] == (7,)
