import asyncio
import logging
import socket
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from consumers.core.config.context import SnmpConfig
from consumers.core.errors import ConfigError
from consumers.core.metrics import Metrics, by_label
from consumers.core.units import Duration
from consumers.flows.inventory import polled, snmp
from consumers.flows.inventory.inventory import Inventory
from consumers.flows.inventory.polled import PolledRouter, Port
from consumers.service import loader
from consumers.service.polling import Poller
from tests.support.snmp import COMMUNITY, free_udp_port, lossy, snmpd, write_secrets
from tests.support.tools import wait_until

HOSTILE = b'<script>alert(1)</script>\x1b[2J\r\n"\\\xff\xe2\x80\xae' + "é".encode() * 100


@pytest.fixture
def folder(tmp_path):
    write_secrets(tmp_path)
    return tmp_path


def poll(folder, port, timeout_ms=2000, **keys):
    keys = keys or {"community_file": "community"}
    keys |= {key: str(folder / name) for key, name in keys.items() if key.endswith("_file")}
    return asyncio.run(
        snmp.poll("127.0.0.1", SnmpConfig(port=port, timeout=Duration(timeout_ms), **keys))
    )


def settings_of(folder, text):
    (folder / "config.toml").write_text(f'[state]\ndir = "{folder}"\n' + text)
    return loader.load(folder / "config.toml")


def test_the_real_snmpd_by_v2c_and_v3(folder):
    port = free_udp_port()
    v3 = {"user": "watcher", "auth_protocol": "sha256", "auth_file": "auth"}
    with snmpd(folder, port):
        answer = poll(folder, port)
        assert answer.name == "edge-1.example.net"
        assert {index: p.name for index, p in answer.ports.items()} == dict(socket.if_nameindex())
        assert poll(folder, port, **v3, privacy_file="privacy") == answer
        wrong = (
            {"community_file": "auth"},
            v3 | {"privacy_file": "auth"},
            v3 | {"auth_file": "privacy"},
        )
        for keys in wrong:
            with pytest.raises(snmp.PollError, match=r"no answer|refused") as refusal:
                poll(folder, port, 100, **keys)
            assert "s3cret" not in str(refusal.value)


def test_a_large_router_that_loses_requests(folder):
    speeds = 0, 64_000, 1_544_000, 10**9, 10**10, 400 * 10**9
    ports = {
        500 + n: (f"et-0/0/{n}", b"link %d" % n, speeds[n % 6], n % 5 > 0) for n in range(2000)
    }
    ports[2**31 - 1] = "odd\n", HOSTILE, 10**9, True
    port = free_udp_port()
    with snmpd(folder, port, ports):
        with lossy(port, lambda number: number % 250 == 100) as relay:
            found = poll(folder, relay, 500).ports
        with (
            lossy(port, lambda n: n > 30) as relay,
            pytest.raises(snmp.PollError, match="no answer"),
        ):
            poll(folder, relay, 100)
    odd = found.pop(2**31 - 1)
    assert found == {
        index: Port(name, text.decode(), bps or None, is_up)
        for index, (name, text, bps, is_up) in ports.items()
        if index < 2500
    }
    assert odd.name == "odd"
    assert odd.description.startswith("<script>alert(1)</script>\\x1b[2J ")
    assert odd.description.isprintable()
    assert len(odd.description.encode()) <= 255


@contextmanager
def polling(settings, heard=()):
    stop, metrics, answers = threading.Event(), Metrics(), polled.load(Path(settings.state.dir))
    poller = Poller(settings, Inventory.load(settings).routers, answers, metrics, lambda: heard)
    thread = threading.Thread(target=poller.run, args=(stop,))
    thread.start()
    try:
        yield poller, lambda: by_label(metrics.snmp_up, "router")
    finally:
        stop.set()
        thread.join()


def test_names_follow_new_indexes_and_outlive_a_dead_router(folder, caplog):
    caplog.set_level(logging.INFO, "consumers")
    port = free_udp_port()
    settings = settings_of(
        folder,
        f"""
[inventory]
refresh = "1s"
patterns = ['^(?P<role>transit|customer): (?P<provider>\\S+)']
[[routers]]
address = "192.0.2.1"
snmp = {{ community_file = "community", host = "127.0.0.1", port = {port}, timeout = "200ms" }}
""",
    )
    with polling(settings) as (poller, states):
        with snmpd(folder, port, {7: ("et-1", b"Transit: Arelion", 10**11, True)}):
            wait_until(lambda: poller.answers, "the first answer")
        with snmpd(folder, port, {9: ("et-1", b"Transit: Arelion", 0, False)}):
            wait_until(lambda: 9 in poller.answers["192.0.2.1"].ports, "the new index")
        wait_until(lambda: states() == {"192.0.2.1": 0}, "a failed poll")
    (router,) = Inventory.load(settings).routers
    assert router.name == "edge-1.example.net"
    assert router.interfaces == {
        9: ("et-1", 10**11, True, "Transit: Arelion", "transit", "Arelion", False)
    }
    assert "such as et-1 from 7 to 9" in caplog.text
    assert COMMUNITY not in caplog.text + (folder / "inventory.json").read_text() + repr(settings)


def test_only_exporters_in_listed_prefixes_are_polled(folder):
    port = free_udp_port()
    settings = settings_of(
        folder,
        f"""
[[inventory.discover]]
prefixes = ["127.0.0.0/31"]
snmp = {{ community_file = "community", port = {port} }}
""",
    )
    with socket.socket(type=socket.SOCK_DGRAM) as forged:
        forged.bind(("127.0.0.2", port))
        forged.setblocking(False)
        with (
            snmpd(folder, port, {1: ("ge-0", b"", 10**9, True)}),
            polling(settings, ["127.0.0.2", "127.0.0.1"]) as (poller, _),
        ):
            assert list(wait_until(lambda: poller.answers, "an answer")) == ["127.0.0.1"]
        with pytest.raises(BlockingIOError):
            forged.recv(1)


def test_routers_cannot_take_each_others_names(folder):
    tables = [
        f'[[routers]]\naddress = "192.0.2.{n}"\nsnmp = {{ user = "u" }}\n' for n in range(1, 5)
    ]
    settings = settings_of(folder, "".join(tables) + 'name = "core"')
    twins = {1: Port("eth"), 2: Port("eth")}
    claims = {1: "core", 2: "192.0.2.3", 3: "edge", 4: "other", 5: "unlisted"}
    answers = {f"192.0.2.{n}": PolledRouter(name, twins) for n, name in claims.items()}
    routers = list(Inventory.load(settings, answers).routers)
    assert [router.name for router in routers] == ["192.0.2.1", "192.0.2.2", "edge", "core"]
    assert [port.name for port in routers[0].interfaces.values()] == ["eth #1", "eth #2"]


@pytest.mark.parametrize("snmp_keys", ['{ community = "s3cret" }', '"s3cret"', "{}"])
def test_a_secret_in_the_config_is_refused_and_not_repeated(folder, snmp_keys):
    with pytest.raises(ConfigError, match="snmp") as refusal:
        Inventory.load(
            settings_of(folder, f'[[routers]]\naddress = "192.0.2.1"\nsnmp = {snmp_keys}')
        )
    assert "s3cret" not in str(refusal.value).replace(str(folder), "")


def test_version_1_of_the_stored_answers_opens(tmp_path):
    stored = '{"version":1,"routers":{"::1":{"name":"a","ports":{"7":{"name":"b","speed_bps":5}}}}}'
    (tmp_path / "inventory.json").write_text(stored)
    assert polled.load(tmp_path) == {"::1": PolledRouter("a", {7: Port("b", None, 5)})}
    (tmp_path / "inventory.json").write_text(stored[:40])
    assert polled.load(tmp_path) == {}


def test_a_secret_in_place_of_its_file_is_not_repeated(folder):
    with pytest.raises(snmp.PollError, match='"community_file" must name a file') as refusal:
        poll(folder, free_udp_port(), community_file="s3cret")
    assert "s3cret" not in str(refusal.value)
