import random
from ipaddress import IPv4Address, IPv6Address, ip_network

import pytest

from consumers.core.prefixes import Prefix
from consumers.flows.inventory.networks import Networks
from sketches.extension import Column


@pytest.mark.parametrize("count", [0, 1, 2, 5, 150])
@pytest.mark.parametrize("seed", range(4))
def test_the_longest_prefix_wins_at_every_edge(count, seed):
    rng, networks, addresses = random.Random(seed), {}, []
    anchors = [
        kind(number)
        for kind, bits in ((IPv4Address, 32), (IPv6Address, 128))
        for number in (0, 2**bits - 1, rng.getrandbits(bits), rng.getrandbits(bits))
    ]
    for n in range(count):
        anchor = rng.choice(anchors)
        size = anchor.max_prefixlen
        near = type(anchor)(int(anchor) ^ rng.getrandbits(rng.choice((0, 8, 20))))
        network = ip_network((near, rng.randint(rng.choice((0, size - 10)), size)), strict=False)
        networks[network] = f"n{n}"
        first, last = int(network[0]), int(network[-1])
        addresses += [type(near)(edge % 2**size) for edge in (first - 1, first, last, last + 1)]
    addresses = [a for a in addresses + anchors if not getattr(a, "ipv4_mapped", None)]
    longest_first = sorted(networks, key=lambda network: -network.prefixlen)
    wanted = [next((networks[n] for n in longest_first if a in n), None) for a in addresses]
    named = Networks({Prefix.of(network): name for network, name in networks.items()})
    column = named.coded.column(named.map.find(Column.of([*addresses, None, 0, "text"])))
    assert [column.value(row) for row in range(len(column))] == [*wanted, None, None, None]
    assert list(map(named.name_of, addresses)) == wanted
