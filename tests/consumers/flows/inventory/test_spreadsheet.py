import pytest

from consumers.core.config.context import InventoryConfig
from consumers.core.config.settings import Settings
from consumers.core.errors import ConfigError
from consumers.flows.inventory.inventory import Inventory
from consumers.flows.inventory.polled import PolledRouter, Port
from tests.support.pipeline import Pipeline
from tests.support.usage import LATER_MS, STREAM, flow

HEADER = "router,index,name,description,speed,role,provider\n"
ROW = "edge-1,7,et-1,Zürich,2.5 Gbps,Transit,Arelion\n"
EDGE = {"address": "192.0.2.1", "name": "edge-1"}


def load(folder, data, router=EDGE, answers=None):
    (folder / "x.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    settings = Settings(
        routers=(router,), inventory=InventoryConfig(interfaces=str(folder / "x.csv"))
    )
    return Inventory.load(settings, answers or {}).routers


@pytest.mark.parametrize(
    "data",
    [
        HEADER + ROW,
        HEADER + ROW + ",,,,,,\n\n" + HEADER + ROW,
        ("Our links\n\n" + HEADER + ROW).replace("\n", "\r\n").encode("cp1252"),
        (HEADER + ROW).replace(",", "\t").encode("utf-16"),
        "\ufeffsep=;\n" + (HEADER + ROW).replace(",", ";").replace("2.5", "2,5"),
        HEADER.replace("speed", "Speed (Kbps)") + ROW.replace("2.5 Gbps", '"2,500,000"'),
        HEADER + ROW.replace("2.5 Gbps", "2.5E+09").replace("edge-1,7", "192.0.2.1,7.0"),
    ],
)
def test_as_spreadsheets_save_it(tmp_path, data):
    assert load(tmp_path, data).find("edge-1").interfaces == {
        7: ("et-1", 2.5e9, True, "Zürich", "transit", "Arelion", False)
    }


def test_an_export_without_indexes_is_matched_by_name_and_the_config_comes_first(tmp_path):
    data = "ID,Name,Device,Description,Speed\n91,ET-1,edge-1,to A,10 Gbps\n92,et-9,edge-1,,\n"
    router = {"address": "192.0.2.1", "snmp": {"user": "u"}, "interfaces": {"7": {"speed": "3G"}}}
    answer = PolledRouter("edge-1.example.net", {7: Port("et-1", "old", 10**11), 8: Port("et-2")})
    routers = load(tmp_path, data + "93,eth0,a-server,,\n", router, {"192.0.2.1": answer})
    assert routers.find("192.0.2.1").interfaces == {
        7: ("ET-1", 3e9, False, "to A", None, None, False),
        8: ("et-2", None, False, None, None, None, True),
    }
    assert [text.partition("x.csv")[2][:14] for text in routers.warnings] == [
        ":4 is left out",
        ":3 is left out",
    ]


@pytest.mark.parametrize(
    ("data", "error"),
    [
        ("", "no header"),
        (HEADER, "no interfaces"),
        (HEADER + ROW + ROW.replace("et-1", "et-2"), "x.csv:3: an earlier row has interface 7"),
        (HEADER + ROW.replace("2.5 Gbps", "10000"), "x.csv:2: the speed 10000 has no unit"),
        ("Device,Name,Speed\nedge-1,a,10000000\n", "has no unit"),
        ("router;index;speed\nedge-1;1;1.544 Mbps\n", "two readings"),
        (HEADER + ROW.replace("Zürich", "Zürich, CH"), "more cells than the header"),
        (HEADER + ROW.replace(",7,", ",-7,"), "is no SNMP index"),
        (HEADER + ROW.replace("Z", '"Z') + ROW, "x.csv:2: unexpected end"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(tmp_path, data, error):
    with pytest.raises(ConfigError, match=error):
        load(tmp_path, data)


def test_roles_and_providers_are_fields(tmp_path):
    (tmp_path / "x.csv").write_text(
        HEADER + "192.0.2.1,1,a,,,transit,Arelion\n192.0.2.1,2,b,,,ix,X\n"
    )
    monitor = 'name = "top"\nkind = "heavy_hitters"\nkey = ["in_if_provider"]\nweight = "bytes"\n'
    run = Pipeline(
        f'{STREAM}[inventory]\ninterfaces = "{tmp_path}/x.csv"\n[[monitors]]\n{monitor}'
        'where = "in_if_role = Transit"',
        now_ms=LATER_MS,
    )
    run.append([flow(1, 100), flow(2, 30), flow(3, 500, in_if=2), flow(4, 900, in_if=3)])
    run.run(12)
    (item,) = run.finals()[0]["items"]
    assert (item["key"], item["upper"]) == ({"in_if_provider": "Arelion"}, 130)


@pytest.mark.parametrize(
    "data",
    [
        '"192.0.2.0/24","Acme, Inc",,\n,,\n10.0.0.0/8,network\n',
        "# prefix\n192.0.2.0/24 Acme, Inc\n10.0.0.0/8,network\n",
        'Customers\nID,Tenant,Prefix\n1,"Acme, Inc",192.0.2.0/24\n2,network,10.0.0.0/8\n',
    ],
)
def test_networks_as_spreadsheets_save_them(tmp_path, data):
    (tmp_path / "x.csv").write_text(data)
    networks = Inventory.load(Settings(networks=({"file": str(tmp_path / "x.csv")},))).networks
    assert networks.names == ("Acme, Inc", "network")
    assert networks.name_of("192.0.2.9") == "Acme, Inc"


def test_one_name_typed_in_two_ways_draws_a_warning(tmp_path):
    (tmp_path / "x.txt").write_text("10.0.0.0/24 acme\n10.0.1.0/24 ACME.\n10.0.2.0/24 acme-2\n")
    (warning,) = Inventory.load(Settings(networks=({"file": str(tmp_path / "x.txt")},))).warnings()
    assert warning.startswith('"acme" and "ACME." are two networks')
