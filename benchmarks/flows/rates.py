"""What true rates cost the default monitors; and a steady stream through softflowd and goflow2."""

import argparse
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import msgspec
import numpy as np

from consumers.core.config.settings import Settings
from consumers.core.input import Messages
from consumers.core.messages.results import WindowResult
from consumers.core.units import SECOND, now_ms
from consumers.demo import traffic
from consumers.events.monitor import WindowMonitor
from consumers.service import planning

_START_MS, _BATCH = 1_767_225_600_000, 10_000
_PAYLOAD, _HEADERS, _PACKETS_A_SECOND, _SENDERS = 972, 28, 600, 60
_WINDOWS = {"5s": 5, "10s": 10, "1m": 60}
_CONFIG = "".join(
    f'[[monitors]]\nname = "{window}"\nkind = "heavy_hitters"\nkey = ["dst_addr"]\n'
    f'weight = "bytes"\nwindow = "{window}"\n'
    for window in _WINDOWS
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
    rated = {monitor: monitor.rates for monitor in monitors}
    seconds: dict[tuple[bool, str], list[float]] = {}
    for has_rates in (False, True) * 9:
        for monitor, keeper in rated.items():
            monitor.rates = keeper if has_rates else None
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


def exported(seconds: int, timeout_s: int, is_aligned: bool) -> None:
    """Needs the right to capture on the loopback interface."""
    with tempfile.TemporaryDirectory() as name, socket.socket(type=socket.SOCK_DGRAM) as sink:
        flows, config = Path(name) / "flows.jsonl", Path(name) / "rates.toml"
        config.write_text(_CONFIG)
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
            started_ms = now_ms()
            _send_steadily(sink.getsockname(), seconds, 0 if is_aligned else timeout_s)
        finally:
            programs[0].terminate()
            programs[1].kill()  # It would handle SIGTERM only when its next packet came.
            for program in programs:
                program.wait()
        replay = [sys.executable, "-m", "consumers", "replay", "--json", "-c", config, flows]
        output = subprocess.run([*map(str, replay)], check=True, capture_output=True).stdout
    # A flow is first exported a timeout after it begins, and the last may begin a timeout late.
    first_ms, last_ms = started_ms + (2 * timeout_s + 5) * SECOND, started_ms + seconds * SECOND
    true_bps = 8 * (_PAYLOAD + _HEADERS) * _PACKETS_A_SECOND
    results = [msgspec.json.decode(line, type=WindowResult) for line in output.splitlines()]
    for window, length_s in _WINDOWS.items():
        own = [
            result
            for result in results
            if result.monitor == window and first_ms <= result.span[0] < result.span[1] <= last_ms
        ]
        rates = [(result.bps or 0) / true_bps for result in own]
        naive = [8 * result.total / length_s / true_bps for result in own]
        if own:
            print(
                f"{len(own)} windows of {window}: {min(rates):.0%} to {max(rates):.0%} of the true "
                f"rate; bytes over the window's length give {min(naive):.0%} to {max(naive):.0%}"
            )


def _send_steadily(address: tuple[str, int], seconds: int, stagger_s: int) -> None:
    senders = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(_SENDERS)]
    started = time.monotonic()
    for count in range(seconds * _PACKETS_A_SECOND):
        due_s, sender = count / _PACKETS_A_SECOND, count % _SENDERS
        time.sleep(max(started + due_s - time.monotonic(), 0))
        if due_s >= stagger_s * sender / _SENDERS:
            senders[sender].sendto(bytes(_PAYLOAD), address)
    for own in senders:
        own.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", type=int, default=500_000)
    parser.add_argument("--softflowd", type=int, metavar="SECONDS", help="send for this long")
    parser.add_argument("--timeout", type=int, default=15, help="softflowd's active timeout")
    parser.add_argument("--aligned", action="store_true", help="start all flows at once")
    options = parser.parse_args()
    if options.softflowd:
        exported(options.softflowd, options.timeout, options.aligned)
    else:
        cost(options.flows)


if __name__ == "__main__":
    main()
