"""`sketchwatch mitigate` under real ExaBGP, with real gobgpd as the router, on loopback."""

import getpass
import json
import os
import re
import signal
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

from consumers.core.units import now_ms
from consumers.demo import floods, traffic
from deploy.kafka.launcher import free_port
from tests.support.mitigation import NETWORKS, alert_service, attack, listed
from tests.support.tools import SKETCHWATCH, cli, need, wait_until

FAMILIES = "ipv4-flowspec", "ipv6-flowspec", "ipv4-unicast", "ipv6-unicast"
GOBGPD = """
[global.config]
as = 64500
router-id = "192.0.2.254"
port = {port}
local-address-list = ["127.0.0.1"]
[[neighbors]]
[neighbors.config]
neighbor-address = "127.0.0.2"
peer-as = 64500
[neighbors.transport.config]
passive-mode = true
""" + "".join(f'[[neighbors.afi-safis]]\nconfig.afi-safi-name = "{name}"\n' for name in FAMILIES)
CHARGEN = "[destination: 198.51.100.7/32][protocol: ==udp][source-port: ==19]"


@contextmanager
def running(command, log, **options):
    with (
        log.open("ab") as out,
        subprocess.Popen(command, stdout=out, stderr=out, **options) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()


class Lab:
    def __init__(self, folder, stack):
        self.folder, self._stack, self._port, self._api = folder, stack, free_port(), free_port()
        self.service = stack.enter_context(alert_service())
        (folder / "gobgpd.toml").write_text(GOBGPD.format(port=self._port))
        command = [need("gobgpd"), "-f", folder / "gobgpd.toml", "--pprof-disable"]
        command += ["--api-hosts", f"127.0.0.1:{self._api}"]
        stack.enter_context(running(command, folder / "gobgpd.log"))
        wait_until(lambda: "127.0.0.2" in self.gobgp("neighbor"), "gobgpd")

    def start(
        self, keys="", flags="--enforce", url=None, networks=NETWORKS, api=True, **environment
    ):
        """With the manual's own config for ExaBGP."""
        config, journal = self.folder / "c.toml", self.folder / "journal"
        config.write_text(f'{networks}[mitigation]\njournal = "{journal}"\n{keys}\n')
        manual = (Path(__file__).parents[2] / "docs/guides/mitigation.md").read_text()
        text = re.search(r"```\w*\n(process .*?)```", manual, re.S)[1]
        run = f"{' '.join(SKETCHWATCH)} mitigate -c {config} --url {url or self.service.url}"
        text = re.sub(r"run .*;", f"run {run} {flags};", text)
        text = re.sub(r"neighbor \S+ {", f"neighbor 127.0.0.1 {{ connect {self._port};", text)
        text = re.sub(r"local-address \S+;", "local-address 127.0.0.2;", text)
        (self.folder / "exabgp.conf").write_text(text if api else re.sub(r"api {.*", "", text))
        env = {"exabgp_api_cli": "false", "exabgp_daemon_user": getpass.getuser(), **environment}
        command = [need("exabgp"), "server", self.folder / "exabgp.conf"]
        exabgp = running(command, self.folder / "exabgp.log", env={**os.environ, **env})
        self.exabgp = self._stack.enter_context(exabgp)

    def gobgp(self, *words):
        command = [need("gobgp"), "-u", "127.0.0.1", "-p", str(self._api), *words]
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout

    def table(self, family=FAMILIES[0]):
        return json.loads(self.gobgp("global", "rib", "-a", family, "-j"))

    def expect(self, *routes, family=FAMILIES[0]):
        try:
            wait_until(lambda: set(self.table(family)) == set(routes), "the routes", 60)
        except AssertionError:
            assert set(self.table(family)) == set(routes), self.log

    def signal(self, number, guardian_too=False):
        for child in reversed(psutil.Process(self.exabgp.pid).children(recursive=guardian_too)):
            child.send_signal(number)

    @property
    def log(self):
        return (self.folder / "exabgp.log").read_text()


@pytest.fixture
def lab(tmp_path):
    with ExitStack() as stack:
        yield Lab(tmp_path, stack)


def test_a_detected_attack_reaches_the_router_and_goes_at_its_end(lab, serve):
    networks = '[[networks]]\nname = "ours"\nprefixes = ["172.16.0.0/16"]\n'
    monitor = '[[monitors]]\nname = "attacks"\nkind = "attacks"\nquiet_for = "10s"\n'
    served, rng = serve(networks + monitor, now_ms=now_ms()), np.random.default_rng(0)
    start_ms = now_ms() - 100_000

    def feed(make, seconds):
        for second in seconds:
            span = start_ms + second * 1000, start_ms + (second + 2) * 1000
            served.feed(make(rng, 200, span).to_json(sampling_rate=1))

    lab.start(url=served.url, networks=networks)
    feed(floods.ntp_amplification, range(0, 10, 2))
    narrow = "[destination-port: >=1024][source-port: ==123][packet-length: >=446&<=472]"
    lab.expect(f"[destination: 172.16.0.80/32][protocol: ==udp]{narrow}")
    feed(traffic.ordinary, range(10, 80, 2))
    lab.expect()


def test_every_sort_of_rule_arrives_and_none_outlives_the_command(lab):
    lab.start()
    host, to = "198.51.100.8", "[destination: 198.51.100.8/32]"
    lab.service.alerts = [
        attack(),
        attack(
            host,
            "proto = tcp and dst_port in (80, 443) and tcp_flags has SYN and not tcp_flags has ACK",
            "proto = udp and src_port = 0",
            "proto in (gre, 50) and packet_size in 400..500",
            "proto = icmp and icmp_type = 8",
            "proto = udp and src_port >= 1024 and not dst_port in (80, 443) and ip_length = 1000",
            "proto = tcp and src_addr = 203.0.113.9 and not tcp_flags has PSH",
        ),
        attack("2001:db8:5::/64", "proto = udp and src_port = 53", "proto in (44, 58)"),
        attack("192.0.2.9"),
    ]
    syn = f"{to}[protocol: ==tcp][destination-port: ==80 ==443][tcp-flags: S&!A]"
    lab.expect(
        *(CHARGEN, syn, f"{to}[protocol: ==icmp][icmp-type: ==8]"),
        f"{to}[protocol: ==udp][fragment: is-fragment]",
        f"{to}[protocol: ==udp][source-port: ==0]",
        f"{to}[protocol: ==udp][destination-port: <=79 >=81&<=442 >=444][source-port: >=1024]"
        "[packet-length: ==1000]",
        f"{to}[source: 203.0.113.9/32][protocol: ==tcp][tcp-flags: !P]",
        f"{to}[protocol: ==gre ==50][packet-length: >=400&<=500]",
    )
    table = json.dumps(lab.table()[syn]), json.dumps(lab.table()[CHARGEN])
    assert [re.search(r'"rate": (\d+)', text)[1] for text in table] == ["1250000", "0"]
    to = "[destination: 2001:db8:5::/64/0]"
    ipv6 = f"{to}[protocol: ==udp][source-port: ==53]", f"{to}[protocol: ==58]"
    lab.expect(*ipv6, f"{to}[fragment: is-fragment first-fragment]", family="ipv6-flowspec")
    lab.service.alerts = lab.service.alerts[:1]
    lab.expect(CHARGEN)
    lab.expect(family="ipv6-flowspec")

    lab.service.error, lab.service.alerts, asked = "it is restarting", [], lab.service.asked
    wait_until(lambda: lab.service.asked > asked + 2, "more questions")
    assert list(lab.table()) == [CHARGEN]
    lab.signal(signal.SIGKILL, guardian_too=True)  # Only the journal knows of the route.
    lab.expect()
    lab.service.error, lab.service.alerts = None, [attack()]
    lab.expect(CHARGEN)
    lab.service.error, lab.service.alerts = "it is restarting", []
    lab.signal(signal.SIGTERM)
    lab.expect()
    assert "refused" not in lab.log


def test_blackholes_go_when_the_command_is_killed_and_not_restarted(lab):
    lab.start('method = "blackhole"', exabgp_api_respawn="false")
    lab.service.alerts = [attack(), attack("198.51.100.8"), attack("2001:db8:5::1")]
    lab.expect("198.51.100.7/32", "198.51.100.8/32", family="ipv4")
    lab.expect("2001:db8:5::1/128", family="ipv6")
    assert "blackhole, no-export" in lab.gobgp("global", "rib")
    lab.service.alerts = lab.service.alerts[:1]
    lab.expect("198.51.100.7/32", family="ipv4")
    lab.expect(family="ipv6")
    lab.signal(signal.SIGKILL)
    lab.expect(family="ipv4")


def test_a_route_that_exabgp_refuses_is_tried_again_and_shown_as_refused(lab):
    lab.service.alerts = [attack()]
    lab.start(api=False)  # No neighbour takes routes from the process.
    wait_until(lambda: "after 4 tries, the route is not in force" in lab.log, "the last try", 60)
    assert lab.log.count("INFO announce flow route") == 4
    config = lab.folder / "c.toml"
    assert [rule["state"] for rule in listed(config)] == ["refused"]
    journal = json.loads((lab.folder / "journal").read_text())
    assert (len(journal["routes"]), len(journal["refused"])) == (0, 1)
    assert "ExaBGP: announce failed: after 4" in cli("routes", "log", "-c", config).stdout
    done = cli("routes", "add", "-c", config, "--yes", "--where", "dst_addr = 198.51.100.9")
    assert (done.returncode, "refused" in done.stderr) == (1, True)


def test_routes_by_hand_reach_the_router_and_outlast_a_restart(lab):
    lab.service.alerts = [attack()]
    lab.start()
    lab.expect(CHARGEN)
    config, where = lab.folder / "c.toml", "dst_addr = 198.51.100.9 and proto = gre"
    [automatic] = listed(config)
    assert automatic["state"] == "announced"
    assert " announced " in cli("routes", "add", "-c", config, "--yes", "--where", where).stdout
    by_hand = "[destination: 198.51.100.9/32][protocol: ==gre]"
    lab.expect(CHARGEN, by_hand)
    assert cli("routes", "lift", "-c", config, automatic["id"]).returncode == 0
    lab.expect(by_hand)
    lab.signal(signal.SIGKILL)
    wait_until(lambda: lab.log.count("INFO announce flow route") == 3, "the restart", 60)
    assert [(rule["by"], rule["state"]) for rule in listed(config)] == [("hand", "announced")]
    lab.expect(by_hand)


def test_a_dry_run_under_exabgp_announces_nothing(lab):
    lab.service.alerts = [attack()]
    lab.start(flags="")
    wait_until(lambda: "dry run: announce" in lab.log, "the command")
    wait_until(lambda: "Establ" in lab.gobgp("neighbor"), "the session")
    asked = lab.service.asked
    wait_until(lambda: lab.service.asked > asked + 1, "more questions")
    assert lab.table() == {}
