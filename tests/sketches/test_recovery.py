"""Keys that only a merge or a deletion brings to light."""

from ipaddress import ip_address, ip_network

import numpy as np
import pytest

from sketches import HeavyPrefixes, L2HeavyHitters, Spread


def test_a_key_that_is_light_in_every_part_is_found():
    """In each part it is the lightest of 2,001 keys, and the others cancel only across parts."""
    hidden, whole = (ip_address("2001:db8::7"), "user-7"), L2HeavyHitters()
    for part in range(16):
        sketch = L2HeavyHitters()
        sketch.update([(n, part // 2) for n in range(2000)], np.full(2000, (-1) ** part * 10**6))
        sketch.update([hidden], [5])
        assert sketch.estimate(hidden).upper > 10**6
        whole.merge(sketch)
    assert [item[:2] for item in whole.top()] == [(hidden, 80)]


def test_as_many_heavy_keys_as_there_can_be():
    rng = np.random.default_rng(0)
    keys = [(ip_address(rng.bytes(16)), ip_address(rng.bytes(16))) for _ in range(100)]
    sketch = L2HeavyHitters(0.1, 0.05)
    sketch.update(keys, rng.choice([-1, 1], 100))
    listed = {item.key for item in sketch.top(None)}
    assert listed <= set(keys) and len(listed) >= 95


def test_the_top_of_a_skewed_stream_is_in_order_far_below_the_guarantee():
    ranks, sketch = np.arange(1, 20_001), L2HeavyHitters()
    sketch.update(ranks, 10**7 // ranks * (-1) ** ranks)
    assert [item.key for item in sketch.top(20)] == list(range(1, 21))
    assert sketch.top(0) == []


def test_long_keys_are_listed_beside_short_ones():
    long, sketch = "/a/very/long/path" * 10, L2HeavyHitters()
    sketch.update([long, "short", long + "x", long + "x"], [-900, 500, 70, -70])
    assert [item[:2] for item in sketch.top()] == [(long, -900), ("short", 500)]


def test_text_survives_in_a_sample_that_is_built_in_many_batches():
    sketch = Spread()
    for batch in range(70):
        sketch.update([f"user-{n}" for n in range(batch + 1)], [batch] * (batch + 1))
    assert [item[:2] for item in sketch.top(None)] == [(f"user-{n}", 70 - n) for n in range(70)]


@pytest.mark.parametrize("network", ["192.0.2.0/24", "2001:db8:5::/48"])
def test_a_thin_flood_shows_once_and_without_the_heavy_host_inside_it(network):
    network, sketch = ip_network(network), HeavyPrefixes()
    hosts = [network[n * network.num_addresses // 256] for n in range(256)]
    sketch.update([*hosts, hosts[9]], [10] * 256 + [990])
    assert [item[:2] for item in sketch.top()] == [(network, 2550), (ip_network(hosts[9]), 1000)]
    assert sketch.estimate(network).estimate == 3550


def test_prefixes_refuse_what_they_cannot_answer():
    sketch = HeavyPrefixes(0.1)
    with pytest.raises(ValueError, match="'nowhere' does not appear to be"):
        sketch.update(["nowhere"])
    sketch.update(np.arange(1000))
    with pytest.raises(ValueError, match="must be larger than epsilon"):
        sketch.top(share=0.01)
    with pytest.raises(ValueError, match="from 0 to 32"):
        HeavyPrefixes(ipv4=[33])
