import json

import pytest

from consumers.core.errors import InputError
from tests.support.decoding import decode, read, source

MS = 1_767_225_600_000
JSON, CSV = {"format": "json", "time": "t"}, {"format": "csv", "time": "t"}


@pytest.mark.parametrize(
    "moment",
    [
        *(MS // 1000, MS, MS * 1000, MS * 10**6, str(MS), 1767225600.0004, "1.7672256e9"),
        *("2026-01-01T00:00:00Z", "2026-01-01 05:45:00+05:45", "2025-12-31T16:00:00.000-0800"),
        *("2026-01-01T01:00:00+01", "2026-01-01", "2026/01/01 00:00", "2026-01-01 00:00:00 UTC"),
        *("01/Jan/2026:01:00:00 +0100", "Thu, 01 Jan 2026 00:00:00 GMT", "20260101T000000Z"),
    ],
)
def test_times(moment):
    assert decode([json.dumps({"t": moment})], "@", **JSON) == ([MS], [])


@pytest.mark.parametrize("moment", ["01/02/2026 10:00", "2026-02-30T00:00:00Z", -5, True])
def test_an_ambiguous_or_impossible_time_is_refused(moment):
    rows, ((_, reason),) = decode([json.dumps({"t": moment})], "@", **JSON)
    assert not rows
    assert str(moment) in reason


def test_values_and_paths():
    inner = [{"b": 1}, {"b": -2.5}, {"b": 3.0}, {"b": "é\n"}, {"b": True}, {"b": "::FFFF:1.2.3.4"}]
    inner += [{"b": "200"}, {"b": ""}, {"b": None}, {}, 7, {"c": {"b": 1}}]
    messages = [json.dumps({"t": MS, "b": 9, "a": value}) for value in inner]
    rows, rejects = decode([*messages, json.dumps({"t": MS, "a.b": 4})], "a.b", **JSON)
    assert (rows, rejects) == ([1, -2.5, 3, "é\n", True, "1.2.3.4", "200", *[None] * 5, 4], [])


def test_day_numbers_are_remarked_on(tmp_path):
    (tmp_path / "events").write_text('{"t": 46035.4, "User": "a", "size": 1}')
    opened = source(**JSON)
    decoder = opened.decoder(["user", "size"])
    for messages in opened.read_file(tmp_path / "events", lambda _: None):
        decoder(messages)
    (undated,) = opened.warnings()
    assert "spreadsheet's day numbers" in undated


def test_other_dates_need_a_time_format():
    keys = {"time_format": "%d/%m/%Y %H:%M", "timezone": "Europe/Prague", **CSV}
    rows, ((_, reason),) = decode(
        ["t\n01/01/2026 01:00", "t\n02/01/2026 01:00", "t\n5"], "@", **keys
    )
    assert rows == [MS, MS + 86_400_000]
    assert "time_format" in reason


def test_a_dot_between_semicolons_is_not_guessed():
    messages = [f"t;v\n{MS};{text}" for text in ("1.200", "1.200,5", "192.168.100.200", "1.25")]
    rows, ((index, reason),) = decode(messages, "v", **CSV)
    assert (rows, index) == (["1.200,5", "192.168.100.200", 1.25], 0)
    assert "decimal =" in reason
    assert decode(messages[:3], "v", decimal=",", **CSV)[0] == [1200, 1200.5, "192.168.100.200"]
    assert decode(messages[:1], "v", decimal=".", **CSV)[0] == ["1.200"]


def test_csv_values_and_config_values_agree():
    cells = ["7", "007", "-1.5", "2.0", "2001:DB8::1", "a b", "true"]
    rows, _ = decode([f"{MS},{cell}" for cell in cells], "v", columns=["t", "v"], **CSV)
    assert rows == [7, "007", -1.5, 2, "2001:db8::1", "a b", "true"]
    opened = source(**CSV)
    assert [opened.show("v", opened.parse("v", cell)) for cell in cells] == rows


def test_csv_messages_with_their_own_header_or_other_delimiters():
    messages = [f"t,v\n{MS},1", f"v;t\r\n2;{MS}\r\n3;{MS}\r\n", f"t,w\n{MS},4"]
    rows, ((index, reason),) = decode(messages, "v", **CSV)
    assert (rows, index) == ([1, 2, 3], 2)
    assert 'no column "v"' in reason
    assert decode([f"{MS};1", f"{MS}\t2"], "v", columns=["t", "v"], **CSV) == ([1, 2], [])


def test_bad_rows_are_named_by_line(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text(f'Report\nt,v\n{MS},"a\nb"\n{MS},1,2\n{MS},5"\n{MS}\n{MS},"open')
    rows, rejects = read(path, "v", **CSV)
    assert rows == ["a\nb", '5"']
    assert rejects == [
        (5, "the header has 2 columns, but the row has 3"),
        (7, "the header has 2 columns, but the row has 1"),
        (8, "not valid CSV: a quote is never closed"),
    ]


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("t,users\n1,a\n", CSV, ':1: the header has no column "user". Did you mean "users"'),
        ("t,user,user\n1,a,b\n", CSV, 'more than one column "user"'),
        ("1,a\n2,b\n", CSV, '"columns"'),
        ('{"t": 1, "user": "a"}\n', CSV, 'format = "json"'),
        ("t,user\n1,a\n", JSON, 'format = "csv"'),
        ("PK\x03\x04", CSV, "spreadsheet"),
    ],
)
def test_files_that_cannot_be_read_say_why(text, keys, cause, tmp_path):
    (tmp_path / "events").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "events", "user", **keys)


def test_a_file_with_no_header_or_no_times(tmp_path):
    (tmp_path / "events").write_text("a;1\nb;2\n")
    keys = {"format": "csv", "columns": ["user", "n"], "default_time": "2026-01-01T00:00:00Z"}
    assert read(tmp_path / "events", "@ user", **keys) == ([(MS, "a"), (MS, "b")], [])
