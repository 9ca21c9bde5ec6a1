"""The examples of the library's manual run, a sketch of one's own among them."""

import doctest
from pathlib import Path

import sketches.extension


def test_the_examples():
    page = Path(__file__).parents[2] / "docs/beyond-flows/library.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert attempted and not failed


def test_the_extension_module_lists_all_that_it_has():
    names = {name for name in vars(sketches.extension) if name[0].isalpha()}
    assert names == set(sketches.extension.__all__)
