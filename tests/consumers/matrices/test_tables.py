"""A table gives the same matrix however it was saved, or an error that names the line."""

import numpy as np
import pytest

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import InputError
from consumers.matrices.chunk import decode
from consumers.matrices.format import MatrixChunks

ROWS = "1.5,20,-3\n4,5000.25,6\n7,8,0.125\n"
NAMED = "größe,load,cost\n" + ROWS
WANTED = [[1.5, 20, -3], [4, 5000.25, 6], [7, 8, 0.125]]
COMMAS = NAMED.replace(",", ";").replace(".", ",")


def read(folder, content, **keys):
    path = folder / "a.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    found = MatrixChunks(StreamConfig(name="m", **keys)).read_file(path, lambda _: None)
    return np.vstack([decode(messages.value(0)).values for messages in found]).tolist()


def indexed(names, labels):
    return names + "\n" + "".join(map("{},{}\n".format, labels, ROWS.split()))


SAVED = {
    **{name: NAMED.encode(name) for name in ("utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{f"separator {mark!r}": NAMED.replace(",", mark) for mark in (*";\t| ", ", ", ",\t", "\t\t")},
    **{f"line end {end!r}": NAMED.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", ",\n")},
    "blank rows": "\n,,\n" + NAMED.replace("\n", "\n,,\n \n") + "\x1a",
    "title": "Costs, as of 2026\n\n" + NAMED,
    "title with a number": "Year,2026\n" + NAMED,
    "title and no names": "Costs\nby site\n" + ROWS,
    "comments": "# a, b\n#####\n#1,2,3\n" + ROWS.replace("\n", " # checked\n", 1) + "% end",
    "joined": NAMED.replace("\n4", "\ngröße,load,cost\n4"),
    "quoted": '"' + NAMED.replace(",", '","').replace("\n", '"\n"')[:-1],
    "pandas index": indexed(",a,b,c", [7, 3, 5]),
    "pandas index with tabs": indexed(",a,b,c", "012").replace(",", "\t"),
    "pandas defaults": indexed(",0,1,2", "012"),
    "pandas index read back": indexed("Unnamed: 0,a,b,c", "012"),
    "labels": indexed('"",2024,2025,2026', ['"x, y"', "z", "2026-01-01"]),
}


@pytest.mark.parametrize("name", SAVED)
def test_however_it_was_saved(name, tmp_path):
    assert read(tmp_path, SAVED[name]) == WANTED


@pytest.mark.parametrize("text", [COMMAS, COMMAS.replace("5000", "5.000")])
def test_decimal_commas(text, tmp_path):
    assert read(tmp_path, text, decimal=",") == WANTED
    with pytest.raises(InputError, match=r"line 2: .*decimal = "):
        read(tmp_path, text)


def test_one_column(tmp_path):
    assert read(tmp_path, "unit cost\n1\n2.5\n") == [[1], [2.5]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (NAMED.replace("1.5", "#DIV/0!"), 'line 2: column 1 is "#DIV/0!"'),
        (ROWS.replace("1.5", "#N/A"), 'line 1: column 1 is "#N/A"'),
        (ROWS.replace("-3", "#WERT!").replace(",", " "), 'line 1: column 3 is "#WERT!"'),
        (ROWS.replace("7", "#####"), "line 3: column 1"),
        (ROWS + "#REF!,#REF!,#REF!", "line 4: column 1"),
        ("a\n1\n#NAME?\n", "line 3: column 1"),
        (ROWS.replace("1.5", ""), "line 1: column 1 is empty"),
        (NAMED.replace("1.5,20,-3", "NA,NA,NA"), 'line 2: column 1 is "NA"'),
        (NAMED.replace("20", "nan"), "line 2: expected finite numbers"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2: expected 3 numbers"),
        ("1,2\n" + ROWS, "line 1: expected 3 numbers"),
        ("a;b\n1.250;3\n", "line 2: .*decimals or thousands"),
    ],
)
def test_no_row_vanishes_and_no_cell_is_guessed(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
