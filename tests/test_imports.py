"""What import-linter's contracts cannot say."""

import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest


@pytest.fixture(scope="module")
def imports():
    """Late and type-only imports count too."""
    graph = grimp.build_graph("consumers", "sketches", cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def test_no_file_is_in_a_cycle(imports):
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports) > 200


def test_only_the_library_imports_its_private_modules(imports):
    used = {
        name for module in imports if module.startswith("consumers") for name in imports[module]
    }
    assert "sketches.extension" in used
    assert [name for name in used if name.startswith("sketches") and "._" in name] == []


def test_no_two_classes_of_the_service_share_a_name():
    files = (Path(__file__).parents[1] / "consumers").rglob("*.py")
    names = Counter(n for f in files for n in re.findall(r"^class (\w+)", f.read_text(), re.M))
    assert len(names) > 300
    assert [name for name, count in names.items() if count > 1] == []
