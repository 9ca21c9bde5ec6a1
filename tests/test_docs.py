"""The manual's links lead somewhere, its examples work, and its reference follows the code."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
from collections import defaultdict
from pathlib import Path
from pkgutil import resolve_name

import msgspec
import pytest

from consumers.core.config.section import Section
from consumers.service import registry
from tests.support import manual
from tests.support.pipeline import make_plan
from tests.support.tools import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES_WITH_SESSIONS = [page for page in PAGES if "```console" in page.read_text()]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("name", ["docs/reference/configuration.md", "docs/reference/alerts.md"])
def test_example_configs(name):
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / name).read_text(), re.DOTALL)
    assert examples
    assert all(make_plan(example).alerts for example in examples)


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\((docs/[^)#]+)", PAGES[0].read_text())
    assert set(PAGES[1:]) - {ROOT / link for link in linked} == set()


@pytest.mark.parametrize("name", ["explorer.md", "formats.md", "links-and-customers.md"])
def test_example_configs_without_rules(name):
    (page,) = (page for page in PAGES if page.name == name)
    examples = re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL)
    assert examples
    assert all(make_plan(example).monitors for example in examples)


def example_files(page):
    """The blocks that start with a file's name in a comment, by that name."""
    blocks = re.findall(r"```\w+\n# (\S+\.(?:toml|py))\n(.*?)```", page.read_text(), re.DOTALL)
    return dict(blocks)


def example_steps(page):
    """Each command of the page's console blocks, with the output that is shown for it."""
    sessions = re.findall(r"```console\n(.*?)```", page.read_text(), re.DOTALL)
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(sessions), re.MULTILINE)


def output_of(command, folder):
    piped = ""
    for stage in command.split(" | "):  # One at a time, so that their lines do not mix.
        program, *arguments = shlex.split(stage)
        if program == "python":
            script = [sys.executable, *arguments]
            done = subprocess.run(script, capture_output=True, text=True, check=False, cwd=folder)
        else:
            assert program == "sketchwatch"
            done = cli(*arguments, input=piped, cwd=folder)
        assert done.returncode == 0, done.stderr
        piped = done.stdout
    return done.stdout + done.stderr


def is_excerpt(shown, output):
    """Alone, `...` stands for any lines. In a line, it stands for any text. Spacing is ignored."""

    def lines(text):
        return [" ".join(line.split()) + "\n" for line in text.splitlines() if line.strip()]

    pattern = "".join(
        r"(?:.*\n)*?" if line == "...\n" else ".*".join(map(re.escape, line.split("...")))
        for line in lines(shown)
    )
    return bool(re.search(f"^{pattern}", "".join(lines(output)), re.MULTILINE))


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("a  1\nb 2", True),
        ("a 1\n...\nc 3", True),
        ("b ...", True),
        ("a 1\nc 3", False),
        ("b 2\n...\na 1", False),
        ("a 2", False),
        ("a", False),
    ],
)
def test_an_excerpt_leaves_out_only_what_it_marks(shown, expected):
    assert is_excerpt(shown, "a 1\n\nb 2\nc 3\n") == expected


@pytest.mark.parametrize("page", PAGES_WITH_SESSIONS, ids=lambda page: page.name)
def test_a_page_shows_what_its_commands_print(page, tmp_path):
    for name, text in example_files(page).items():
        (tmp_path / name).write_text(text)
    steps = example_steps(page)
    assert steps
    for command, shown in steps:
        output = output_of(command, tmp_path)
        assert is_excerpt(shown, output), f"{command} does not print\n{shown}\nbut\n{output}"


def test_every_kind_has_an_example_with_its_output():
    kinds = set()
    for page in PAGES_WITH_SESSIONS:
        files = example_files(page)
        for command, shown in example_steps(page):
            config = re.match(r"sketchwatch (?:replay|query|usage) -c (\S+)", command)
            if config and shown.strip(".\n"):
                monitors = tomllib.loads(files[config[1]]).get("monitors", [])
                kinds |= {monitor["kind"] for monitor in monitors}
    assert kinds == set(registry.KINDS)


def test_the_message_tables_are_current():
    assert manual.PAGE.read_text() == manual.current(), "run: python -m tests.support.manual"


def sections(parent=Section):
    for section in parent.__subclasses__():
        if section.__module__.startswith("consumers."):
            yield section
            yield from sections(section)


@pytest.fixture
def all_sections():
    for place in (
        "consumers.service.loader",
        *registry.KINDS.values(),
        *registry.FORMATS.values(),
        "consumers.flows.graph.monitor",
    ):
        resolve_name(place)  # Defines its sections.
    return list(sections())


def test_the_defaults_in_tables_are_those_of_the_config(all_sections):
    defaults = defaultdict(list)
    for field in (field for section in all_sections for field in msgspec.structs.fields(section)):
        if field.default not in (None, msgspec.NODEFAULT, ()):  # The others stand for a rule.
            defaults[field.encode_name].append(field.default)
    text = "".join(page.read_text() for page in PAGES)
    rows = "".join(re.findall(r"^\| ?Key ?\| ?Default.*\n((?:\|.*\n)+)", text, re.MULTILINE))
    checked = 0
    for names, values in re.findall(r"^\|(.*?)\|(.*?)\|", rows, re.MULTILINE):
        shown = re.findall(r"`[^`]+`|[^, ][^,]*", values.strip())
        for name, value in zip(re.findall(r"`(\w+)`", names), shown, strict=False):
            if name in defaults and re.fullmatch(r"`.*`|[\d.]+", value):
                value, checked = value.strip('`"'), checked + 1
                assert any(is_spelled(own, value) for own in defaults[name]), (name, value)
    assert checked >= 30


def is_spelled(default, text):
    if hasattr(default, "parse"):
        return default.parse(text) == default
    if isinstance(default, float):
        return float(text) == default
    return text in (default, json.dumps(default))


def test_every_kind_format_and_key_is_named(all_sections):
    keys = {key for section in all_sections for key in section.__struct_encode_fields__}
    assert {"bootstrap", "min_pps", "keep_hours", "prefixes", "max_rules", "speed"} <= keys
    text = "".join(page.read_text() for page in PAGES)
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))
    assert {*keys, *registry.KINDS, *registry.FORMATS} - set(re.findall(r"[\w-]+", code)) == set()
