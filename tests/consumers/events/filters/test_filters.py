from collections import Counter

import pytest

from consumers.core.errors import ConfigError
from consumers.events.filters import Filter, FilterError, parse
from consumers.events.filters.parser import MAX_DEPTH, MAX_TERMS
from consumers.events.filters.tokens import MAX_LENGTH
from consumers.events.filters.tree import And, Compare, Has, In, Not, Or, Range, Word
from tests.fuzz.filters import one_round, source_of
from tests.support.monitors import ask, decoded, listed, monitor


def test_compiled_filters_agree_with_plain_python_and_damaged_ones_are_refused_in_place():
    counts = sum(map(one_round, range(60)), Counter())
    assert 0.2 < counts["passed"] / counts["records"] < 0.8
    assert counts["refused"] > 1000 and counts["accepted"] > 50


def test_the_tree_has_not_above_and_above_or():
    a, b, c = (Word(name) for name in "abc")
    assert parse("a = 'x' OR NOT b < 2 and c not in (1-5, 7) and c has syn+ack") == Or(
        (
            In(a, (Word("x", quoted=True),)),
            And(
                (
                    Not(Compare(b, "<", Word("2"))),
                    Not(In(c, (Range(Word("1"), Word("5")), Word("7")))),
                    Has(c, (Word("syn+ack"),)),
                )
            ),
        )
    )


@pytest.mark.parametrize(
    ("marked", "problem"),
    [
        ("proto = udp and ^dst_prt = 53", 'Did you mean "dst_port"?'),
        ("proto in (tcp, ^upd)", 'Did you mean "udp"?'),
        ("tcp_flags has ^SNY", 'Did you mean "SYN"?'),
        ("dst_network = ^crop", 'Did you mean "Corp"?'),
        ("direction = ^in", "inbound"),
        ("dst_addr in ^192.0.2.9/24", 'Did you mean "192.0.2.0/24"?'),
        ("dst_addr in ^192.0.2.0/33", "no address or prefix"),
        ("dst_addr = ^192.0.2", "is not an IP address"),
        ("dst_addr in ^10.0.0.1..::1", "of the same family"),
        ("dst_addr > ^5", "holds no numbers"),
        ("^dst_addr has SYN", "holds no flags"),
        ("^dst_addr/24 = 10.0.0.0", "put the prefix in the value"),
        ("^in_if_name = uplink", "needs [[routers]]"),
        ("^" + "a." * 2000 + "b = 1", "1 to 255 characters"),
        ("dst_port in ^10.0.0.0/8", "is not a whole number"),
        ("dst_port = ^-1", "is not a whole number"),
        ("dst_port in ^90..80", "from its lower end"),
        ("dst_port in 80^, 443", "need brackets"),
        ("dst_port in (^)", "expected a value"),
        ("dst_port in (80^", 'expected "," or ")"'),
        ("dst_port ^80", 'expected =, !=, <, <=, >, >=, in, has or exists after "dst_port"'),
        ("dst_port = 80 ^proto = tcp", 'expected "and" or "or"'),
        ("dst_port = ^and proto = tcp", "expected a value"),
        ("dst_port = 80 and^", "expected a field's name"),
        ("(dst_port = 80^", '")"'),
        ("dst_port = 80^)", "closes nothing"),
        ('dst_network = ^"Corp', "not closed"),
        ("dst_network = ^\u201cCorp\u201d", "plain quotes"),
        ("bytes > 1^\x1b[2J", r"\x1b"),
    ],
)
def test_errors_point_at_the_place(marked, problem):
    with pytest.raises(FilterError) as caught:
        Filter(marked.replace("^", ""), source_of(True))
    assert caught.value.position == marked.index("^")
    assert f"at character {marked.index('^') + 1} " in str(caught.value)
    assert problem in str(caught.value)


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda n: "(" * n + "bytes = 1" + ")" * n, MAX_DEPTH),
        (lambda n: "not " * n + "bytes = 1", MAX_DEPTH),
        (lambda n: " or ".join(["bytes = 1"] * n), MAX_TERMS),
        (lambda n: "bytes = 1".ljust(n), MAX_LENGTH),
    ],
)
def test_limits(make, limit):
    assert Filter(make(limit), source_of(True)).fields == ("bytes",)
    for size in (limit + 1, 100_000):
        with pytest.raises(FilterError, match="at most"):
            Filter(make(size), source_of(True))


@pytest.mark.parametrize(
    ("text", "passing"),
    [
        ("", [0, 1, 2]),
        ("src_as = AS64500", [0]),
        ("tcp_flags = syn", [0]),
        ("tcp_flags in (SYN|ACK, 0)", [1, 2]),
        ("tcp_flags has SYN and tcp_flags not has ACK", [0]),
        ("src_addr in ::ffff:192.0.2.0/120", [0]),
        ("src_addr not in 192.0.2.0/24", [1, 2]),
        ("src_addr exists and src_addr != 192.0.2.1", [1]),
    ],
)
def test_spellings_for_flows(text, passing):
    records = [
        {"src_addr": "192.0.2.1", "src_as": 64500, "tcp_flags": 2},
        {"src_addr": "2001:db8::1", "tcp_flags": 18},
        {"dst_addr": "192.0.2.1"},
    ]
    watcher = monitor(f'kind = "count"\nwhere = "{text}"')
    batch = decoded(watcher, [{"time_received": 1_767_225_600, **record} for record in records])
    assert Filter(text, watcher.source).mask(batch).nonzero()[0].tolist() == passing


def test_a_monitor_takes_a_filter_and_names_itself_in_errors():
    records = [{"user": {"id": n}, "status": s} for n, s in enumerate([200, "503", 404, None])]
    table = 'kind = "heavy_hitters"\nkey = ["user.id"]\nwhere = "status >= 400 and user.id != 2"'
    assert listed(ask(table, records)) == [(1, 1)]
    with pytest.raises(ConfigError, match='monitor "m": "where", at character 9 '):
        monitor('kind = "count"\nwhere = "proto = "')


def test_csv_cells_are_numbers_unless_quoted():
    stream = 'format = "csv"\ntime = "t"\ncolumns = ["t", "v"]'
    watcher = monitor('kind = "distinct"\nkey = ["v"]', stream)
    batch = decoded(watcher, [b"1767225600," + cell for cell in (b"3.1", b"3.10", b"true", b"")])
    for text, rows in {
        "v = 3.1": [0, 1],
        'v = "3.10"': [1],
        "v = TRUE": [2],
        "v < 4": [0, 1],
    }.items():
        assert Filter(text, watcher.source).mask(batch).nonzero()[0].tolist() == rows, text
