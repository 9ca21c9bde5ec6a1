"""The examples and sizes in the manual are true."""

import doctest
import re
from pathlib import Path

import pytest

from tests.support.monitors import KINDS, monitor
from tests.support.pipeline import make_plan

DOCS = Path(__file__).parents[4] / "docs"


@pytest.mark.parametrize("name", ["beyond-flows/library.md", "beyond-flows/duplicates.md"])
def test_the_library_examples_run(name):
    page = (DOCS / name).read_text().replace("```", "")
    examples = doctest.DocTestParser().get_doctest(page, {}, name, name, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed


def test_the_example_configs_are_valid_and_every_key_is_described():
    page = (DOCS / "reference/monitors.md").read_text()
    tables = "".join(re.findall(r"```toml\n(.*?)```", page, re.DOTALL))
    assert make_plan(tables).monitors
    for example in map(monitor, KINDS.values()):
        assert f"### `{example.config.kind}`" in page
        assert [key for key in example.config.__struct_fields__ if f"`{key}`" not in page] == []
