"""sketchwatch incidents, on a worker and on files."""

import csv
import io
import json
from itertools import islice

import pytest

from consumers.demo import flows
from tests.support.incidents import CONFIG, HARM, REASON, Script, attack, play
from tests.support.served import at
from tests.support.tools import cli

HOSTILE = '=cmd|"\x1b[2J[bold]'


@pytest.fixture
def worker(serve, monkeypatch):
    many = [attack(400 + n, network=None) for n in range(520)]
    Script(monkeypatch, [attack(60), attack(70, network=HOSTILE, reasons=(HOSTILE,)), *many])
    made = serve(CONFIG + "incidents_per_day = 600")
    play(made, 0, 2000)
    return made


def test_it_lists_every_page_of_a_worker(worker):
    found = json.loads(cli("incidents", "--url", worker.url, "--json").stdout)
    assert found == worker.get("/api/v1/incidents?limit=1000") and len(found["incidents"]) == 522
    done = cli("incidents", "--url", worker.url, "--network", "acme", "--start", at(-60))
    assert " ".join(done.stdout.splitlines()[1].split()) == (
        "2026-01-01 00:01:00 ended 5m 00s 192.0.2.10 acme 3.4 Gbps, 1.25 Mpps "
        "NTP amplification and SYN flood"
    )
    assert done.stderr == f"warning: Attacks that ended before {at(0)} are not on record\n"


def test_a_report_has_all_that_a_customer_asks_and_text_stays_text(worker):
    asked = "incidents", "--url", worker.url, "--end", at(100)
    report = cli(*asked, "--report").stdout
    for part in (
        "Attack on 192.0.2.10\n",
        "Customer    acme\nBegan       2026-01-01 00:01:00 UTC\n",
        "Ended       2026-01-01 00:06:00 UTC\n",
        "400 kpps, about 91,000 sources, 2026-01-01 00:03:00 to 00:06:00",
        "AS64501 Example 40%",
        "edge-2 peering 100%",
        "dst_addr = 192.0.2.10 and proto = udp and src_port = 123",
        REASON,
        HARM,
    ):
        assert part in report
    table = cli(*asked, "--csv").stdout
    for text in (report, table, cli(*asked).stdout):
        assert "\\x1b[2J[bold]" in text and text.replace("\n", "").isprintable()
    hostile, plain = csv.DictReader(io.StringIO(table))
    assert hostile["network"].startswith("'=") and hostile["reasons"].startswith("'=")
    assert (plain["began"], plain["ended"], plain["network"]) == (at(60), at(360), "acme")


def test_files_need_no_service(tmp_path):
    lines = (line for second in islice(flows.recording(), 100) for line in second)
    (tmp_path / "flows.json").write_bytes(b"\n".join(lines))
    config = '[[networks]]\nname = "shop"\nprefixes = ["172.16.0.0/16"]\n'
    (tmp_path / "own.toml").write_text(
        config + '[[monitors]]\nname = "f2"\nkind = "f2"\nkey = ["proto"]'
    )
    done = cli("incidents", "--json", "flows.json", cwd=tmp_path)
    (found,) = json.loads(done.stdout)["incidents"]
    assert (found["key"], found["state"]) == ({"victim": "172.16.0.80"}, "firing")
    done = cli("incidents", "-c", "own.toml", "--network", "shop", "flows.json", cwd=tmp_path)
    assert done.stdout.splitlines()[1].split()[2] == "running"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--json", "--csv"], "only one of"),
        (["--start", "soon"], '"start" must be a time'),
        (["--url", "127.0.0.1:1", "flows.json"], "not both"),
    ],
)
def test_a_mistake_is_named(arguments, cause):
    done = cli("incidents", *arguments)
    assert done.returncode and cause in done.stderr and "Traceback" not in done.stderr
