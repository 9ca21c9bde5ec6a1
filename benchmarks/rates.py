"""What true rates cost the default monitors; and a steady stream through softflowd and goflow2."""

import argparse
import json
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from consumers.core.config.settings import Settings
from consumers.core.input import Messages
from consumers.demo import traffic
from consumers.events.monitor import WindowMonitor
from consumers.service import planning

_START_MS, _BATCH = 1_767_225_600_000, 10_000
_PAYLOAD, _HEADERS, _PACKETS_A_SECOND = 972, 28, 200
_CONFIG = "".join(
    f'[[monitors]]\nname = "{window}"\nkind = "heavy_hitters"\nkey = ["dst_addr"]\n'
    f'weight = "bytes"\nwindow = "{window}"\n'
    for window in ("5s", "10s", "1m")
)


def cost(count: int) -> None:
    """Decoding and counting one pane, with and without rates in turn."""
    rng, batches = np.random.default_rng(0), []
    step_ms = 60_000 * _BATCH // count
    for start_ms in range(_START_MS, _START_MS + 60_000 - step_ms + 1, step_ms):
        lines = traffic.ordinary(rng, _BATCH, (start_ms, start_ms + step_ms)).to_json()
        batches.append(Messages.of(lines, np.arange(_BATCH)))
    stream = planning.build(Settings()).stream(None)
    monitors = [monitor for monitor in stream.monitors if isinstance(monitor, WindowMonitor)]
    rated = [monitor for monitor in monitors if monitor.has_rates]
    seconds: dict[tuple[bool, str], list[float]] = {}
    for has_rates in (False, True) * 9:
        for monitor in rated:
            monitor.has_rates = has_rates
        decode = monitors[0].source.decoder([*{f: 0 for m in monitors for f in m.fields()}])
        summaries, spent = [monitor.new_summary() for monitor in monitors], Counter[str]()
        for messages in batches:
            started = time.thread_time_ns()
            batch, _ = decode(messages)
            decoded = time.thread_time_ns()
            for monitor, summary in zip(monitors, summaries, strict=True):
                monitor.add(summary, batch)
            spent.update(decoding=decoded - started, counting=time.thread_time_ns() - decoded)
        for part, ns in spent.items():
            seconds.setdefault((has_rates, part), []).append(ns / len(batches) / _BATCH)
    for part in ("decoding", "counting"):
        without, with_rates = (min(seconds[has_rates, part]) for has_rates in (False, True))
        print(f"{part}: {without:.0f} ns a flow without rates, {with_rates:.0f} ns with them")
    sketches = sum(len(summary.to_bytes()) for summary in summaries)
    rates = sum(len(summary.rates_to_bytes()) for summary in summaries)
    print(f"partials: {sketches:,} bytes of sketches, {rates:,} of rates")


def exported(seconds: int, timeout_s: int) -> None:
    """Needs the right to capture on the loopback interface."""
    with tempfile.TemporaryDirectory() as name, socket.socket(type=socket.SOCK_DGRAM) as sink:
        flows, config = Path(name) / "flows.jsonl", Path(name) / "rates.toml"
        sink.bind(("127.0.0.1", 0))
        with socket.socket(type=socket.SOCK_DGRAM) as spare:
            spare.bind(("127.0.0.1", 0))
            collector = f"127.0.0.1:{spare.getsockname()[1]}"
        commands = (
            f"goflow2 -listen netflow://{collector} -addr= -transport.file {flows}",
            f"softflowd -d -i lo -v 9 -n {collector} -t maxlife={timeout_s} -t expint=1 "
            f"-p {name}/pid -c {name}/control udp dst port {sink.getsockname()[1]}",
        )
        programs = [subprocess.Popen(line.split(), stdout=subprocess.DEVNULL) for line in commands]
        try:
            time.sleep(2)
            _send_steadily(sink.getsockname(), seconds)
        finally:
            programs[0].terminate()
            programs[1].kill()  # It sees other signals only with the next packet.
            for program in programs:
                program.wait()
        for field in ("time_received_ns", "time_flow_end_ns"):
            config.write_text(f'[[streams]]\nname = "flows"\ntime = "{field}"\n{_CONFIG}')
            replay = [sys.executable, "-m", "consumers", "replay", "--json", "-c", config, flows]
            print(f"dated by {field}")
            _compare(subprocess.run([*map(str, replay)], check=True, capture_output=True).stdout)


def _compare(output: bytes) -> None:
    true_bps = 8 * (_PAYLOAD + _HEADERS) * _PACKETS_A_SECOND
    results = [result for result in map(json.loads, output.splitlines()) if "bps" in result]
    for window, length_s in (("5s", 5), ("10s", 10), ("1m", 60)):
        # The first window and the last are covered only in part.
        own = [result for result in results if result["monitor"] == window][1:-1]
        if own:
            shares = [result["bps"] / true_bps for result in own]
            naive = statistics.median(8 * result["total"] / length_s / true_bps for result in own)
            print(
                f"  {len(own)} windows of {window}: {min(shares):.1%} to {max(shares):.1%} of the "
                f"true rate; bytes over the window's length give {naive:.0%}"
            )


def _send_steadily(address: tuple[str, int], seconds: int) -> None:
    senders, started = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(4)], time.monotonic()
    for count in range(seconds * _PACKETS_A_SECOND):
        time.sleep(max(started + count / _PACKETS_A_SECOND - time.monotonic(), 0))
        senders[count % len(senders)].sendto(bytes(_PAYLOAD), address)
    for sender in senders:
        sender.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", type=int, default=500_000)
    parser.add_argument("--softflowd", type=int, metavar="SECONDS", help="send for this long")
    parser.add_argument("--timeout", type=int, default=15, help="softflowd's active timeout")
    options = parser.parse_args()
    if options.softflowd:
        exported(options.softflowd, options.timeout)
    else:
        cost(options.flows)


if __name__ == "__main__":
    main()
