import getpass
import json
import re
import socket
from contextlib import ExitStack

import pytest

from consumers.core.errors import UserError
from consumers.core.units import HOUR, MINUTE, epoch_ms, now_ms
from consumers.mitigation import control
from consumers.mitigation.messages import AddRoute, LiftRoute, ListRoutes
from tests.support.mitigation import NETWORKS, alert_service, attack, listed, mitigating, settle
from tests.support.tools import cli, wait_until

GRE = "dst_addr = 198.51.100.9 and proto = gre"


class Site:
    def __init__(self, folder, stack):
        # Too long a path for a socket's address.
        self.config, self.journal = folder / "c.toml", folder / ("long" * 30) / "journal"
        self.service, self._stack = stack.enter_context(alert_service()), stack
        self.configure()

    def configure(self, keys=""):
        self.config.write_text(f'{NETWORKS}[mitigation]\njournal = "{self.journal}"\n{keys}')

    def start(self, *flags):
        return self._stack.enter_context(mitigating(self.config, self.service, *flags))

    def routes(self, *arguments, input=""):
        return cli("routes", *arguments, "-c", self.config, input=input)

    def ask(self, request):
        return control.ask(control.find(self.journal, None), request)

    def add(self, where, **fields):
        return self.ask(AddRoute(where, confirmed=True, **fields))

    def hosts(self):
        rules = self.ask(ListRoutes()).rules
        return {int(re.search(r"(\d+)/32", rule.rule)[1]): rule for rule in rules}


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(tmp_path, stack)


def test_a_route_is_shown_and_confirmed_before_it_is_added(site):
    process = site.start()
    for answer, why in (("n\n", "nothing is done"), ("", "--yes")):
        done = site.routes("add", "--where", GRE, input=answer)
        assert (done.returncode, why in done.stderr) == (1, True)
        assert re.search(r"bytes +unknown.*For 30m, as a dry run.*protocol gre", done.stdout, re.S)
    assert "announce" not in process.output()
    assert site.routes("add", "--where", GRE, "--for", "10m", input="y\n").returncode == 0
    assert "dry run: announce flow route { match { destination 198.51.100.9/32" in process.output()
    [rule] = listed(site.config)
    assert (rule["state"], rule["by"], rule["user"]) == ("dry run", "hand", getpass.getuser())
    assert abs(epoch_ms(rule["expires"]) - epoch_ms(rule["since"]) - 10 * MINUTE) <= 1000
    assert cli("routes", "-c", site.config, "lift", rule["id"]).returncode == 0
    assert "dry run: withdraw" in process.output()


def test_routes_by_hand_obey_the_config(site):
    site.configure('protected = ["198.51.100.53"]\nmax_rules = 2')
    site.service.alerts = [attack()]
    site.start("--enforce")
    for where, fields, why in [
        ("dst_addr = 192.0.2.1 and proto = gre", {}, "outside"),
        ("dst_addr = 198.51.100.53 and proto = gre", {}, "protected"),
        ("dst_addr in 198.51.100.128/25", {}, "ban_prefixes"),
        ("dst_addr in 198.51.100.0/24 and proto = gre", {}, "max_rules is 2"),
        ("proto = gre", {}, "must name a dst_addr"),
        ("", {}, "nothing is done"),
        (f"{GRE} and src_as = 1", {}, "cannot match src_as"),
        (f"{GRE}\nshutdown", {}, "cannot be read"),
        (GRE, {"for_ms": HOUR}, "expire, which is 30m"),
        (GRE, {"for_ms": 0}, "expire"),
        (GRE, {"reason": "x" * 501}, "cannot be read"),
        (GRE, {"reason": "\udcff"}, "UTF-8"),
    ]:
        with pytest.raises(UserError, match=why):
            site.add(where, **fields)
    with pytest.raises(UserError, match="no rule has the id"):
        site.ask(LiftRoute("absent"))
    assert "protected" in site.add("dst_addr in 198.51.100.52/31 and proto = gre").plan.notes[0]
    assert "gives way" in site.add(GRE).plan.notes[0]
    states = {host: rule.state for host, rule in site.hosts().items()}
    assert states == {52: "unconfirmed", 9: "unconfirmed", 7: "left out"}
    site.add(GRE, for_ms=1)
    wait_until(lambda: set(site.hosts()) == {52, 7}, "the route to expire")


def test_a_blackhole_by_hand_is_never_wider_than_its_filter(site):
    site.configure('method = "blackhole"')
    site.start()
    with pytest.raises(UserError, match="may test only dst_addr"):
        site.add(GRE)
    assert site.add("dst_addr = 198.51.100.9").rules[0].rule.startswith("route 198.51.100.9/32 ")


@pytest.mark.parametrize("stop", ["terminate", "kill"])
def test_decisions_and_the_log_survive_a_restart(site, stop):
    cut_off = attack("198.51.100.8")
    site.service.alerts = [attack(), cut_off]
    process = site.start("--enforce")
    site.add(GRE, for_ms=5 * MINUTE, reason="ticket 7")
    site.add("dst_addr = 198.51.100.10 and proto = gre")
    site.ask(LiftRoute(site.hosts()[7].id, "a resolver"))
    site.service.alerts = [attack(), cut_off | {"end_unknown": True}]
    settle(site.service)
    site.service.alerts = [attack()]
    before = site.hosts()
    getattr(process, stop)()
    process.wait()

    events = json.loads(site.routes("log", "--json").stdout)["items"]
    assert [(event["action"], event["by"], event["why"][:12]) for event in events[:6]] == [
        ("announce", "automatic", "198.51.100.7"),
        ("announce", "automatic", "198.51.100.8"),
        ("announce", "hand", "ticket 7"),
        ("announce", "hand", "dst_addr = 1"),
        ("lift", "hand", "a resolver"),
        ("keep", "automatic", "the flows ha"),
    ]
    assert all(abs(epoch_ms(event["time"]) - now_ms()) < HOUR for event in events)

    site.configure('protected = ["198.51.100.10"]')
    process = site.start("--enforce")
    after = site.hosts()
    assert {host: rule.expires for host, rule in after.items()} == {
        host: before[host].expires for host in (8, 9)
    }
    assert after[8].end_unknown
    assert "is not put back" in process.output()
    assert len(list(site.journal.parent.glob("*.sock"))) == 1


def test_it_says_when_none_runs_or_two_do(site):
    done = site.routes("list")
    assert (done.returncode, "no `sketchwatch mitigate` is running" in done.stderr) == (1, True)
    real, dry = site.start("--enforce"), site.start()
    wait_until(lambda: len(list(site.journal.parent.glob("*.sock"))) == 2, "both")
    done = site.routes("list")
    assert done.returncode == 1
    assert set(re.findall(r"\d+", done.stderr)) == {str(real.pid), str(dry.pid)}
    assert "dry run" in site.routes("list", "--pid", dry.pid).stdout
    dry.kill()  # It leaves its socket.
    dry.wait()
    assert site.routes("list").stdout == "There are no rules.\n"


def test_the_socket_is_private_and_outlasts_bad_requests(site, monkeypatch):
    site.start()
    path = control.find(site.journal, None)
    assert path.stat().st_mode & 0o777 == 0o660
    monkeypatch.chdir(path.parent)
    with socket.socket(socket.AF_UNIX) as silent, socket.socket(socket.AF_UNIX) as garbled:
        silent.connect(path.name)
        garbled.connect(path.name)
        garbled.sendall(b"\xff{\n")
        assert b"cannot be read" in garbled.recv(1000)
        assert site.hosts() == {}


def test_text_stays_text(site):
    text = "[red]\x1b[2J\nforged"
    site.service.alerts = [attack(summary=text), attack("198.51.100.8", text, separable=False)]
    process = site.start("--enforce")
    added = site.routes("add", "--yes", "--where", GRE.replace(" and", "\nand"), "--reason", text)
    shown = [site.routes(*words).stdout for words in (["list"], ["log"], ["list", "--json"])]
    for output in (added.stdout, *shown, process.output()):
        assert "forged" in output
        assert not re.search("\x1b|^forged|^and", output, re.M)
