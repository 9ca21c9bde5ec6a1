"""What `make lint` does with a JavaScript file that it has not met before."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.tools import need, unavailable

ROOT = Path(__file__).parents[1]
STATIC = "consumers/web/static"
SETUP = ["Makefile", ".gitignore", "package.json", "biome.jsonc", "tsconfig.json"]
# format.js is exempt, and would not pass: its parameters have no types.
SOUND = """\
import { clock } from "./format.js";

/** @param {number} ms */
export function label(ms) {
  return ms === 0 ? "never" : clock(ms);
}
"""


def make(folder, *arguments):
    command = [need("make"), "--old-file=node_modules/.installed", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout + done.stderr


@pytest.fixture
def check(tmp_path):
    """Runs the checks on a copy of their setup that has one new file."""
    need("node")
    if not (ROOT / "node_modules/.installed").exists():
        unavailable("`make lint` HAS NOT INSTALLED ITS TOOLS, SO THIS IS UNTESTED")
    (tmp_path / "node_modules").symlink_to(ROOT / "node_modules")
    for name in [*SETUP, ".ci/check-types.mjs", f"{STATIC}/format.js"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)

    def run(source):
        (tmp_path / STATIC / "new.js").write_text(source)
        return make(tmp_path, "lint-js")

    return run


def test_a_sound_file_passes_though_it_imports_an_exempt_one(check):
    status, output = check(SOUND)
    assert status == 0, output


@pytest.mark.parametrize(
    ("sound", "faulty", "complaint"),
    [
        ("===", "==", "noDoubleEquals"),
        ("{ clock }", "{ clock, iso }", "noUnusedImports"),  # Only a warning, by default.
        ("clock(ms)", "clock(ms.length)", "TS2339"),
        ("/** @param {number} ms */\n", "", "TS7006"),  # Only in strict mode.
    ],
)
def test_a_lint_or_type_fault_is_refused(check, sound, faulty, complaint):
    status, output = check(SOUND.replace(sound, faulty))
    assert status != 0
    assert "new.js" in output and complaint in output


def test_the_test_command_runs_the_checks():
    _, commands = make(ROOT, "--dry-run", "test")
    assert "biome ci" in commands and "check-types.mjs" in commands


def test_exempt_files_are_named_one_by_one_and_exist():
    exempt = re.findall(r'"!(.*)"', (ROOT / "biome.jsonc").read_text())
    assert f"{STATIC}/uplot.min.js" in exempt
    assert [name for name in exempt if not (ROOT / name).is_file()] == []


def test_uplots_types_are_of_the_version_that_is_served():
    version = json.loads((ROOT / "package.json").read_text())["devDependencies"]["uplot"]
    assert f"(v{version})" in (ROOT / STATIC / "uplot.min.js").read_text().splitlines()[0]
