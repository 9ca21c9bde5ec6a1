import gzip
import json
from collections import Counter

import pytest
import zstandard

from consumers.core.errors import InputError
from consumers.formats import limits, opening
from consumers.formats.files import read_lines
from consumers.service import loader
from tests.support.decoding import decode, read

MS = 1_767_225_600_000
ROWS = [(MS, "zoë", 1200), (MS + 1000, 'a, "b" {[', 7), (MS + 2000, "zoë", 0)]
RECORDS = [{"t": t, "user_name": user, "size": size} for t, user, size in ROWS]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
TABLE = f't,user_name,size\n{MS},zoë,1200\n{MS + 1000},"a, ""b"" {{[",7\n{MS + 2000},zoë,0\n'
SAVED = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be with no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}
PACKED = {
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "gzip members": lambda text: b"".join(gzip.compress(x.encode()) for x in (text[:9], text[9:])),
    "zstd frames": lambda text: b"".join(
        zstandard.compress(x.encode()) for x in (text[:9], text[9:])
    ),
}
CONFIG = '# Zürich\n[[streams]]\nname = "flows"\ntime = "größe"\n'


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "input"

    return write


def events(path, name, **keys):
    return read(path, "@ user_name size", format=name, time="t", **keys)


@pytest.mark.parametrize("way", [*SAVED, *PACKED])
@pytest.mark.parametrize(("name", "text"), [("json", LINES), ("csv", TABLE)], ids=["json", "csv"])
def test_ways_to_save_a_file(name, text, way, save):
    assert events(save((SAVED | PACKED)[way](text)), name) == (ROWS, [])


@pytest.mark.parametrize("way", SAVED)
def test_ways_to_save_the_config(way, save):
    assert loader.load(save(SAVED[way](CONFIG))).streams == ({"name": "flows", "time": "größe"},)


def test_a_legacy_code_page_in_the_config_matters_only_outside_comments(save):
    assert loader.load(save(CONFIG.replace("größe", "t").encode("cp1252"))).streams
    with pytest.raises(InputError, match="line 4: not UTF-8"):
        loader.load(save(CONFIG.encode("cp1252")))


@pytest.mark.parametrize(("name", "text"), [("json", LINES), ("csv", TABLE)], ids=["json", "csv"])
def test_a_legacy_code_page_is_not_guessed(name, text, save):
    path = save(text.encode("cp1252"))
    rows, rejects = events(path, name)
    assert rows == ROWS[1:2]
    assert ['"encoding"' in reason for _, reason in rejects] == [True, True]
    assert events(path, name, encoding="cp1252") == (ROWS, [])


@pytest.mark.parametrize(
    "text",
    [
        *(TABLE.replace(",", each).replace(f"a{each}", "a,") for each in ";\t|"),
        TABLE.replace("t,user_name,size", '" T ", User Name ,SIZE'),
        "Export of t, size\n\nsep=,\n" + TABLE,
        TABLE.replace("\n", ",,\n") + ",,,,\n",
        TABLE + TABLE.splitlines()[0],
    ],
)
def test_ways_to_lay_out_a_table(text, save):
    assert events(save(text), "csv") == (ROWS, [])


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        "\n".join(json.dumps(record, indent=1) for record in RECORDS),
        LINES.replace("\n", ""),
        "[\n" + LINES.replace("\n", ",\n", 2) + "]\n",
    ],
)
def test_ways_to_lay_out_json(text, save, monkeypatch):
    assert events(save(text), "json") == (ROWS, [])
    monkeypatch.setattr(opening, "_PIECE_BYTES", 100)
    monkeypatch.setattr(opening, "BLOCK_BYTES", 7)
    assert events(save(text), "json") == (ROWS, [])


@pytest.mark.parametrize(("text", "line"), [(LINES[:-9], 3), (json.dumps(RECORDS)[:-9], 3)])
def test_a_cut_off_last_record(text, line, save):
    cause = "not valid JSON: the record is cut off"
    assert events(save(text), "json") == (ROWS[:2], [(line, cause)])


@pytest.mark.parametrize("pack", [gzip.compress, zstandard.compress])
def test_a_cut_off_compressed_file_gives_what_it_has_and_then_an_error(pack, save):
    lines = [b"%d" % (n**3) for n in range(100_000)]
    found = []
    with pytest.raises(InputError, match="cut off"):
        for messages in read_lines(save(pack(b"\n".join(lines))[:-999]), lambda _: None):
            found += map(messages.value, range(len(messages)))
    assert len(found) > 80_000
    assert found == lines[: len(found)]


def test_progress_counts_bytes_on_disk(save):
    path, counts = save(gzip.compress(b"abc\n" * 1000)), []
    with opening.open_binary(path, counts.append) as file:
        assert (file.readline(), file.read()) == (b"abc\n", b"abc\n" * 999)
    assert sum(counts) == path.stat().st_size


@pytest.mark.parametrize("pack", [gzip.compress, zstandard.compress])
def test_a_decompression_bomb(pack, save):
    path = save(pack(b"\n" * (16 << 20)) * 640)
    with pytest.raises(InputError, match="expands to more than the limit"):
        list(read_lines(path, lambda _: None))


def test_a_file_with_no_end_of_line(save):
    with pytest.raises(InputError, match=":2: a line or record is longer than the limit"):
        list(read_lines(save(b"a\n" + b"x" * (limits.MAX_LINE_BYTES + 1)), lambda _: None))


@pytest.mark.parametrize(
    ("make", "limit", "cause"),
    [
        (lambda n: '"x":"' + "x" * (n - 14) + '"', limits.MAX_RECORD_BYTES, "larger than"),
        (lambda n: '"x":' + "[" * (n - 1) + "]" * (n - 1), limits.MAX_NESTING, "nested deeper"),
        (lambda n: '"key":"' + "x" * n + '"', limits.MAX_KEY_BYTES, "longer than"),
    ],
)
def test_records_at_and_past_each_limit(make, limit, cause):
    messages = ['{"t":1,' + make(size) + "}" for size in (limit, limit + 1, limit * 5)]
    rows, rejects = decode(messages, "key", format="json", time="t")
    assert len(rows) == 1
    assert [(index, cause in reason) for index, reason in rejects] == [(1, True), (2, True)]


def test_a_message_of_endless_bad_records_is_given_up():
    _, rejects = decode(["{x\n" * 1_000_000], "key", format="json", time="t")
    assert len(rejects) == limits.MAX_REJECTS_PER_MESSAGE + 1


def test_the_newer_nfdump_table_and_pmaccts(save):
    nfdump = (
        "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\n"
        "2026-01-01 00:00:00.000,1.500,6,10.0.0.1,80,10.0.0.2,443,3,900,1\n"
        "2026-01-01 00:00:00.000,0.000,1,10.0.0.1,0,10.0.0.2,3.1,1,60,1\n"
    )
    fields = "@ proto dst_port bytes duration_ms"
    expected = [(MS + 1500, "TCP", 443, 900, 1500), (MS, "ICMP", 769, 60, 0)], []
    assert read(save(nfdump), fields) == read(save(nfdump), fields, format="nfdump") == expected
    pmacct = (
        "SRC_IP,DST_PORT,PROTOCOL,TIMESTAMP_START,TIMESTAMP_END,PACKETS,BYTES\n"
        "10.0.0.1,443,tcp,2026-01-01 00:00:00.000000,2026-01-01 00:00:01.500000,3,900\n"
    )
    assert read(save(pmacct), fields, format="pmacct") == (expected[0][:1], [])


def test_every_backbone_file_holds_the_same_flows(data):
    fields = "src_addr dst_addr proto tcp_flags packets bytes"
    plain, _ = read(data / "flows/backbone.csv", fields)
    assert (len(plain), sum(row[-1] for row in plain)) == (3979, 49_001_404)
    sources = Counter()
    for row in plain:
        sources[row[0]] += row[-1]
    assert (len(sources), sources.most_common(1)) == (2025, [("34.58.245.46", 15_542_535)])
    for file, name, count in (
        ("backbone.pmacct.jsonl", "pmacct", 3979),
        ("backbone.nfdump.csv", "nfdump", 3979),
        ("backbone-500.nfdump.json", "nfdump", 500),
    ):
        for choice in (name, "auto"):
            rows, rejects = read(data / "flows" / file, fields, format=choice)
            assert (Counter(rows), rejects) == (Counter(plain[:count]), []), file
