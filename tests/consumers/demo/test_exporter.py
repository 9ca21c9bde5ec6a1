import re
import socket
import struct
import subprocess
import sys

import numpy as np
import pytest

from consumers.demo import exporter, ipfix, traffic
from tests.support.traffic import START_MS, flows


def export(*arguments):
    command = [sys.executable, "-m", "consumers.demo.exporter", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_datagrams_fit_a_packet_and_number_their_flows():
    sequence = 7
    for datagram in ipfix.datagrams(flows(500, 1), sequence):
        version, size, _, first, _, _, template_size = struct.unpack_from(">HHIIIHH", datagram)
        assert (version, size, first) == (10, len(datagram), sequence)
        assert size <= 1400
        record_size = np.frombuffer(datagram[24 : 16 + template_size], ">u2")[1::2].sum()
        sequence += (size - 16 - template_size - 4) / record_size
    assert sequence == 507


@pytest.mark.parametrize(
    ("second", "dominates"), [(5, False), (15, True), (200, False), (615, True)]
)
def test_one_address_fills_the_link_for_a_while(second, dominates):
    made = exporter.flows_at(np.random.default_rng(0), second, START_MS)
    hog = np.array([traffic.address(source) == "203.0.113.66" for source in made.src.tolist()])
    assert (made.size[hog].sum() > made.size.sum() / 2) == dominates


def test_it_exports_to_a_collector_and_says_when_that_has_gone():
    with socket.socket(type=socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 0))
        where = f"127.0.0.1:{collector.getsockname()[1]}"
        assert re.fullmatch(
            r"exported \d+00 flows of \d+ bytes\n", export(where, "--seconds=0.5").stdout
        )
        assert collector.recv(1500)[:2] == b"\0\x0a"
    done = export(where, "--seconds=30")
    assert done.returncode == 1
    assert f"cannot export to {where}" in done.stderr
