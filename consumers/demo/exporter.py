"""A simulated router: python -m consumers.demo.exporter HOST:PORT

It exports ordinary traffic as IPFIX, with three incidents in every ten minutes. They are slower
than those of `sketchwatch demo`, so that one-minute windows see them begin and end.
"""

import contextlib
import signal
import socket
import time

import click
import numpy as np

from consumers.core.units import now_ms
from consumers.demo import floods, ipfix, traffic
from consumers.demo.traffic import HOG, SPOOFED, VICTIM

_TICK_MS, _FLOWS_PER_TICK = 100, 100
_CYCLE_S, _HOG_S, _CROWD_S = 600, range(10, 130), range(360, 480)
_ATTACK_S = range(30, 60)


def flows_at(rng: np.random.Generator, elapsed_s: float, end_ms: int) -> traffic.GeneratedFlows:
    """The flows of the tick that ends at `end_ms`."""
    span, second = (end_ms - _TICK_MS, end_ms), int(elapsed_s) % _CYCLE_S
    flows = traffic.ordinary(rng, _FLOWS_PER_TICK, span)
    if second in _HOG_S:
        return flows.mixed_with(traffic.incident(rng, span, HOG.repeat(5), VICTIM + 1, 4_000_000))
    if second in _CROWD_S:
        sources = SPOOFED + rng.integers(0, 2**22, 2 * _FLOWS_PER_TICK)
        return flows.mixed_with(traffic.incident(rng, span, sources, VICTIM, 1200))
    return flows


def attack_at(rng: np.random.Generator, elapsed_s: float, end_ms: int) -> traffic.GeneratedFlows:
    count = _FLOWS_PER_TICK if int(elapsed_s) % _CYCLE_S in _ATTACK_S else 0
    return floods.ntp_amplification(rng, count, (end_ms - _TICK_MS, end_ms))


@click.command()
@click.argument("collector", metavar="HOST:PORT")
@click.option("--seconds", type=float, default=float("inf"), help="Stop after this long.")
def main(collector: str, seconds: float) -> None:
    """Export generated flows as IPFIX to the collector at HOST:PORT."""
    host, _, port = collector.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise click.BadParameter("expected a host and a port", param_hint="HOST:PORT")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    rng, started_s, flow_count, byte_count = np.random.default_rng(1), time.monotonic(), 0, 0
    try:
        family, kind, _, _, where = socket.getaddrinfo(
            host.strip("[]"), port, type=socket.SOCK_DGRAM
        )[0]
        with socket.socket(family, kind) as out, contextlib.suppress(KeyboardInterrupt):
            out.connect(where)  # Only a connected socket reports that the collector has gone.
            while (elapsed_s := time.monotonic() - started_s) < seconds:
                for flows in (make(rng, elapsed_s, now_ms()) for make in (flows_at, attack_at)):
                    for datagram in ipfix.datagrams(flows, flow_count):
                        out.send(datagram)
                    flow_count += len(flows)
                    byte_count += int(flows.size.sum())
                time.sleep(_TICK_MS / 1000)
    except (OSError, UnicodeError) as error:
        raise click.ClickException(f"cannot export to {collector}: {error}") from None
    click.echo(f"exported {flow_count} flows of {byte_count} bytes")


if __name__ == "__main__":
    main()
