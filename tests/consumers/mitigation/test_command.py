import json
import shutil
import subprocess
from pathlib import Path

import pytest

from consumers.core.errors import UserError
from consumers.core.units import MINUTE, iso_time, now_ms
from consumers.mitigation.journal import Journal
from consumers.mitigation.outputs import Enforcer
from consumers.mitigation.rules import Ban, Route
from tests.support.mitigation import NETWORKS, alert_service, attack, mitigating, settle
from tests.support.tools import SKETCHWATCH, cli

FIXTURES = Path(__file__).parents[2] / "fixtures/mitigation"
RULE = (
    "flow route { match { destination 198.51.100.7/32; protocol udp; source-port =19; } "
    "then { discard; } }"
)
# As version 1 was first written.
JOURNAL = (
    '{"version":1,"routes":[{"match":"route 198.51.100.1/32","action":"next-hop 192.0.2.1"},'
    '{"match":"route 198.51.100.2/32","action":"next-hop 192.0.2.1"}],"bans":{'
    '"198.51.100.1":{"address":"198.51.100.1","outgoing":false,"pps":5,"details":""},'
    '"198.51.100.2":{"address":"198.51.100.2","outgoing":false,"pps":6,"details":""},'
    '"198.51.100.3":{"address":"198.51.100.3","outgoing":false,"pps":7,"details":""}},'
    '"unconfirmed":["198.51.100.3"]}'
)


@pytest.fixture
def script(tmp_path):
    path = tmp_path / "notify me"
    path.write_text(f'#!/bin/sh\necho shutdown\n{{ echo "$#: $*"; cat; }} >> {tmp_path}/calls\n')
    path.chmod(0o755)
    (tmp_path / "c.toml").write_text(f'{NETWORKS}[mitigation]\nnotify_script = "{path}"\n')
    return path


def lines(*messages):
    return "".join(f"{m if isinstance(m, str) else json.dumps(m)}\n" for m in messages)


def test_a_dry_run_shows_all_and_does_nothing(tmp_path, script):
    broken = attack(since="yesterday"), attack(vectors=3), "[" * 10**5, "x" * (3 << 20)
    text = lines({"kind": "heavy_hitters"}, *broken, attack(), attack(state="resolved"))
    done = cli("mitigate", "-c", "c.toml", "-", input=text, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, "")
    shown = [line[9:] for line in done.stderr.splitlines() if line.startswith("dry run: ")]
    call = f"'{script}' 198.51.100.7 incoming 125000"
    assert shown == [f"announce {RULE}", f"{call} ban", f"withdraw {RULE}", f"{call} unban"]
    assert "standard input: line 3 is skipped" in done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"c.toml", script.name}


def verbs(text):
    return [line.removeprefix("dry run: ").split()[0] for line in text.splitlines() if "{" in line]


def test_a_surge_neither_starts_nor_ends_a_rule(tmp_path):
    surge, ended = attack(alert="surge"), attack(alert="surge", state="resolved", revision=3)
    other = attack("198.51.100.8")
    text = lines(attack("198.51.100.9", alert="surge"), surge, attack(), ended, other)
    shown = cli("mitigate", "-", input=text, cwd=tmp_path).stderr
    assert verbs(shown) == ["announce", "announce", "withdraw", "withdraw"]
    assert "198.51.100.9" not in shown


@pytest.mark.parametrize(
    ("minutes", "more", "acts"),
    [
        (25, "", False),
        (7, "", True),
        (7, '[mitigation]\nmax_age = "2m"', False),
        (22, '[[streams]]\nname = "flows"\nflush = "15m"', True),
    ],
)
def test_only_a_dry_run_on_a_file_acts_on_the_past(tmp_path, minutes, more, acts):
    (tmp_path / "c.toml").write_text(NETWORKS + more)
    text = lines(attack(window_end=iso_time(now_ms() - minutes * MINUTE)))
    done = cli("mitigate", "-c", "c.toml", "--enforce", "-", input=text, cwd=tmp_path)
    assert verbs(done.stdout) == ["announce", "withdraw"] * acts
    assert ("too old" in done.stderr) != acts
    done = cli("mitigate", "-c", "c.toml", "-", input=text, cwd=tmp_path)
    assert verbs(done.stderr) == ["announce", "withdraw"]


def test_following_the_service_it_skips_a_backlog_and_asks_how_attacks_ended(tmp_path):
    config = tmp_path / "c.toml"
    config.write_text(f'{NETWORKS}[state]\ndir = "{tmp_path}/state"')
    cut_off, over = attack(), attack("198.51.100.8")
    with alert_service() as service, mitigating(config, service) as process:
        old = attack("198.51.100.9", window_end=iso_time(now_ms() - 25 * MINUTE))
        service.alerts = [cut_off, over, old]
        settle(service)
        ending = {"state": "resolved", "summary": "It was. No flows at all have come since"}
        service.recent, service.alerts = [cut_off | ending, over | {"state": "resolved"}], []
        settle(service)
        settle(service)
        shown = process.output()
    assert verbs(shown) == ["announce", "announce", "withdraw"]
    assert f"withdraw {RULE}" not in shown
    assert "198.51.100.7: the flows have stopped, so the attack's end is unknown" in shown


def test_enforced_rules_go_when_the_alerts_run_out(tmp_path, script):
    (tmp_path / "alerts").write_text(lines(attack(summary="$(touch x)\nb"), attack(revision=1)))
    done = cli("mitigate", "-c", "c.toml", "--enforce", "alerts", cwd=tmp_path)
    assert done.stdout.splitlines() == [f"announce {RULE}", f"withdraw {RULE}"]
    assert (tmp_path / "calls").read_text().splitlines() == [
        "4: 198.51.100.7 incoming 125000 ban",
        "$(touch x)\\nb",
        "flood: dst_addr in 198.51.100.7 and proto = udp and src_port = 19",
        "4: 198.51.100.7 incoming 125000 unban",
    ]
    left = json.loads((tmp_path / "sketchwatch-state/mitigation.json").read_text())
    assert (left["routes"], left["bans"]) == ([], {})


def test_a_rule_expires_while_the_source_is_silent_and_it_ends_with_exabgp(tmp_path):
    (tmp_path / "c.toml").write_text(f'{NETWORKS}[mitigation]\nexpire = "300ms"\n')
    command = [*SKETCHWATCH, "mitigate", "-c", "c.toml", "--enforce", "-"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
        print(json.dumps(attack()), file=process.stdin, flush=True)
        assert [process.stdout.readline().split()[0] for _ in "12"] == ["announce", "withdraw"]
        process.stdout.close()
        assert process.wait(60) == 0


def test_a_restart_takes_over_from_the_journal(tmp_path, script):
    path = tmp_path / "journal"
    path.write_text(JOURNAL)
    with (tmp_path / "out").open("wb") as out:
        enforcer = Enforcer(str(script), Journal(path), out.fileno())
        with pytest.raises(UserError, match="in use"):
            Journal(path)
        bans = [Ban(f"198.51.100.{host}", False, 9) for host in (2, 3)]
        enforcer.apply([Route("route 198.51.100.2/32", "next-hop 192.0.2.1"), *bans])
        enforcer.close()
    commands = [line.split()[:3:2] for line in (tmp_path / "out").read_text().splitlines()]
    assert [f"{verb} {prefix[-4]}" for verb, prefix in commands] == [
        *("withdraw 1", "announce 2", "withdraw 2")
    ]
    calls = [line.split() for line in (tmp_path / "calls").read_text().splitlines()]
    assert [f"{call[4]} {call[1][-1]}" for call in calls] == [
        *("unban 1", "ban 3", "unban 2", "unban 3")
    ]


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_journal_opens_whole(tmp_path, version):
    path = Path(shutil.copy(FIXTURES / f"journal-{version}.json", tmp_path))
    old = json.loads(path.read_text())
    Journal(path).close()
    new = json.loads(path.read_text())
    assert all(old.values())
    assert {name: new[name] for name in old} == old | {"version": 2}


def test_the_journals_folder_can_be_entered_under_exabgps_umask(tmp_path):
    (tmp_path / "c.toml").write_text(NETWORKS)
    done = cli("mitigate", "-c", "c.toml", "--enforce", "-", input="", cwd=tmp_path, umask=0o137)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "sketchwatch-state").stat().st_mode & 0o777 == 0o750


def test_an_unban_that_fails_is_left_for_the_next_start(tmp_path):
    journal = Journal(tmp_path / "journal")
    enforcer = Enforcer("false", journal)
    enforcer.apply([Ban("198.51.100.1", False, 1)])
    enforcer.close()
    assert list(Journal(tmp_path / "journal").entries.bans) == ["198.51.100.1"]


@pytest.mark.parametrize("text", ["", JOURNAL.replace("next-hop", "\\nshutdown"), '{"version":3}'])
def test_a_damaged_journal_is_refused(tmp_path, text):
    (tmp_path / "journal").write_text(text)
    with pytest.raises(UserError, match="restart ExaBGP"):
        Journal(tmp_path / "journal")


@pytest.mark.parametrize(
    ("arguments", "why"),
    [(["--enforce", "-"], "[[networks]]"), (["absent"], "No such file"), (["-"], "replay --json")],
)
def test_mistakes_are_explained(tmp_path, arguments, why):
    done = cli("mitigate", *arguments, input='{"src_addr": "192.0.2.1"}\n', cwd=tmp_path)
    assert (done.returncode, done.stdout) == (1, "")
    assert why in done.stderr.splitlines()[-1]
