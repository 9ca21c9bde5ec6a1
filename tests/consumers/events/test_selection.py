"""`where`, prefix keys and `group_by`."""

from collections import Counter

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from consumers.core.errors import ConfigError
from consumers.events.windows.panes import merge_all
from tests.support.monitors import EVENTS, ask, decoded, listed, monitor, result, summarised
from tests.support.traffic import flows

VALUES = [80, 443, 1.5, -4, 2**60, "80", "web", "a/b", True, None]
ADDRESSES = ["10.1.2.3", "10.200.0.1", "11.0.0.0", "2001:db8:1:2::1", "2001:db9::1"]


@pytest.mark.parametrize(
    ("condition", "passing"),
    [
        ("80", [80]),
        ('"a/b"', ["a/b"]),
        ("true", [True]),
        ('[443, "web", 1.5, 7]', [443, 1.5, "web"]),
        ("{ min = 80, max = 443 }", [80, 443, "80"]),
        ("{ max = 2 }", [1.5, -4]),
        ("{ min = 100, not = 443 }", [2**60]),
        ("[-4, { min = 400, max = 500 }]", [443, -4]),
        ('"10.1.2.3"', ["10.1.2.3"]),
        ('"10.0.0.0/8"', ADDRESSES[:2]),
        ('"::ffff:10.0.0.0/104"', ADDRESSES[:2]),
        ('"0.0.0.0/0"', ADDRESSES[:3]),
        ('"::/0"', ADDRESSES[3:]),
        ('["10.128.0.0/9", "2001:db8::/32", "11.0.0.0/32"]', ADDRESSES[1:4]),
    ],
)
def test_where_and_its_negation(condition, passing):
    values = VALUES + ADDRESSES
    records = [{"n": n, "v": value} for n, value in enumerate(values)]
    wanted = {n for n, value in enumerate(values) if value in passing}
    for text, rows in ((condition, wanted), (f"{{ not = {condition} }}", {*range(15)} - wanted)):
        found = ask(f'kind = "heavy_hitters"\nkey = ["n"]\ntop = 99\nwhere.v = {text}', records)
        assert {n for n, _ in listed(found)} == rows and found["records"] == len(rows)


def test_conditions_on_flows_all_hold_and_monitors_do_not_share_the_wrong_records():
    made, table = flows(2000, 60), 'kind = "count"\nwhere = {{ proto = "{}", bytes.min = 1000 }}'
    udp, tcp = monitor(table.format("udp")), monitor(table.format("TCP"))
    batch, counts = decoded(udp, made.to_json()), []
    for watcher in (udp, tcp):
        summary = watcher.new_summary()
        watcher.add(summary, batch)
        counts.append(summary.records)
    large = made.dst_port[made.size >= 1000]
    assert counts == [sum(large == 53), sum(large != 53)]


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("dst_prt = 1", 'Did you mean "dst_port"'),
        ('proto = "tpc"', 'Did you mean "tcp"'),
        ('src_addr = "10.0.0.1/8"', "has host bits set"),
        ('src_addr = "nowhere"', "nowhere"),
        ('"src_addr/8" = "10.0.0.0"', "put the prefix in the value"),
        ('dst_port = "10.0.0.0/8"', "10.0.0.0"),
        ("dst_port = []", "matches nothing"),
        ("dst_port = {}", "the table is empty"),
        ("dst_port = { mni = 1 }", 'Did you mean "min"'),
        ("dst_port = { min = 9, max = 1 }", "is above max"),
        ("dst_port = nan", "is not text, a number or a boolean"),
        ("dst_port = 2026-01-01", "is not text, a number or a boolean"),
        ('src_addr = { min = "10.0.0.1" }', "min and max are for numbers"),
    ],
)
def test_a_bad_condition_names_its_field(condition, cause):
    with pytest.raises(ConfigError, match=f'monitor "m": where ".*": .*{cause}'):
        monitor(f'kind = "count"\nwhere = {{ {condition} }}')


@pytest.mark.parametrize(
    ("key", "ipv4", "ipv6"),
    [
        ("a/24", "10.1.2.0/24", "2001:db8:1::/48"),
        ("a/8/64", "10.0.0.0/8", "2001:db8:1:2::/64"),
        ("a/64", "10.1.2.3", "2001:db8:1:2::/64"),
        ("a/0", "0.0.0.0/0", "::/0"),
    ],
)
def test_prefix_keys(key, ipv4, ipv6):
    values = ["10.1.2.3"] * 3 + ["2001:db8:1:2::1", "2001:db8:1:2::2", "other", None]
    found = ask(f'kind = "heavy_hitters"\nkey = ["{key}"]', [{"a": value} for value in values])
    assert listed(found) == [(ipv4, 3), (ipv6, 2), ("other", 1)]
    assert list(found["items"][0]["key"]) == [key]


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.sampled_from([*"abcdef", None]), st.integers(0, 3)), min_size=1),
    st.permutations(range(3)),
)
def test_listed_groups_are_whole_and_the_rest_is_counted_in_any_order(log, order):
    table = 'kind = "heavy_hitters"\nkey = ["k"]\nweight = "k"\ngroup_by = ["g"]\nmax_groups = 3'
    watcher = monitor(table, EVENTS)
    batch = decoded(watcher, [{"g": group, "k": key} for group, key in log])
    parts = [summarised(watcher, batch.take(np.arange(part, len(log), 3))) for part in order]
    found = msgspec.to_builtins(watcher.result(merge_all(parts), None, (0, 1), final=True))
    assert found["groups"] == result(watcher, batch)["groups"]
    assert len(found["groups"]) == min(len({group for group, _ in log}), 3)
    for part in found["groups"]:
        own = [key for group, key in log if group == part["group"]["g"]]
        assert (part["records"], part["total"]) == (len(own), sum(own))
        assert dict(listed(part)) == {key: key * n for key, n in Counter(own).items() if key}
    shown = [part["group"]["g"] for part in found["groups"]]
    rest = [key for group, key in log if group not in shown]
    assert found.get("overflow") == ({"records": len(rest), "total": sum(rest)} if rest else None)


def test_a_group_is_compared_with_its_past_whichever_sketch_held_that():
    table = 'kind = "changes"\nkey = ["k"]\ngroup_by = ["g"]\nmax_groups = 1'
    a, b = [{"g": "a", "k": 1}], [{"g": "b", "k": 1}]
    for rising, other in ((a, b), (b, a)):
        for now, before, change in (
            (rising * 3, a + b, 2),
            (rising * 3 + other, a + b, 2),
            (rising * 3 + other, other, 3),
        ):
            assert listed(ask(table, now, before)["groups"][0]) == [(1, change)]


def test_a_group_that_fell_silent_still_shows_its_fall():
    table = 'kind = "changes"\nkey = ["k"]\ngroup_by = ["g"]'
    a, b = [{"g": "a", "k": 1}], [{"g": "b", "k": 1}]
    groups = ask(table, a, a + b * 5)["groups"]
    assert [(part["group"]["g"], listed(part)) for part in groups] == [("a", []), ("b", [(1, -5)])]
