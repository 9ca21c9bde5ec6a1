"""Quotes, dates, numbers and letters as real tables spell them."""

import csv
import io
import json
import random
import unicodedata

import numpy as np
import pytest

from consumers.core.input import Messages
from consumers.events.where import Where
from tests.support.decoding import decode, read, source

MS = 1_767_225_600_000
JSON, CSV = {"format": "json", "time": "t"}, {"format": "csv", "time": "t"}
STRAY = ['"big" tent', '"tent"', '"open', "pole", "peg", 'rope 6"', '"a "b" c"', '"last']


def table(cells, delimiter):
    return "".join(f"{t}{delimiter}{v}\n" for t, v in [("t", "v"), *((MS, c) for c in cells)])


def batch_of(cells):
    opened = source(columns=["t", "v"], **CSV)
    messages = Messages.of([f"{MS},{cell}".encode() for cell in cells], np.arange(len(cells)))
    return opened, opened.decoder(["v"])(messages)[0]


def test_stray_quotes_in_tsv_are_text(tmp_path):
    (tmp_path / "events").write_text(table(STRAY, "\t"))
    expected = [cell.replace('"tent"', "tent") for cell in STRAY], []
    assert read(tmp_path / "events", "v", **CSV) == expected
    assert decode([table(STRAY, "\t")], "v", **CSV) == expected
    assert decode([table(STRAY[2:6], "\t")], "v", **CSV) == (STRAY[2:6], [])
    assert decode([f't\tv\tw\n{MS}\t"a\tb"'], "v w", **CSV) == ([('"a', 'b"')], [])


@pytest.mark.parametrize("delimiter", ",;|")
def test_a_quote_left_open_in_csv_loses_only_its_row(delimiter, tmp_path):
    (tmp_path / "events").write_text(table(STRAY, delimiter))
    rows, rejects = read(tmp_path / "events", "v", **CSV)
    assert rows == ['"big" tent', "tent", "pole", "peg", 'rope 6"', '"a "b" c"']
    assert rejects == [(line, "not valid CSV: a quote is never closed") for line in (4, 9)]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("names", ["t v", "v t", "t v w"])
def test_cells_that_are_properly_quoted_stay_whole(delimiter, names, tmp_path):
    rng, text = random.Random(1), io.StringIO()
    parts = ["word", '"', "\n", ", ", "; ", "\n\n"]
    cells = [f"a{''.join(rng.choices(parts, k=5))}z" for _ in range(300)]
    writer = csv.DictWriter(text, names.split(), delimiter=delimiter)
    writer.writeheader()
    writer.writerows({"t": MS, "v": cell} for cell in cells)
    (tmp_path / "events").write_text(text.getvalue())
    assert read(tmp_path / "events", "v", **CSV) == (cells, [])


@pytest.mark.parametrize(
    ("digits", "later_ms"),
    [
        (20260101, 0),
        (202601010102, 3_720_000),
        (20260101010203, 3_723_000),
        (20260101010203456, 3_723_456),
    ],
)
def test_compact_dates_are_local_dates(digits, later_ms):
    expected, zone = [MS + later_ms - 3_600_000], {"timezone": "Europe/Prague"}
    for message in (f"t\n{digits}", f"t\n{digits}\n\n"):  # The scanner, then the library.
        assert decode([message], "@", **CSV, **zone) == (expected, [])
    for value in (digits, str(digits)):
        assert decode([json.dumps({"t": value})], "@", **JSON, **zone) == (expected, [])


@pytest.mark.parametrize("digits", [20260230, 20260101250000])
def test_an_impossible_compact_date_names_time_format(digits):
    rows, ((_, reason),) = decode([f"t\n{digits}"], "@", **CSV)
    assert not rows and "time_format" in reason


def test_digits_with_the_day_first_are_remarked_on():
    opened = source(**CSV)
    opened.decoder([])(Messages.of([b"t\n31012026"], np.arange(1)))
    assert "time_format" in opened.warnings()[0]


def test_fractions_keep_their_digits_as_keys_and_their_value_as_weights():
    cells = ["3.1", "3.10", "-0.50", "3.0", "3.100000000000000000001", "12345678901234.50"]
    _, batch = batch_of(cells)
    keys = [batch.columns["v"].value(row) for row in range(len(cells))]
    assert keys == [3.1, "3.10", "-0.50", 3, *cells[4:]]
    assert batch.numbers("v").tolist() == list(map(float, cells))
    assert np.isnan(batch_of(["-", ".", "1.2.3", "1-"])[1].numbers("v")).all()


@pytest.mark.parametrize(
    ("wanted", "passing"),
    [
        (3.1, "3.1 3.10 3.100"),
        ("3.1", "3.1"),
        ("3.10", "3.10"),
        (3, "3.00"),
        ({"not": 3.1}, "3.00 3.20"),
        ({"min": "3.10", "max": 3.2}, "3.1 3.10 3.100 3.20"),
    ],
)
def test_a_number_in_where_matches_by_value_and_text_by_spelling(wanted, passing):
    cells = ["3.00", "3.1", "3.10", "3.100", "3.20"]
    opened, batch = batch_of(cells)
    kept = Where({"v": wanted}, opened).apply(batch)
    assert [cells[index] for index in kept.message] == passing.split()


def test_unicode_forms_are_one_key():
    words = ["Besançon", "plain", "서울", "Việt", "東京", "Αθήνα"]
    cells = [unicodedata.normalize(form, word) for form in ("NFD", "NFC") for word in words]
    assert decode([f"t,v\n{MS},{cell}" for cell in cells], "v", **CSV) == (words * 2, [])
    for escaped in (True, False):
        records = [{"t": MS, "v": cell} for cell in ["東\0", *cells]]
        messages = [json.dumps(record, ensure_ascii=escaped) for record in records]
        assert decode(messages, "v", **JSON) == (["東\0", *words, *words], [])
    opened, batch = batch_of(cells)
    for spelling in (cells[0], words[0]):
        assert Where({"v": spelling}, opened).apply(batch).message.tolist() == [0, len(words)]
    assert decode([f"t,{cells[0]}\n{MS},1"], words[0], **CSV) == ([1], [])


def test_nan_in_json_is_a_missing_value():
    assert decode([json.dumps({"t": MS, "v": float("nan")})], "v", **JSON) == ([None], [])


def test_a_port_with_a_point_is_icmp_only_in_nfdump():
    plain = f"time,src_addr,dst_port,bytes\n{MS},192.0.2.1,53.0,9"
    nfdump = "te,sa,da,dp,ibyt\n2026-01-01 00:00:00,192.0.2.1,192.0.2.2,{},9"
    messages = [plain, nfdump.format("8.0"), nfdump.format("443.0")]
    assert decode(messages, "dst_port") == ([53, 2048, 443], [])


def test_thousands_are_read_once_the_decimal_mark_is_named():
    cells = ['"1,250.5"', "-1 200 000", "12\u202f000", '"1,25"', "7"]
    rows = decode([f"t,v\n{MS},{cell}" for cell in cells], "v", decimal=".", **CSV)
    assert rows == ([1250.5, -1_200_000, 12_000, "1,25", 7], [])
    flow = f'time,src_addr,bytes\n{MS},192.0.2.1,"15,000"'
    assert decode([flow], "bytes", decimal=".") == ([15_000], [])
    assert "decimal =" in decode([flow], "bytes")[1][0][1]


@pytest.mark.parametrize(
    "date", ["1 Jan 2026", "01-JAN-2026 00:00:00", "January 1, 2026 00:00", "Jan 1 2026, 01:00+01"]
)
def test_a_month_by_name(date):
    assert decode([json.dumps({"t": date})], "@", **JSON) == ([MS], [])


def test_a_protocol_as_typed():
    names = "TCP.", "\uff34\uff23\uff30"  # The second is in full width.
    messages = [f"time,src_addr,proto,bytes\n{MS},192.0.2.1,{name},9" for name in names]
    assert decode(messages, "proto") == (["TCP", "TCP"], [])
