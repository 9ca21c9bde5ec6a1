"""The manual's links lead somewhere, and its example configs are valid."""

import re
from pathlib import Path

import pytest

from consumers.core.config.alert import AlertConfig
from consumers.core.config.kafka import KafkaConfig
from consumers.core.config.stream import StreamConfig
from tests.support.pipeline import make_plan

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


@pytest.mark.parametrize("name", ["README.md", "docs/configuration.md", "docs/alerts.md"])
def test_example_configs(name):
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / name).read_text(), re.DOTALL)
    assert examples
    assert all(make_plan(example).alerts for example in examples)


@pytest.mark.parametrize("section", [AlertConfig, KafkaConfig, StreamConfig])
def test_every_key_is_described(section):
    manual = "".join(page.read_text() for page in PAGES)
    assert [
        key for key in section.__struct_fields__ if not re.search(f"[`.]{key}\\b", manual)
    ] == []
