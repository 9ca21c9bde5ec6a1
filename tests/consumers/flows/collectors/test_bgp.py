"""AS paths, communities and the next hop's AS, as each producer writes them."""

import json
import random

import numpy as np
import pytest

from consumers.core.errors import ConfigError
from consumers.core.input import Messages
from consumers.events.filters import Filter, FilterError
from consumers.events.where import Where
from consumers.flows.collectors.protobuf.syntax import flow_type
from consumers.formats.batch import Batch
from sketches.extension import Column
from tests.fuzz import inputs
from tests.fuzz.decoders import compare
from tests.support.decoding import decode, read, source

SECONDS = 1_780_000_000
FIELDS = "as_path bgp_communities next_hop_as"
NO_EXPORT = 0xFFFFFF01
TAG = 64500 << 16
ROUTES = [
    ([1299, 3356], [TAG + 100, TAG + 200]),
    ([], []),
    ([1299], [NO_EXPORT]),
    ([129, 12990, 299, 129], [TAG + 10, TAG + 1000, 0]),
    ([*range(4_200_000_000, 4_200_000_500), 1299], [*range(TAG + 2000, TAG + 3000), TAG + 100]),
    ([2**32 - 1], [2**32 - 1]),
]


def written(community):
    return "no-export" if community == NO_EXPORT else f"{community >> 16}:{community & 0xFFFF}"


def goflow2(path, tags, names=("time_received", "as_path", "bgp_communities", "next_hop_as")):
    record = dict(zip(names, (SECONDS, path, tags, sum(path[:1])), strict=True))
    return json.dumps(record, separators=(",", ":")).encode()


def goflow2_v1(path, tags):
    return goflow2(path, tags, ("TimeReceived", "AsPath", "BgpCommunities", "NextHopAs"))


def protobuf(path, tags):
    as_path, communities = (b"".join(map(inputs.varint, own)) for own in (path, tags))
    fields = {"as_path": as_path, "bgp_communities": communities, "next_hop_as": sum(path[:1])}
    return flow_type()(type=1, time_received=SECONDS, **fields).SerializeToString()


def prefixed(path, tags):
    return inputs.varint(len(body := protobuf(path, tags))) + body + b"\n"


def pmacct(path, tags, join="_".join):
    lists = {"as_path": join(map(str, path)), "comms": join(map(written, tags))}
    return json.dumps({"stamp_updated": SECONDS, "peer_as_dst": sum(path[:1]), **lists}).encode()


def pmacct_arrays(path, tags):
    return pmacct(path, tags, list)


PRODUCERS = goflow2, goflow2_v1, protobuf, prefixed, pmacct, pmacct_arrays


def batch_of(values, fields):
    batch, rejects = source().decoder(fields)(Messages.of(values, np.arange(len(values))))
    assert not rejects
    return batch


@pytest.mark.parametrize("write", PRODUCERS)
def test_every_producers_lists_are_shown_as_operators_write_them(write):
    values = [write(*route) for route in ROUTES] * 8
    shown = [
        (" ".join(map(str, path)) or None, " ".join(map(written, tags)) or None, sum(path[:1]))
        for path, tags in ROUTES
    ]
    assert decode(values, FIELDS) == (shown * 8, [])
    scanned = compare(source().decoder(FIELDS.split()), values)["scanned"]
    assert scanned >= {protobuf: 48, prefixed: 48, pmacct_arrays: 0}.get(write, 40)


def test_a_route_is_one_key_whoever_wrote_it():
    batch = batch_of([write(*ROUTES[0]) for write in PRODUCERS], FIELDS.split())
    # These are the cells that earlier releases stored of goflow2's flows.
    for name, cell in ("as_path", "[1299,3356]"), ("bgp_communities", "[4227072100,4227072200]"):
        assert {batch.columns[name].value(row) for row in range(len(PRODUCERS))} == {cell}


def test_the_cells_that_earlier_releases_stored_of_pmacct_are_still_read():
    cells, rows = ["1299_3356", "129_{7,1299}", 1299, "12990"], np.arange(4)
    batch = Batch({"as_path": Column.of(cells)}, rows, rows)
    assert Filter("as_path has 1299", source()).mask(batch).tolist() == [True, True, True, False]
    assert Filter('as_path = "1299 3356"', source()).mask(batch).nonzero()[0].tolist() == [0]
    assert source().show("as_path", cells[0]) == "1299 3356"


def test_what_sfacctd_prints_as_csv(tmp_path):
    (tmp_path / "in.csv").write_text(
        "DST_AS,COMMS,AS_PATH,PEER_DST_AS,SRC_IP,DST_IP,PACKETS,BYTES\n"
        "0,,,0,203.0.113.2,198.51.100.1,1,118\n"
        "1299,no-export,1299,1299,203.0.113.3,198.51.100.1,1,118\n"
        "3356,64500:100_64500:200,1299_3356,1299,203.0.113.1,198.51.100.1,1,118\n"
        "64511,internet,1299_64510_64511,1299,203.0.113.4,198.51.100.1,1,118\n"
    )
    assert read(tmp_path / "in.csv", FIELDS, default_time="2026-01-01T00:00:00Z")[0] == [
        (None, None, 0),
        ("1299", "no-export", 1299),
        ("1299 3356", "64500:100 64500:200", 1299),
        ("1299 64510 64511", "0:0", 1299),
    ]


def test_sets_and_odd_values_do_not_cost_the_flow():
    paths = ["(65001_65002)_1299_{7,8}", "^$", "1299_x", "9" * 30, {"a": 1}, 1299, -1, [[]], "é"]
    shown = ["65001 65002 1299 7 8", None, "1299 x", "9" * 30, None, "1299", "-1", None, "é"]
    values = [json.dumps({"stamp_updated": SECONDS, "as_path": path}) for path in paths]
    assert decode(values, "as_path") == (shown, [])
    assert "limit of 262,144 bytes" in decode([pmacct([7] * 140_000, [])], "as_path")[1][0][1]


def test_the_protobuf_scanner_and_the_library_agree_on_damaged_lists():
    rng, decoder = random.Random(1), source().decoder([*FIELDS.split(), "mpls_label"])
    values = [write(*route) for write in (protobuf, prefixed) for route in ROUTES[:4]] * 100
    values = [inputs.damage(rng, value) for value in values] + inputs.protobuf_messages(rng, 800)
    assert compare(decoder, values)["scanned"] > 100


@pytest.mark.parametrize(
    ("where", "routes"),
    [
        ("as_path has 1299", [0, 2, 4]),
        ("AS_PATH has as1299", [0, 2, 4]),
        ("as_path has 129", [3]),
        ("as_path has 99 or as_path has 0", []),
        ("as_path has 4294967295", [5]),
        ("as_path has (3356, AS1299)", [0]),
        ("not as_path has 1299", [1, 3, 5]),
        ("as_path not has 1299 and as_path exists", [3, 5]),
        ("bgp_communities has 64500:100", [0, 4]),
        ("bgp_communities has 64500:10", [3]),
        ("bgp_communities has NO-EXPORT and bgp_communities has 65535:65281", [2]),
        ("bgp_communities has internet", [3]),
        ('as_path = "1299"', [2]),
        ("as_path = 1299", [2]),
        ('as_path in ("AS1299 AS3356", "3356 1299")', [0]),
        ('as_path = "[1299,3356]" and as_path = 1299_3356', [0]),
        ('bgp_communities = "64500:100 64500:200"', [0]),
        ("next_hop_as = AS1299", [0, 2]),
        ({"as_path": "[1299,3356]", "bgp_communities": "[4227072100,4227072200]"}, [0]),
    ],
)
def test_filters(where, routes):
    test = Where(where, source())
    for write in PRODUCERS:
        batch = batch_of([write(*route) for route in ROUTES], test.fields)
        assert test.apply(batch).message.tolist() == routes


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        ("as_path = cogent", 'Write as_path has 1299, or for a whole list as_path = "1299"'),
        ("as_path in 1..9", "Write as_path has 1299"),
        ("as_path > 5", "Write as_path has 1299"),
        ('as_path = "^1299 .*"', '"as_path has 1299"'),
        ('as_path = ""', '"as_path has 1299"'),
        ("bgp_communities = 1:2", "Write bgp_communities has 64500:100,"),
        ("as_path has 64500:100", "such as as_path has 1299"),
        ("as_path has 4294967296", "such as as_path has 1299"),
        ('as_path has "1299 3356"', "several in brackets"),
        ("bgp_communities has 64500", "such as bgp_communities has 64500:100"),
        ("bgp_communities has 65536:1", "such as bgp_communities has 64500:100"),
        ("bgp_communities has 1:2:3", "such as bgp_communities has 64500:100"),
        ("src_as has 1299", 'use "=" or "in"'),
        ("next_hop_as has AS1299", 'use "=" or "in"'),
        ("vlan_id has 100", 'use "=" or "in"'),
        ("aspath has 1299", 'Did you mean "as_path"?'),
        ("comms has 64500:100", 'Did you mean "bgp_communities"?'),
    ],
)
def test_a_test_that_cannot_apply_says_what_to_write(where, advice):
    with pytest.raises(FilterError) as refused:
        Filter(where, source())
    assert advice in str(refused.value)


def test_a_table_takes_only_whole_lists():
    assert Where({"as_path": 1299}, source()).fields == ("as_path",)
    with pytest.raises(ConfigError, match="as_path has 1299"):
        Where({"as_path": "1299 .*"}, source())


def test_collectors_own_fields_with_like_names_are_still_theirs():
    where = "NextHopAs = 1 and as_path_src exists and communities exists and ip_tos has 4"
    assert len(Filter(where, source()).fields) == 4
