"""Context from the config to results."""

import json
import re
from ipaddress import ip_network
from pathlib import Path

import numpy as np
import pytest

from consumers.core.errors import ConfigError
from consumers.core.input import Messages
from consumers.core.metrics import Metrics
from consumers.events.filters import Filter
from consumers.flows.inventory.interfaces import Interface
from consumers.formats.origin import Origin
from consumers.service import loader, planning
from tests.support.mmdb import write_mmdb
from tests.support.pipeline import Pipeline, make_plan
from tests.support.traffic import START_MS

NETWORKS = """
[[networks]]
name = "isp"
prefixes = ["203.0.113.0/24", "2001:db8::/32"]
[[networks]]
name = "Café Nord"
prefixes = ["203.0.113.64/28"]
"""
ROUTERS = """
[[routers]]
address = ["192.0.2.1", "2001:db8:f::1"]
name = "edge-1"
interfaces = { 7 = { name = "transit", speed = "10 Gbps", external = true }, 8 = "core" }
[[routers]]
address = "192.0.2.2"
interfaces = { 7 = { name = "peering", speed = "100G" } }
"""
CAFE, OURS, THEIRS = "203.0.113.70", "203.0.113.1", "198.51.100.1"


def flow(second=0, **fields):
    return {"time_received": START_MS // 1000 + second, "packets": 1, "bytes": 100, **fields}


def top(key, more=""):
    table = f'name = "top"\nkind = "heavy_hitters"\nkey = {key}\nweight = "bytes"\nwindow = "10s"'
    return f"[[monitors]]\n{table}\n{more}\n"


def messages_of(records):
    lines = [r if isinstance(r, bytes) else json.dumps(r).encode() for r in records]
    return Messages.of(lines, np.arange(len(lines)))


def rows(config, fields, records):
    batch, _ = make_plan(config).stream(None).format.decoder(fields)(messages_of(records))
    assert list(batch.columns) == fields
    return [tuple(batch.columns[name].value(row) for name in fields) for row in range(len(batch))]


def run(config, records):
    pipeline = Pipeline(config)
    pipeline.append(records)
    pipeline.run(40)
    return pipeline


def items(result):
    return {tuple(item["key"].values()): item["estimate"] for item in result["items"]}


def test_networks_and_direction():
    pairs = [(THEIRS, CAFE), (OURS, THEIRS), ("2001:db8::1", "2001:db8::2"), (THEIRS, THEIRS)]
    records = [flow(src_addr=source, dst_addr=target) for source, target in pairs]
    fields = ["src_network", "dst_network", "direction"]
    assert rows(NETWORKS, fields, [*records, flow(dst_addr=OURS)]) == [
        (None, "Café Nord", "inbound"),
        ("isp", None, "outbound"),
        ("isp", "isp", "internal"),
        (None, None, "transit"),
        (None, "isp", None),
    ]
    assert rows(NETWORKS, fields, []) == []


def test_an_interface_belongs_to_its_router():
    places = [("192.0.2.1", 7), ("2001:db8:f::1", 8), ("192.0.2.2", 7), ("192.0.2.2", 8)]
    places += [("192.0.2.3", 7), ("192.0.2.1", 2**32 + 7)]
    records = [flow(sampler_address=router, in_if=index) for router, index in places]
    assert rows(ROUTERS, ["router", "in_if_name", "in_if_external"], records) == [
        ("edge-1", "transit", True),
        ("edge-1", "core", False),
        ("192.0.2.2", "peering", False),
        ("192.0.2.2", None, False),
        (None, None, False),
        ("edge-1", None, False),
    ]
    context = make_plan(ROUTERS).stream(None).format.context
    transit = Interface("transit", 10e9, True)
    assert context.interface("192.0.2.1", 7) == context.interface("edge-1", "transit") == transit
    assert context.interface("192.0.2.2", 7).speed_bps == 100e9


def test_the_database_comes_first_and_the_record_fills_its_gaps(tmp_path):
    record = {"asn": "AS64500", "as_name": "Example", "country_code": "NO"}
    path = write_mmdb(tmp_path / "db", [(ip_network("198.51.100.0/24"), record)])
    geo = f'[geo]\nasn = "{path}"\ncountry = "{path}"\n'
    records = [flow(src_addr=THEIRS, src_as=1), flow(src_addr="10.0.0.1", src_as=65001)]
    assert rows(geo, ["src_as", "src_country"], records) == [(64500, "NO"), (65001, None)]
    records[0]["src_country"] = "SE"
    assert rows("", ["src_as", "src_country"], records) == [(1, "SE"), (65001, None)]
    (result,) = run(geo + top('["src_as"]', 'where = "src_country = no"'), records).finals()
    assert [(i["key"], i["names"]) for i in result["items"]] == [
        ({"src_as": 64500}, {"src_as": "Example"})
    ]


def test_results_name_their_keys():
    config = NETWORKS + ROUTERS + top('["dst_addr/30", "sampler_address", "in_if"]')
    known = flow(dst_addr=CAFE, sampler_address="192.0.2.1", in_if=7, bytes=500)
    (result,) = run(config, [known, flow(dst_addr=THEIRS, sampler_address=THEIRS)]).finals()
    assert [item.get("names") for item in result["items"]] == [
        {"dst_addr/30": "Café Nord", "sampler_address": "edge-1", "in_if": "transit"},
        None,
    ]


def test_a_customer_is_over_its_limit_though_none_of_its_hosts_is():
    hosts = [f"203.0.113.{n}" for n in range(62, 82)]  # Sixteen of them are the café's.
    records = [flow(n % 10, dst_addr=host, bytes=125_000_000) for n, host in enumerate(hosts)]
    rule = '[[alerts]]\nname = "full"\nmonitor = "top"\nrate_above = "1 Gbps"'
    by_host = run(NETWORKS + top('["dst_addr"]', rule), records).messages("alerts")
    assert "full" not in [alert["alert"] for alert in by_host]
    pipeline = run(NETWORKS + top('["dst_network"]', rule), records)
    assert items(pipeline.finals()[0]) == {("Café Nord",): 2_000_000_000, ("isp",): 500_000_000}
    (alert,) = (a for a in pipeline.messages("alerts") if a["alert"] == "full")
    assert alert["key"] == {"dst_network": "Café Nord"} and "1.6 Gbps" in alert["summary"]


@pytest.mark.parametrize("once", ["flow_direction = ingress", "in_if_external = true"])
@pytest.mark.parametrize("for_the_stream", [True, False])
def test_a_flow_that_is_exported_twice_is_counted_once(once, for_the_stream):
    entering = flow(dst_addr=CAFE, sampler_address="192.0.2.1", in_if=7, flow_direction=0)
    leaving = flow(dst_addr=CAFE, sampler_address="192.0.2.2", in_if=3, flow_direction=1)
    where = f'where = "{once}"\n'
    stream = '[[streams]]\nname = "flows"\n' + where * for_the_stream
    config = ROUTERS + stream + top('["dst_addr"]', where * (not for_the_stream))
    (result,) = run(config, [entering, leaving] * 3).finals()
    assert (result["records"], items(result)) == (3, {(CAFE,): 300})


def test_late_fields_line_up_behind_a_streams_filter():
    config = NETWORKS + '[[streams]]\nname = "flows"\nwhere = "direction = inbound"'
    source = make_plan(config).stream(None).format
    targets = [THEIRS, CAFE, THEIRS, OURS]
    lines = [json.dumps(flow(src_addr=THEIRS, dst_addr=target)).encode() for target in targets]
    messages = messages_of([lines[0], b"\n".join(lines), lines[1]])
    batch, _ = source.decoder(["bytes"])(messages)

    def again(fields):
        return lambda some: (
            (found := source.second_decoder(fields)(some)[0]).columns,
            found.message,
        )

    batch.origin = Origin(messages, batch.message, 0, again)
    column = batch.take(np.array([1, 2])).decode(["dst_network"])["dst_network"]
    assert [column.value(0), column.value(1)] == ["isp", "Café Nord"]


def test_a_stream_of_events_takes_a_filter_and_keeps_its_own_direction():
    stream = '[[streams]]\nname = "e"\nformat = "json"\ntime = "time_received"\n'
    config = NETWORKS + stream + 'where = "direction = up"\n' + top('["direction"]')
    assert rows(config, ["bytes"], [flow(direction="up", bytes=7), flow(direction="down")]) == [
        (7,)
    ]


def test_changed_networks_keep_the_monitor_and_its_open_window():
    pipeline = Pipeline(NETWORKS + top('["dst_network"]'))
    before = pipeline.plan.monitors["top"]
    pipeline.append([flow(n / 10, dst_addr=CAFE) for n in range(350)])
    pipeline.run(2)
    pipeline.restart(NETWORKS.replace("Café Nord", "bakery") + top('["dst_network"]'))
    pipeline.append([flow(n / 10, dst_addr=CAFE) for n in range(350, 500)])
    pipeline.run(40)
    after = pipeline.plan.monitors["top"]
    assert (after.id, after.spec) == (before.id, before.spec) and b"203.0" not in after.spec
    first, *_, last = results = [result for result in pipeline.finals() if result["records"]]
    assert (items(first), items(last)) == ({("Café Nord",): 10_000}, {("bakery",): 10_000})
    assert [result["total"] for result in results] == [10_000] * 5
    assert [sum(items(result).values()) for result in results] == [10_000] * 5


def test_a_merge_worker_that_lacks_the_context_still_gives_the_results():
    where = "where = '''dst_network = \"café nord\" and in_if_name = transit'''"
    pipeline = Pipeline(top('["src_addr"]'))
    pipeline.metrics = Metrics()  # Ingest is another process.
    pipeline.restart_ingest(0, make_plan(NETWORKS + ROUTERS + top('["dst_network"]', where)))
    pipeline.append([flow(dst_addr=a, sampler_address="192.0.2.1", in_if=7) for a in (CAFE, OURS)])
    pipeline.run(40)
    assert list(map(items, pipeline.finals())) == [{("Café Nord",): 100}]


def load(folder, config, listed):
    (folder / "list.txt").write_bytes(listed)
    (folder / "c.toml").write_text(config)
    return planning.build(loader.load(folder / "c.toml"), folder / "c.toml")


def test_files_are_found_from_the_config_and_may_name_each_line(tmp_path):
    listed = "\ufeff# ours\r\n\r\n10.0.0.0/8  Big Corp # 1998\r\n10.1.2.3,host\r\n::/0\tv6".encode()
    context = load(tmp_path, '[[networks]]\nfile = "list.txt"', listed).stream(None).format.context
    assert context.networks == ("Big Corp", "host", "v6")
    assert context.prefixes("host") == [ip_network("10.1.2.3/32")]
    asked = ["10.1.2.3", "10.1.2.0/24", "10.0.0.0/7", "11.0.0.1", "::5", "text", None]
    assert list(map(context.network_of, asked)) == [
        "host",
        "Big Corp",
        None,
        None,
        "v6",
        None,
        None,
    ]


NAMED = '[[networks]]\nname = "a"\nfile = "list.txt"\n'
ROUTER = '[[routers]]\nname = "r"\naddress = "192.0.2.1"\n'


@pytest.mark.parametrize(
    ("config", "listed", "cause"),
    [
        (NAMED, b"# x\n10.0.0.0/8\n10.0.0.1/8", "list.txt:3: 10.0.0.1/8 has host bits set. Did yo"),
        (NAMED, b"10.0.0.0/8\n10.0.0/8", 'list.txt:2: "10.0.0/8" is no address or prefix'),
        (NAMED, b"10.0.0.0/8 11.0.0.0/8", 'list.txt:1: "11.0.0.0/8" follows the prefix'),
        (NAMED, b"# nothing", "list.txt: no prefixes"),
        (NAMED, b"10.0.0.0/8\n\xff\xd8", "line 2"),
        (NAMED.replace("list", "lost"), b"", "lost.txt: No such file"),
        (NETWORKS + NAMED, b"2001:db8::/32", 'already in the network "isp"'),
        ('[[networks]]\nfile = "list.txt"', b"10.0.0.0/8", "list.txt:1: 10.0.0.0/8 has no name"),
        ('[[networks]]\nname = "a"', b"", 'network "a": give "prefixes"'),
        ('[[networks]]\nname = "a"\nprefix = []', b"", 'Did you mean "prefixes"'),
        ('[[networks]]\nname = "a\\n"\nprefixes = ["::/0"]', b"", "is not 1 to 255 bytes of text"),
        ('[networks]\nname = "a"', b"", "with double brackets"),
        (top('["dst_network"]'), b"", '"dst_network" needs [[networks]]'),
        (ROUTER.replace("192.0.2.1", "r.example"), b"", 'router "r": "r.example" is no IP address'),
        (ROUTER + ROUTER.replace('"r"', '"s"'), b"", "another router has the same address"),
        (ROUTER + 'interfaces.eth0 = "a"', b"", "interface eth0: the key is its SNMP index"),
        (ROUTER + "interfaces.1.speed = 10000", b"", 'interface 1: expected a speed such as "10'),
        (ROUTER + 'interfaces.1.speed = "1 GB/s"', b"", "expected a speed"),
        (ROUTER + "interfaces.1.extern = true", b"", 'Did you mean "external"'),
        ('[geo]\ncountry = "list.txt"', b"text", "list.txt: not an MMDB file"),
        ('[[streams]]\nname = "s"\nwhere = "proto ="', b"", 'stream "s": "where", at character 8'),
    ],
)
def test_bad_context_is_refused_with_its_place(tmp_path, config, listed, cause):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, config, listed)
    assert cause in str(caught.value) and "c.toml" in str(caught.value)


@pytest.mark.parametrize("page", ["filters.md", "networks.md"])
def test_the_manuals_examples_are_valid(page):
    text = (Path(__file__).parents[4] / "docs/reference" / page).read_text()
    examples = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    assert examples and all(make_plan(example).monitors for example in examples)
    source = make_plan(NETWORKS.replace("isp", "acme")).stream(None).format
    for row in re.findall(r"^\| (`.*?) \|", text, re.MULTILINE) if page == "filters.md" else ():
        assert all(Filter(example, source).fields for example in re.findall("`(.*?)`", row))
