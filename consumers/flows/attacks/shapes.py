"""What a single flow looks like. Only many flows together can show an attack."""

from typing import Any

import numpy as np

from sketches.extension import Array, helper

# Each shape has a sample of its own. Most ordinary traffic has one of the first three, so that it
# takes no room from the others. A flood can have any.
BULK, SESSION, DNS_ANSWER = range(3)
SYN, SYN_ACK, RST, ACK, UDP, REFLECTED, FRAGMENT, ICMP, GRE, OTHER = range(3, 13)
SHAPES = 13

TCP_PROTO, UDP_PROTO = 6, 17
FIN_BIT, SYN_BIT, RST_BIT, PSH_BIT, ACK_BIT = 1, 2, 4, 8, 16

# A port that is not here is found all the same, by how many sources share it.
REFLECTORS = {
    17: "qotd",
    19: "chargen",
    53: "dns",
    69: "tftp",
    111: "portmap",
    123: "ntp",
    137: "netbios",
    161: "snmp",
    177: "xdmcp",
    389: "cldap",
    500: "isakmp",
    520: "rip",
    623: "ipmi",
    1434: "mssql",
    1900: "ssdp",
    3283: "apple_remote_desktop",
    3389: "rdp",
    3702: "ws_discovery",
    4500: "ipsec",
    5093: "sentinel",
    5351: "nat_pmp",
    5353: "mdns",
    5683: "coap",
    10074: "mitel",
    11211: "memcached",
    27015: "steam",
    32414: "plex",
    33848: "jenkins",
    37810: "dhdiscover",
    47808: "bacnet",
}
IS_REFLECTOR = np.isin(np.arange(1 << 16), list(REFLECTORS))

_FLOODS = {
    SYN: "syn_flood",
    SYN_ACK: "syn_ack_flood",
    RST: "rst_flood",
    ACK: "ack_flood",
    UDP: "udp_flood",
    FRAGMENT: "fragment_flood",
    ICMP: "icmp_flood",
    GRE: "gre_flood",
    OTHER: "ip_flood",
}
_UNKNOWN_REFLECTION = "udp_amplification"
NAMES = (
    *_FLOODS.values(),
    _UNKNOWN_REFLECTION,
    *(f"{service}_amplification" for service in REFLECTORS.values()),
)

_BARE_BYTES = 128  # A TCP packet without data, with all its options, IPv6 and Ethernet.
_FULL_BYTES = 1000
_DNS_BYTES = 512


def vector_of(shape: int, port: int = 0) -> int:
    """A vector is a shape and, for reflection, its source port."""
    return shape << 16 | port


def kinds_of(rows: Array) -> Array:
    """Each row's shape as a flood would be named: ACK for any TCP data, and UDP for all of UDP."""
    shape, proto = rows["shape"].astype(np.int64), rows["proto"]
    usual = np.where(proto == TCP_PROTO, ACK, np.where(proto == UDP_PROTO, UDP, OTHER))
    return np.where((shape < SYN) | (shape == REFLECTED), usual, shape)


def vector_name(vector: int) -> str:
    shape, port = divmod(vector, 1 << 16)
    if shape != REFLECTED:
        return _FLOODS[shape]
    return f"{REFLECTORS[port]}_amplification" if port in REFLECTORS else _UNKNOWN_REFLECTION


@helper
def shape_of(
    proto: Any, flags: Any, ports: Any, size: Any, packets: Any, sampled: Any, known: Array
) -> int:
    """`size` is the flow's bytes. `packets` is 0 if the collector does not count them.

    `sampled` is how many of them the router itself saw.
    """
    src_port, dst_port = ports
    if proto == TCP_PROTO:
        if flags & SYN_BIT and not flags & ACK_BIT:
            # AWS leaves ACK out of its flags, so a whole connection reads SYN, or SYN and FIN.
            is_connection = sampled > 1 and (flags & FIN_BIT or size > _BARE_BYTES * packets)
            return SESSION if is_connection else SYN
        if size >= _FULL_BYTES * packets and (packets or not flags & (SYN_BIT | RST_BIT)):
            is_upload = packets and flags & 63 == ACK_BIT and dst_port < 1024 <= src_port
            return ACK if is_upload else BULK
        if flags & ACK_BIT and flags & (PSH_BIT | FIN_BIT):
            return SESSION
        if packets and size > _BARE_BYTES * packets:
            return ACK if flags & 63 == ACK_BIT and dst_port < 1024 <= src_port else SESSION
        if flags & SYN_BIT:
            # From a client, NetFlow's SYN and ACK together are a finished handshake.
            return SESSION if dst_port < 1024 <= src_port else SYN_ACK
        return RST if flags & RST_BIT else ACK
    if proto == UDP_PROTO:
        if src_port == 443:
            return BULK
        if src_port == 0 and dst_port == 0:
            return FRAGMENT
        if src_port == 53 and size < _DNS_BYTES * packets:
            return DNS_ANSWER
        # Peers of IPsec, and clients of NTP, send from the port that they send to.
        is_peer = src_port == dst_port and (
            src_port == 500 or src_port == 4500 or (src_port == 123 and size < 128 * packets)
        )
        return REFLECTED if known[src_port] and not is_peer else UDP
    if proto == 1 or proto == 58:
        return ICMP
    if proto == 44:  # IPv6's fragment header, where an exporter looks no further.
        return FRAGMENT
    if proto == 47:
        return GRE
    return OTHER if 0 < proto < 256 else BULK
