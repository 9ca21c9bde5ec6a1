"""The manual's links lead somewhere, its examples work, and its reference follows the code."""

import json
import re
import shlex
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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.parametrize("name", ["docs/configuration.md", "docs/alerts.md"])
def test_example_configs(name):
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / name).read_text(), re.DOTALL)
    assert examples
    assert all(make_plan(example).alerts for example in examples)


def test_the_readme_shows_what_its_commands_print(tmp_path):
    sessions = re.findall(r"```console\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    steps = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", "".join(sessions), re.MULTILINE)
    assert steps
    for command, shown in steps:
        piped = ""
        for stage in command.split(" | "):  # One at a time, so that their lines do not mix.
            program, *arguments = shlex.split(stage)
            assert program == "sketchwatch"
            done = cli(*arguments, input=piped, cwd=tmp_path)
            assert done.returncode == 0, done.stderr
            piped = done.stdout
        output = done.stdout + done.stderr
        printed = map(str.split, output.splitlines())
        for line in shown.splitlines():  # `in` uses the iterator up, so the order counts.
            assert line == "..." or line.split() in printed, f"{line}\nis not in\n{output}"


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
    return text in (default, json.dumps(default))


def test_every_kind_format_and_key_is_named(all_sections):
    keys = {key for section in all_sections for key in section.__struct_encode_fields__}
    assert {"bootstrap", "min_pps", "keep_hours", "prefixes", "max_rules", "speed"} <= keys
    text = "".join(page.read_text() for page in PAGES)
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))
    assert {*keys, *registry.KINDS, *registry.FORMATS} - set(re.findall(r"[\w-]+", code)) == set()
