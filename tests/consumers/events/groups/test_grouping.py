"""Heavy keys are found in whatever group they are."""

from collections import Counter

import numpy as np
import pytest

from tests.support.monitors import EVENTS, decoded, monitor, readings, result
from tests.support.pipeline import Pipeline
from tests.support.traffic import START_MS

INTERFACES, OVERLOADED = 900, range(7, 900, 45)


def busy_router(seed):
    """Ten seconds of 900 interfaces. On 20 of them one source adds three times the usual load."""
    rng = np.random.default_rng(seed)
    count = 40 * INTERFACES
    usual = zip(
        rng.integers(0, INTERFACES, count).tolist(), rng.integers(0, 2**16, count), strict=True
    )
    flows = [(n, f"10.0.{host >> 8}.{host & 255}", 10**6) for n, host in usual]
    flows += [(n, f"203.0.113.{n // 45}", 3 * 10**6) for n in OVERLOADED for _ in range(40)]
    return [
        {"time_received_ns": START_MS * 10**6, "in_if": n, "src_addr": source, "bytes": size}
        for n, source, size in (flows[at] for at in rng.permutation(len(flows)))
    ]


@pytest.mark.parametrize("rule", ["above = 1e8", 'rate_above = "80 Mbps"', "share_above = 0.5"])
def test_20_of_20_overloaded_interfaces_among_900_alert(rule):
    pipeline = Pipeline(
        '[[monitors]]\nname = "top"\nkind = "heavy_hitters"\nkey = ["src_addr"]\nweight = "bytes"\n'
        f'window = "10s"\ngroup_by = ["in_if"]\n[[alerts]]\nname = "r"\nmonitor = "top"\n{rule}',
        partitions=4,
    )
    flows = busy_router(1)
    for partition in range(4):
        pipeline.append(flows[partition::4], partition)
    pipeline.run(15)
    fired = [alert["key"] for alert in pipeline.messages("alerts") if alert["alert"] == "r"]
    assert sorted(tuple(key.values()) for key in fired) == [
        (n, f"203.0.113.{n // 45}") for n in OVERLOADED
    ]
    (window,) = pipeline.finals()
    totals = Counter()
    for flow in flows:
        totals[flow["in_if"]] += flow["bytes"]
    assert [part["total"] for part in window["groups"]] == sorted(totals.values())[::-1][:64]
    assert all(part["total"] == totals[part["group"]["in_if"]] for part in window["groups"])


@pytest.mark.parametrize(
    ("table", "key", "truth"),
    [
        ('kind = "heavy_hitters"\nkey = ["k"]', ["10.0.0.1"], 300),
        ('kind = "l2_heavy_hitters"\nkey = ["k"]', ["10.0.0.1"], 300),
        ('kind = "changes"\nkey = ["k"]', ["10.0.0.1"], 300),
        ('kind = "majority"\nkey = ["k"]', ["10.0.0.1"], 300),
        ('kind = "spread"\nkey = ["k"]\nof = ["to"]', ["10.0.0.1"], 300),
        ('kind = "prefixes"\nkey = ["to"]', ["192.0.0.0/16"], 300),
        ('kind = "distinct"\nkey = ["to"]', [], 301),
        ('kind = "count"', [], 301),
    ],
)
def test_every_kind_with_keys_finds_the_heavy_one_in_any_group(table, key, truth):
    watcher = monitor(f'{table}\ngroup_by = ["g"]\nmax_groups = 2', EVENTS)
    calm = [{"g": group, "k": "10.9.9.9", "to": "172.16.0.1"} for group in range(50)]
    for group in (3, 17, 41):
        flood = [
            {"g": group, "k": "10.0.0.1", "to": f"192.0.{n % 250}.{n // 250}"} for n in range(300)
        ]
        found = result(watcher, decoded(watcher, calm + flood), decoded(watcher, calm), 3)
        first = next(readings(found))
        assert list(first.key.values()) == [group, *key]
        assert first.lower <= truth <= first.upper < 1.3 * first.lower
