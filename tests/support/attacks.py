"""Traffic for the attacks monitor, from the project's one generator, and what came of it."""

from functools import cache
from ipaddress import ip_network

import numpy as np

from benchmarks.attacks import detector
from consumers.demo.packets.filtering import dropped_share
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.streams import RANDOM, PacketKind, PacketStream
from consumers.demo.packets.tables import TCP, UDP, together

HOST, SAMPLING = "192.0.2.10", 4096
SFLOW, NETFLOW = RouterModel(SAMPLING), RouterModel(SAMPLING, 60, 15)
NETWORKS = '[[networks]]\nname = "acme"\nprefixes = ["192.0.2.0/24"]\n'
BEFORE, DURING, ALWAYS = (0, 130), (130, 190), (0, 190)
FIN, SYN, RST, PSH, ACK = 1, 2, 4, 8, 16


def kind(proto, size, src=RANDOM, dst=RANDOM, flags=0, share=1):
    """A size or a port may be one number."""
    size = (size, size) if isinstance(size, int) else size
    src, dst = ((port,) if isinstance(port, int) else port for port in (src, dst))
    return PacketKind(share, proto, size, src, dst, flags)


def packets(kinds, sources, pps, span=DURING, to=HOST, lasting=0, sampling=SAMPLING, **options):
    """With `lasting`, each source keeps up so many conversations."""
    kinds = [kinds] if isinstance(kinds, PacketKind) else kinds
    rng = np.random.default_rng([int(pps), sources, int(span[0]), options.pop("seed", 0)])
    stream = PacketStream("", kinds, sources, lasting)
    return stream.packets(rng, ip_network(to), pps, span, sampling, **options)


def web(pps=1e4, span=ALWAYS, to=HOST, **options):
    """What the clients of a web server send."""
    kinds = [
        kind(TCP, 52, dst=443, flags=ACK, share=0.6),
        kind(TCP, 40, dst=443, flags=ACK, share=0.2),
        kind(TCP, (100, 900), dst=443, flags=ACK | PSH, share=0.17),
        *(kind(TCP, size, dst=443, flags=SYN, share=0.015) for size in (52, 60)),
    ]
    return packets(kinds, int(pps / 3), pps, span, to, 1, **options)


def ntp(pps=5e5, span=DURING, sources=4000, **options):
    return packets(kind(UDP, 468, 123), sources, pps, span, **options)


@cache
def monitor(keys=""):
    return detector.monitor(detector.CONFIG + keys)


class Watched:
    """A run of the monitor on these packets, beside a neighbour's steady traffic."""

    def __init__(self, *tables, router=SFLOW, keys="", seconds=ALWAYS[1], records=(), partitions=1):
        neighbour = web(2e4, (0, seconds), "192.0.2.200", sampling=router.sampling)
        self.run = detector.DetectorRun(monitor(keys), partitions)
        self.run.feed(together(router.export(together(neighbour, *tables)), *records))
        self.alerts, self.attacks = self.run.alerts, self.run.attacks
        self.victims = {alert.key["victim"] for alert in self.attacks}
        self.surges = [alert for alert in self.alerts if alert.alert == "surge"]

    @property
    def last(self):
        """The newest state of an attack."""
        firing = [alert for alert in self.run.merger.view().alerts if alert.alert == "attack"]
        return (firing or self.attacks)[-1]

    def drops(self, table):
        """The share that the safe filters of the last firing alert match."""
        firing = [alert for alert in self.attacks if alert.state == "firing"][-1:]
        return dropped_share(table, *_safe_filters(firing))

    def ever_drops(self, table):
        return dropped_share(table, *_safe_filters(self.attacks))


def _safe_filters(alerts):
    return {vector.filter for alert in alerts for vector in alert.vectors if vector.separable}
