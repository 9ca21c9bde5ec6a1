"""Formats through the command line, real Kafka and a real goflow2."""

import gzip
import json
import socket
import struct
import subprocess
from ipaddress import ip_address

import pytest

from consumers.demo import protobuf_flows
from deploy.kafka.launcher import free_port
from tests.support import traffic
from tests.support.decoding import read
from tests.support.registry import PMACCT as PMACCT_AVRO
from tests.support.registry import Registry, avro, pmacct_record
from tests.support.tools import SKETCHWATCH, cli, need, replay, wait_until

STREAM = '[[streams]]\nname = "flows"\ntopic = "$TOPIC"\nidle = "2s"\n'


def tops(results):
    return [result for result in results if result["monitor"] == "top-sources"]


def pmacct_line(second, size):
    moment = f"2026-01-01 00:{second // 60:02}:{second % 60:02}"
    return json.dumps({"ip_src": "10.0.0.1", "stamp_updated": moment, "bytes": size}).encode()


# The last is over a minute late, which pmacct's grace allows and goflow2's does not.
PMACCT = [*(pmacct_line(120, 1) for _ in range(9)), pmacct_line(50, 100)]


def test_replay_recognises_a_pipe_and_takes_its_grace():
    command = [*SKETCHWATCH, "replay", "--json", "-"]
    piped = gzip.compress(b"\n".join(PMACCT))
    done = subprocess.run(command, input=piped, capture_output=True, check=True)
    assert done.stderr.decode().splitlines() == [
        "recognised pmacct JSON",
        "10 records read, 0 skipped",
        'warning: no record has a value for "dst_addr"',
    ]
    assert [top["total"] for top in tops(map(json.loads, done.stdout.splitlines()))] == [100, 9]


def test_a_flow_from_2128_and_one_with_no_address(tmp_path):
    flows = traffic.flows(300, 180)
    odd = {"time_received_ns": 5008454549467889664, "src_addr": "10.0.0.1", "bytes": 1}
    empty = {"time_received_ns": traffic.START_MS, "src_addr": "", "proto": "HOPOPT", "bytes": 9**9}
    lines = [json.dumps(odd).encode(), json.dumps(empty).encode(), *flows.to_json()]
    (tmp_path / "flows").write_bytes(b"\n".join(lines))
    windows = tops(replay(tmp_path / "flows"))
    assert sum(top["records"] for top in windows) == 301
    assert sum(top["total"] for top in windows) == flows.size.sum() + 9**9
    assert max(item["upper"] for item in windows[0]["items"]) < 9**9


def test_piped_tables_do_not_wrap_and_a_closed_pipe_is_quiet(tmp_path):
    key = "k" * 150
    lines = (json.dumps({"t": 10**9 + 60 * n, "key": key}) for n in range(2000))
    (tmp_path / "events").write_text("\n".join(lines))
    (tmp_path / "config").write_text(
        '[[streams]]\nname = "s"\nformat = "json"\ntime = "t"\n'
        '[[monitors]]\nname = "m"\nkind = "heavy_hitters"\nkey = ["key"]\n'
    )
    command = [*SKETCHWATCH, "replay", "-c", tmp_path / "config", tmp_path / "events"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert key in process.stdout.read(1000).decode()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_run_recognises_a_topic_that_was_empty_at_start(site):
    site.configure(STREAM)
    site.create_topic(1)
    worker = site.start().wait_ready()
    site.produce(PMACCT)
    assert [top["total"] for top in site.wait_for_records("top-sources", 10)] == [100, 9]
    assert f"recognised pmacct JSON on {site.topic}; the grace is 90s" in worker.log
    assert "restarting" not in worker.log


def test_send_and_run_with_protobuf_and_csv(site, tmp_path):
    flows = traffic.flows(500, 50)
    (tmp_path / "flows.bin").write_bytes(b"\n".join(protobuf_flows.encode(flows)) + b"\n")
    (tmp_path / "flows.csv").write_text("time;src_addr;bytes\n2026-01-01T00:00:55Z;10.9.9.9;7\n")
    config = site.configure(STREAM + 'grace = "1m"')
    files = tmp_path / "flows.bin", tmp_path / "flows.csv"
    sent = cli("send", "-c", config, "--bootstrap", site.bootstrap, *files)
    assert "recognised goflow2 protobuf\nrecognised flows in CSV\n501 messages" in sent.stderr
    worker = site.start()
    (top,) = site.wait_for_records("top-sources", 501)
    assert top["total"] == flows.size.sum() + 7
    assert worker.log.count("recognised") == 1


def test_a_topic_in_the_wrong_format_gives_one_message(site):
    site.configure(STREAM + 'format = "goflow2"')
    site.create_topic(2)
    site.produce(protobuf_flows.encode(traffic.flows(300, 10)))
    worker = site.start()
    site.wait_for(lambda: len(site.received("dead-letters")) >= 300, "the dead letters")
    assert worker.log.count('format = "goflow2-protobuf"') == 1
    assert worker.log.count("skipped") == 1


def netflow_v5(sources, rate):
    header = struct.pack(">HHIIIIBBH", 5, len(sources), 9000, 1_767_225_600, 0, 1, 0, 0, rate)
    flow = struct.Struct(">4s4s4xHHIIIIHHxBBxHH4x")
    rest = ip_address("10.10.0.10").packed, 3, 4, 2, 1500, 1000, 3500, 1234, 443, 18, 6, 64500, 10
    return header + b"".join(flow.pack(ip_address(source).packed, *rest) for source in sources)


@pytest.mark.parametrize("output", ["json", "bin"])
def test_a_real_goflow2(output, tmp_path):
    program = need("goflow2")
    port, path = free_port(), tmp_path / "flows"
    command = [program, "-listen", f"netflow://127.0.0.1:{port}", "-format", output]
    command += ["-addr", "127.0.0.1:0", "-transport.file", path]
    sources = [f"10.0.0.{host}" for host in range(30)]
    with subprocess.Popen(command) as collector, socket.socket(type=socket.SOCK_DGRAM) as router:

        def written():  # Datagrams that come before it listens are lost.
            router.sendto(netflow_v5(sources, 100), ("127.0.0.1", port))
            return path.exists() and path.stat().st_size

        try:
            wait_until(written, "goflow2's output")
        finally:
            collector.terminate()
    expected = {
        "dst_addr": "10.10.0.10",
        "sampler_address": "127.0.0.1",
        "in_if": 3,
        "out_if": 4,
        "packets": 200,
        "bytes": 150_000,
        "duration_ms": 2500,
        "src_port": 1234,
        "dst_port": 443,
        "tcp_flags": 18,
        "proto": "TCP",
        "src_as": 64500,
        "dst_as": 10,
    }
    rows, rejects = read(path, " ".join(["src_addr", *expected]))
    assert (set(rows), rejects) == ({(source, *expected.values()) for source in sources}, [])


def test_zeek_on_kafka_counts_both_directions(site):
    site.configure(STREAM)
    site.create_topic(1)
    ends = {"ts": 1767225600.5, "id.orig_h": "10.0.0.1", "id.resp_h": "10.0.0.2", "proto": "tcp"}
    site.produce([json.dumps({**ends, "orig_ip_bytes": 80, "resp_ip_bytes": 900}).encode()])
    worker = site.start()
    (top,) = site.wait_for_records("top-sources", 2)
    assert [item["estimate"] for item in top["items"]] == [900, 80]
    assert "recognised Zeek JSON" in worker.log


def test_avro_waits_for_a_registry_that_is_down(site):
    with Registry() as registry:
        number, registry.is_down = registry.register(PMACCT_AVRO), True
        site.configure(STREAM + f'schema_registry = "{registry.url}"')
        site.create_topic(1)
        site.produce([avro(PMACCT_AVRO, pmacct_record(10), number)] * 30)
        worker = site.start()
        wait_until(lambda: registry.requests > 1, "a second try")
        assert "the schema registry at" in worker.log
        registry.is_down = False
        (top,) = site.wait_for_records("top-sources", 30)
    assert top["total"] == 300
    assert "recognised pmacct Avro" in worker.log
