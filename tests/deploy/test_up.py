"""What `make up` would run, and what it refuses. `make up-chaos` kills its real parts."""

import socket
import subprocess

import pytest

from deploy.kafka.launcher import free_port
from deploy.up import options, requirements, worker_config
from deploy.up.__main__ import main
from deploy.up.backoff import STEADY_S, Backoff
from deploy.up.data_folder import DataFolder
from deploy.up.errors import REFUSED_STATUS, Refusal
from deploy.up.parts import Goflow2
from tests.support.tools import need
from tests.support.up import ROOT, UP, Installation


@pytest.fixture
def site(tmp_path):
    return Installation(tmp_path)


def goflow2_flags(folder, *arguments):
    chosen = options.parse(["--kafka-port", str(free_port()), *arguments])
    return dict(flag.split("=", 1) for flag in Goflow2(chosen, DataFolder(folder)).command[1:])


def test_by_default_only_the_flow_ports_are_beyond_loopback(tmp_path):
    flags = goflow2_flags(tmp_path)
    listeners = [url.partition("?")[0] for url in flags["-listen"].split(",")]
    assert listeners == ["flow://:2055", "flow://:4739", "flow://:6343"]
    assert flags["-addr"].startswith("127.0.0.1:")
    assert str(options.parse([]).listen) == "127.0.0.1:9464"
    assert str(options.parse(["--listen", ":80"]).listen) == "127.0.0.1:80"
    assert f"/{options.parse([]).data.name}/" in (ROOT / ".gitignore").read_text().split()


def test_collect_replaces_the_usual_ports(tmp_path):
    arguments = ["--collect", "[::1]:9995", "--collect", "127.0.0.1:9996"]
    listeners = goflow2_flags(tmp_path, *arguments)["-listen"].split(",")
    assert [url.partition("?")[0] for url in listeners] == [
        "flow://[::1]:9995",
        "flow://127.0.0.1:9996",
    ]
    words = "UDP port 9995 of ::1, or UDP port 9996 of 127.0.0.1"
    assert options.parse(arguments).where_to_send == words


@pytest.mark.parametrize(
    ("argument", "complaint"),
    [
        ("--collect=2055", "expected HOST:PORT"),
        ("--collect=::1:2055", "expected HOST:PORT"),
        ("--listen=127.0.0.1:0", "expected a port"),
        ("--kafka-port=65536", "expected a port"),
        ("--retention-mb=1", "at least 16"),
        ("--data=a,b", "has a comma"),
    ],
)
def test_a_wrong_option_is_explained(argument, complaint, capsys):
    with pytest.raises(SystemExit):
        options.parse([argument])
    assert complaint in capsys.readouterr().err


@pytest.mark.parametrize(
    ("port", "kind", "flag"),
    [
        ("flow_port", socket.SOCK_DGRAM, "--collect"),
        ("page_port", socket.SOCK_STREAM, "--listen"),
        ("kafka_port", socket.SOCK_STREAM, "--kafka-port"),
    ],
)
def test_a_port_in_use_is_refused_even_if_it_could_be_shared(site, port, kind, flag, capsys):
    with socket.socket(type=kind) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)  # As another goflow2 has.
        other.bind(("127.0.0.1", getattr(site, port)))
        assert main(["--data", str(site.data), *site.arguments]) == REFUSED_STATUS
    said = capsys.readouterr().err
    assert f"127.0.0.1:{getattr(site, port)} is in use" in said
    assert flag in said


def test_a_folder_has_one_supervisor(site, capsys):
    with DataFolder(site.data).lock("up"):
        assert main(["--data", str(site.data), *site.arguments]) == REFUSED_STATUS
    assert "is in use by process" in capsys.readouterr().err


def test_the_ports_are_kept_until_another_is_asked_for(tmp_path):
    folder, first, second = DataFolder(tmp_path), free_port(), free_port()
    ports = folder.ports(first)
    assert folder.ports(None) == ports
    assert folder.ports(second) == folder.ports(None) == ports._replace(kafka=second)
    folder.ports_file.write_text("[")
    with pytest.raises(Refusal, match="damaged"):
        folder.ports(None)


def test_a_bad_config_ends_the_start(site):
    need("java"), need("mvn"), need("goflow2")
    site.config.write_text("[[routers]]\nadress = 1\n")
    command = [*UP, "--data", str(site.data), *site.arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == REFUSED_STATUS
    assert "adress" in done.stdout
    assert "worker could not start" in done.stderr


@pytest.mark.parametrize(
    ("line", "remedy"),
    [('topic = "other"', 'topic = "flow-messages"'), ('format = "goflow2"', "Remove format")],
)
def test_a_config_that_would_not_read_the_flows_is_refused(site, line, remedy):
    site.config.write_text(f'[[streams]]\nname = "flows"\n{line}\n')
    with pytest.raises(Refusal, match=remedy):
        worker_config.check(site.config)


def test_a_key_that_an_option_overrides_is_mentioned(site, caplog):
    site.config.write_text('[http]\nlisten = "127.0.0.1:1"\n')
    worker_config.check(site.config)
    assert caplog.messages == ["[http] listen in the config is not used: --listen decides it"]


def test_missing_programs_are_named_as_debian_packages(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match=r"apt-get install .*default-jre-headless maven"):
        requirements.main()


def test_the_delay_doubles_until_a_part_has_run_steadily():
    backoff = Backoff()
    assert [backoff.delay_s(0) for _ in range(7)] == [1, 2, 4, 8, 16, 30, 30]
    assert [backoff.delay_s(STEADY_S), backoff.delay_s(0)] == [1, 2]
