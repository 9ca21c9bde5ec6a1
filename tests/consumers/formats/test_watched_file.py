import gzip
import os
import subprocess
import sys
from pathlib import Path

import pytest

from consumers.core.errors import InputError
from consumers.formats import files, opening, watched_file
from consumers.formats.scan.cutting import cut_lines
from tests.support.traffic import flows

LINES = [b"%d," % n * (n % 40 + 1) for n in range(4000)]
TEXT = b"\n".join(LINES)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(opening, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(opening, "LARGE_BLOCK_BYTES", 50_001)
    monkeypatch.setattr(opening, "_OVERLAP_BYTES", 60)  # Some lines are longer.
    monkeypatch.setattr(watched_file, "_TIME_STEP_NS", 0)
    (tmp_path / "lines").write_bytes(TEXT)
    os.utime(tmp_path / "lines", (0, 0))
    return tmp_path / "lines"


@pytest.fixture(params=[opening.read_blocks, opening.read_large_blocks])
def read(request):
    return request.param


def lines_of(path, read, progress=lambda _: None):
    for messages in files.cut(path, read(path, progress), cut_lines):
        yield from map(messages.value, range(len(messages)))


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def overwrite_and_grow(path):
    overwrite(path, 0, TEXT[8:16] + TEXT[:8])  # Two words change places.
    overwrite(path, len(TEXT), b"\nmore")


CHANGES = {
    "emptied": (lambda path: os.truncate(path, 0), "shrank"),
    "cut in the unread part": (lambda path: os.truncate(path, len(TEXT) - 1), "shrank"),
    "replaced by as much": (lambda path: path.write_bytes(TEXT[::-1]), "was rewritten"),
    "replaced by more": (lambda path: path.write_bytes(b"0" + TEXT), "was rewritten"),
    "one byte that was read": (lambda path: overwrite(path, 20_000, b"x"), "was rewritten"),
    "one byte still unread": (lambda path: overwrite(path, len(TEXT) - 1, b"x"), "was rewritten"),
    "overwritten and grown": (overwrite_and_grow, "was rewritten"),
}


def test_blocks_give_every_line_and_count_every_byte(path, read):
    counts = []
    assert list(lines_of(path, read, counts.append)) == LINES
    assert sum(counts) == len(TEXT)


def test_a_large_block_stays_as_it_is_and_is_joined_without_a_copy(path):
    blocks = list(opening.read_large_blocks(path, lambda _: None))
    assert b"".join(blocks) == TEXT
    both = opening.joined(bytes(blocks[1][-9:]), blocks[2])
    assert both.tobytes() == TEXT[50_992:101_002]
    blocks[2][0] = 0
    assert both[9] == 0


def test_a_large_compressed_file_is_decompressed(path):
    path.write_bytes(gzip.compress(TEXT))
    assert list(lines_of(path, opening.read_large_blocks)) == LINES


def test_a_file_that_grows_is_read_to_its_new_end(path, read):
    lines = lines_of(path, read)
    found = [next(lines) for _ in range(1000)]
    overwrite(path, len(TEXT), b"\nmore")
    assert [*found, *lines] == [*LINES, b"more"]


def test_a_file_that_loses_its_name_to_another_is_read_as_it_was(path, read):
    lines = lines_of(path, read)
    found = [next(lines) for _ in range(1000)]
    path.with_name("other").write_bytes(b"other")
    path.with_name("other").replace(path)
    assert [*found, *lines] == LINES


@pytest.mark.parametrize("name", CHANGES)
def test_any_other_change_is_an_error(path, read, name):
    (change, problem), lines = CHANGES[name], lines_of(path, read)
    assert [next(lines) for _ in range(1000)] == LINES[:1000]
    change(path)
    with pytest.raises(InputError, match=f"lines: the file {problem} while it was being read"):
        list(lines)


def test_a_change_too_soon_to_show_in_the_files_times_is_an_error(path, read, monkeypatch):
    monkeypatch.setattr(watched_file, "_TIME_STEP_NS", 10**12)
    status, lines = path.stat(), lines_of(path, read)
    next(lines)
    overwrite(path, 0, b"x")
    with monkeypatch.context() as patch, pytest.raises(InputError, match="was rewritten"):
        patch.setattr(os, "fstat", lambda _: status)
        list(lines)


def test_a_reader_that_stops_short_of_the_end_learns_of_a_change(path):
    opened = opening.open_binary(path, lambda _: None)
    with pytest.raises(InputError, match="was rewritten"), opened as file:
        file.read(10)
        path.write_bytes(b"0" + TEXT)


def test_standard_input_may_start_in_the_middle_of_a_file_that_grows(path, monkeypatch):
    with path.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        file.buffer.seek(5)
        blocks = opening.read_blocks(Path("-"), lambda _: None)
        first = next(blocks)
        overwrite(path, len(TEXT), b"more")
        assert first + b"".join(blocks) == TEXT[5:] + b"more"


def test_replay_names_the_change_and_exits_1(tmp_path):
    (tmp_path / "flows").write_bytes(b"\n".join(flows(500, 5).to_json()))
    code = """
import os
from consumers.cli import main
from consumers.formats import opening

opening.BLOCK_BYTES, read_into = 10_000, opening.WatchedFile.read_into
opening.WatchedFile.read_into = lambda *given: os.truncate("flows", 0) or read_into(*given)
main()
"""
    command = [sys.executable, "-c", code, "replay", "flows"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert "flows: the file shrank while it was being read" in done.stderr
