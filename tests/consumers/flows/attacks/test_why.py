"""`replay --why`, and the inputs that once paged."""

import json

import pytest

from consumers.demo.packets.tables import UDP, to_json, together
from tests.support.attacks import HOST, SFLOW, kind, ntp, packets, web
from tests.support.tools import cli


@pytest.fixture(scope="module")
def flows(tmp_path_factory):
    calls = packets(kind(UDP, (100, 1200), dst=9000), 300, 6e4, to="192.0.2.30", lasting=1)
    tables = ntp(), ntp(1.5e4, to="192.0.2.20"), calls, web(to="192.0.2.200")
    path = tmp_path_factory.mktemp("why") / "flows.json"
    path.write_bytes(b"\n".join(to_json(SFLOW.export(together(*tables)))))
    return path


@pytest.mark.parametrize(
    ("host", "phrases"),
    [
        (HOST, [f"raised an attack on {HOST}", "no real use brings in bulk"]),
        ("192.0.2.20", ["raised nothing", "The hostile traffic reached only"]),
        ("192.0.2.30", ["raised a surge", "was not hostile", "its conversations last"]),
        ("192.0.2.99", ["raised nothing", "No flow to 192.0.2.99 was sampled"]),
    ],
)
def test_it_says_how_a_host_was_judged(flows, host, phrases):
    said = cli("replay", "--why", host, flows).stdout
    assert [phrase for phrase in phrases if phrase not in said] == []


def test_it_needs_an_address(flows):
    done = cli("replay", "--why", "acme", flows)
    assert done.returncode and "--why" in done.stderr and "acme" in done.stderr


@pytest.mark.parametrize(("kind_", "early_s"), [("SFLOW_5", 0), ("IPFIX", 2**32 / 1000)])
def test_sizes_are_ip_lengths_and_wrapped_starts_are_unwrapped(tmp_path, kind_, early_s):
    is_sflow, lines = kind_ == "SFLOW_5", []
    for number in range(400):
        end_s = 1_767_225_660 + number // 100
        start_s = end_s - (0 if is_sflow else 60 + early_s)
        times = {"time_received_ns": end_s, "time_flow_end_ns": end_s}
        times["time_flow_start_ns"] = start_s
        flow = {name: round(s * 1000) * 10**6 for name, s in times.items()}
        flow |= {"type": kind_, "src_addr": f"100.64.{number >> 8}.{number & 255}"}
        flow |= {"dst_addr": HOST, "proto": 17, "src_port": 123, "dst_port": 80}
        flow |= {"sampling_rate": 10**5, "packets": 1, "bytes": 468 + 18 * is_sflow}
        lines.append(json.dumps(flow))
    (tmp_path / "flows.json").write_text("\n".join(lines))
    alerts = cli("replay", "--json", "--alerts", tmp_path / "flows.json").stdout.splitlines()
    first = next(alert for alert in map(json.loads, alerts) if alert["alert"] == "attack")
    assert first["vectors"][0]["filter"].endswith("ip_length >= 446 and ip_length <= 472")
    assert is_sflow or first["pps"] == pytest.approx(4e7 / 60, rel=0.05)
