"""Facts of protocols: what ports are for, and how large real packets are."""

from typing import NamedTuple

import numpy as np

from consumers.flows.attacks.rows import among, scramble
from consumers.flows.attacks.shapes import IS_REFLECTOR, REFLECTED, TCP_PROTO, UDP_PROTO, kinds_of
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic
from sketches.extension import Array

DNS, NTP, BGP = 53, 123, 179
FIRST_CLIENT_PORT = 1024
# Reflectors' ports that also carry tunnels and games, and those that a real host may poll hard.
TUNNEL_PORTS = (500, 3389, 4500, 27015)
POLLED_PORTS = (DNS, 69, NTP, 161, 623, 5683, 11211, 47808)
DOWNLOAD_PORTS = (80, 443, 8443, 3478, 3479, 3480, 3481)  # QUIC and TURN.
TCP_ONLY_PORTS = (20, 21, 22, 23, 25, 80, 110, 143, BGP)
SERVER_PORTS = (*TCP_ONLY_PORTS, DNS, 443)  # No client sends from these.
IPV6_FRAGMENT, ESP, FIRST_UNASSIGNED_PROTO = 44, 50, 146

# IP lengths, in IPv4. Ethernet pads anything shorter than PADDED, so that cannot be told apart.
IPV6_EXTRA = 20
PADDED = 46
BARE_TCP = 80  # With every option, and no data.
STACK_SYNS = (48, 52, 56, 60, 64)
TIMESTAMPED_ACK = 52
NTP_PACKET, LONGEST_NTP = 76, 120  # The second is with authentication.
PINGS = (60, 84)  # Of Windows, and of all others.
MEDIA = (60, 200, 1344, 1356)  # G.729, G.711, and seven MPEG-TS packets without RTP and with it.
SHORT = 256  # Most requests, and many DNS answers.
BULKY, FULL = 500, 1200
# UDP services that take one request from each of very many clients, and how long most are.
REQUEST_SIZES = {
    DNS: 160,
    **dict.fromkeys((443, 3478, 5060, 5683, 6881, 6969, 8125), SHORT),
    **dict.fromkeys((67, 162, 514, 1812, 1813), BULKY),  # DHCP, traps, syslog and RADIUS.
}

FROM, TO = 1 << 16, 2 << 16  # A service is one of these plus a port, or 0 if it has no port.


class ServicePorts(NamedTuple):
    """The ports on which many conversations agree, at the far end and at the victim's."""

    far: Array
    near: Array

    @classmethod
    def of(cls, *samples: Traffic) -> "ServicePorts":
        far, near = zip(*map(_shared_ports, samples), strict=True)
        return cls(np.concatenate(far), np.concatenate(near))

    def services(self, rows: Array) -> Array:
        src, dst = rows["src_port"].astype(np.int64), rows["dst_port"].astype(np.int64)
        proto = rows["proto"].astype(np.int64) << 16
        # Peers of a tunnel, and clients of NTP, send from the port that they send to.
        is_answer = among(proto | src, self.far) & (
            (src != dst) | IS_REFLECTOR[src] & (rows["shape"] == REFLECTED)
        )
        return np.where(is_answer, FROM | src, among(proto | dst, self.near) * (TO | dst))


def _shared_ports(traffic: Traffic) -> tuple[Array, Array]:
    """Each as its protocol and port in one number."""
    has_ports = (traffic["src_port"] | traffic["dst_port"]) > 0
    traffic = traffic.where(has_ports & among(traffic["proto"], (TCP_PROTO, UDP_PROTO)))
    kinds, loads = kinds_of(traffic.rows).astype(np.uint64), traffic.loads
    wholes, src, dst = sums_by(kinds, loads), traffic["src_port"], traffic["dst_port"]

    def is_shared(ports: Array, parties: Array) -> Array:
        cells = kinds << np.uint64(16) | ports
        is_first = np.zeros(len(cells))
        is_first[np.unique(scramble(cells) + parties, return_index=True)[1]] = 1
        is_large: Array = sums_by(cells, loads) >= Limits.port_share * wholes
        return is_large & (sums_by(cells, is_first) >= Limits.least_records)

    is_known = (IS_REFLECTOR[src] | (src < FIRST_CLIENT_PORT)) & (src > 0)
    is_known &= sums_by(kinds << np.uint64(16) | src, loads) >= Limits.port_share / 4 * wholes
    near, far = is_shared(dst, traffic.conversations), is_shared(src, traffic.sources)
    # Many peers of one service keep its default port. That makes no service of theirs.
    far &= ~near | (sums_by(dst, loads * far) > sums_by(dst, loads * ~far) * 2)
    proto = traffic["proto"].astype(np.int64) << 16
    return np.unique((proto | src)[far | is_known]), np.unique((proto | dst)[near])


def sums_by(keys: Array, amounts: Array) -> Array:
    """For each row, the sum over all with its key."""
    which = np.unique(keys, return_inverse=True)[1]
    return np.bincount(which, amounts)[which]
