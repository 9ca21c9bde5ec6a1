import gzip
import random
from ipaddress import ip_address, ip_network

import maxminddb
import numpy as np
import pytest

from consumers.core.config.context import GeoConfig
from consumers.core.errors import ConfigError
from consumers.flows.inventory import mmdb
from consumers.flows.inventory.geo import COUNTRIES, Geo
from sketches.extension import Column
from tests.support.mmdb import write_mmdb

_MAXMIND_AS = {"autonomous_system_number": 64500, "autonomous_system_organization": "Example"}
LAYOUTS = {
    "maxmind": {**_MAXMIND_AS, "country": {"iso_code": "NZ", "names": {"en": "New Zealand"}}},
    "maxmind anycast": {**_MAXMIND_AS, "registered_country": {"iso_code": "NZ"}},
    "ipinfo": {"asn": "AS64500", "as_name": "Example", "country": "Chad", "country_code": "NZ"},
    "older ipinfo": {"asn": "AS64500", "as_name": "Example", "country": "NZ"},
    "ip-location-db": {**_MAXMIND_AS, "country_code": "NZ"},
}
DOCUMENTATION = [ip_network("198.51.100.0/24"), ip_network("2001:db8::/32")]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    odd = (ip_network("192.0.2.0/24"), {"asn": "", "country": {"names": {}}})
    path = write_mmdb(tmp_path / "db", [odd, *((n, LAYOUTS[layout]) for n in DOCUMENTATION)])
    geo = Geo(GeoConfig(asn=str(path), country=str(path)))
    addresses = Column.of(map(ip_address, ["198.51.100.9", "2001:db8::9", "192.0.2.1", "::1"]))
    assert geo.asn.find(addresses).tolist() == [64500, 64500, 0, 0]
    assert list(map(COUNTRIES.column(geo.country.find(addresses)).value, range(4))) == [
        *("NZ", "NZ", None, None)
    ]
    assert geo.as_names == {64500: "Example"}


@pytest.mark.parametrize(("record_size", "ip_version"), [(24, 6), (28, 6), (32, 6), (24, 4)])
def test_ranges_agree_with_the_library_at_every_edge(tmp_path, record_size, ip_version):
    rng = random.Random(record_size)
    starts = [(rng.getrandbits(32), rng.randint(4, 32)) for _ in range(200)]
    if ip_version == 6:
        starts += [(0x2A << 120 | rng.getrandbits(100), rng.randint(24, 128)) for _ in range(200)]
    networks = {ip_network(start, strict=False): {"n": rng.randrange(1, 50)} for start in starts}
    path = write_mmdb(tmp_path / "db", networks.items(), record_size, ip_version)
    edges = [a for n in networks for a in (n[0], n[-1], n[0] - bool(int(n[0])))]
    with maxminddb.open_database(path) as reader:
        wanted = [(reader.get(address) or {"n": 0})["n"] for address in edges]
    found = mmdb.read(path, lambda record: record["n"]).find(Column.of([*edges, ip_address("::2")]))
    assert found.tolist() == [*wanted, 0] and len(set(wanted)) > 40


def test_the_shared_byte_of_28_bit_records():
    children = mmdb._children(bytes.fromhex("123456ab789abc"), 1, 28)
    assert children.tolist() == [[0xA123456, 0xB789ABC]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (gzip.compress, "a gzip archive; unpack it"),
        (lambda _: b"", "not an MMDB file"),
        (lambda _: b"network,asn\n", "not an MMDB file"),
        (lambda data: data[: len(data) // 2], "not an MMDB file"),
        (lambda data: data[len(data) // 2 :], "damaged"),
        (lambda data: data[:4] + bytes(3) + data[7:], "damaged"),  # The root leads to itself.
        (lambda data: data.replace(b"autonomous", b"automobile"), "holds no AS numbers. Its rec"),
        (None, "No such file"),
    ],
)
def test_bad_files(tmp_path, change, cause):
    good = write_mmdb(tmp_path / "good", [(network, _MAXMIND_AS) for network in DOCUMENTATION])
    if change:
        (tmp_path / "bad.mmdb").write_bytes(change(good.read_bytes()))
    with pytest.raises(ConfigError, match=rf"\[geo\] asn: .*bad.mmdb.*{cause}"):
        Geo(GeoConfig(asn=str(tmp_path / "bad.mmdb")))


def test_any_damage_gives_a_database_or_a_plain_error(tmp_path):
    path = write_mmdb(tmp_path / "db", [(network, LAYOUTS["maxmind"]) for network in DOCUMENTATION])
    rng, good, refused = np.random.default_rng(0), np.fromfile(path, np.uint8), 0
    for _ in range(100):
        damaged = good.copy()
        damaged[rng.integers(len(good), size=2)] = rng.integers(256, size=2)
        damaged.tofile(path)
        try:
            Geo(GeoConfig(asn=str(path)))
        except ConfigError:
            refused += 1
    assert 20 < refused < 100
