import gzip
import mmap
import os
import subprocess
import sys

import pytest

from consumers.core.errors import InputError
from consumers.formats import files, mapping, opening
from consumers.formats.scan.cutting import cut_lines

pytestmark = pytest.mark.skipif(not mapping.IS_AVAILABLE, reason="only Linux maps files")
LINES = [b"%d," % n * (n % 40 + 1) for n in range(4000)]


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(mapping, "MAPPED_BYTES", 50_001)
    monkeypatch.setattr(mapping, "_OVERLAP", 60)  # Some lines are longer.
    (tmp_path / "lines").write_bytes(b"\n".join(LINES))
    return tmp_path / "lines"


def lines_of(path, progress=lambda _: None):
    for messages in files.cut(path, opening.map_blocks(path, progress), cut_lines):
        yield from map(messages.value, range(len(messages)))


def test_mapped_blocks_give_every_line_and_count_every_byte(path):
    counts = []
    assert list(lines_of(path, counts.append)) == LINES
    assert sum(counts) == path.stat().st_size
    assert {type(block) for block in opening.map_blocks(path, counts.append)} == {bytes, memoryview}


def test_a_compressed_file_is_not_mapped(path):
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert list(lines_of(path)) == LINES


def test_a_file_system_that_cannot_map(path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(19, "No such device")

    monkeypatch.setattr(mapping, "_Mapping", refuse)
    assert list(lines_of(path)) == LINES


def test_a_file_that_grows_is_read_to_its_new_end(path):
    lines = lines_of(path)
    found = [next(lines) for _ in range(1000)]
    with path.open("ab") as file:
        file.write(b"\nmore")
    assert [*found, *lines] == [*LINES, b"more"]


@pytest.mark.parametrize("size", [0, 30_000])
def test_a_file_that_is_truncated_under_a_block_gives_an_error_and_no_bus_error(path, size):
    original, blocks = path.read_bytes(), opening.map_blocks(path, lambda _: None)
    head, block = next(blocks), next(blocks)
    os.truncate(path, size)
    assert (head + bytes(block))[1000:] == original[1000:size].ljust(len(block), b"\0")
    with pytest.raises(InputError, match="lines: the file shrank"):
        next(blocks)


def test_a_bus_error_elsewhere_still_ends_the_process(path):
    code = f"""
import mmap, os
from consumers.formats import mapping
file = open({str(path)!r}, "rb")
assert len(list(mapping.blocks_from(file, 1)))
other = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
os.truncate(file.name, 0)
other[{mmap.PAGESIZE}]
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=60, check=False).returncode == -7
