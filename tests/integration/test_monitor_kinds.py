"""Every windowed kind through real Kafka, over four partitions and two windows."""

import json
from collections import Counter, defaultdict
from ipaddress import ip_address, ip_network

from tests.support.monitors import KINDS
from tests.support.traffic import flows

TABLES = KINDS | {
    "selected": 'kind = "heavy_hitters"\nkey = ["dst_addr/24"]\ngroup_by = ["sampler_address"]\n'
    'where = { proto = "tcp", src_addr = "10.0.0.0/8", dst_port = { not = 22 } }'
}
CONFIG = (
    '[[streams]]\nname = "flows"\ntopic = "$TOPIC"\nformat = "goflow2"\nidle = "2s"\n'
    + "".join(f'[[monitors]]\nname = "{name}"\n{table}\n' for name, table in TABLES.items())
)


def sizes(records):
    sums = Counter()
    for record in records:
        sums[record["src_addr"]] += record["bytes"]
    return sums


def holds(answer, truth):
    return answer["lower"] <= truth <= answer["upper"]


def test_every_kind(site):
    made = flows(8000, 120)
    lines, cut = made.to_json(), (made.time_ms < made.time_ms[0] // 60_000 * 60_000 + 60_000).sum()
    site.configure(CONFIG)
    site.create_topic(4)
    site.produce(lines)
    site.start()
    site.wait_for(
        lambda: all(len(site.finals(name)) == 2 for name in TABLES), "two windows of each"
    )
    found = {name: site.finals(name)[1] for name in TABLES}
    earlier, records = ([json.loads(line) for line in part] for part in (lines[:cut], lines[cut:]))
    now, before = sizes(records), sizes(earlier)

    assert all(found[name]["records"] == len(records) for name in KINDS)
    for name in ("heavy_hitters", "l2_heavy_hitters"):
        assert found[name]["items"][0]["key"]["src_addr"] == now.most_common(1)[0][0]
        assert all(holds(item, now[item["key"]["src_addr"]]) for item in found[name]["items"])
    for name in ("exaloglog", "k_min_values", "minimum_hash"):
        assert holds(found[name], len(now))
    assert found["k_min_values"]["new"]["estimate"] == len(now.keys() - before.keys())
    assert holds(found["f2"], sum(size**2 for size in now.values()))
    assert holds(found["count"], len(records))

    change = Counter({key: now[key] - before[key] for key in now | before})
    assert all(holds(item, change[item["key"]["src_addr"]]) for item in found["changes"]["items"])
    assert abs(found["changes"]["items"][0]["estimate"]) == max(map(abs, change.values()))

    partners = Counter(source for source, _ in {(r["src_addr"], r["dst_addr"]) for r in records})
    first = found["spread"]["items"][0]
    assert (first["key"]["src_addr"], first["estimate"]) == partners.most_common(1)[0]

    assert found["prefixes"]["items"]
    for item in found["prefixes"]["items"]:
        network = ip_network(item["key"]["dst_addr"])
        assert item["whole"] == sum(
            r["bytes"] for r in records if ip_address(r["dst_addr"]) in network
        )

    assert found["majority"]["confirmed"] and found["majority"]["items"][0]["key"] == {
        "proto": "TCP"
    }
    assert len(found["sample"]["samples"]) == 10
    for sample in found["sample"]["samples"]:
        assert any(sample["record"].items() <= record.items() for record in records)

    routers = defaultdict(Counter)
    for r in records:
        if r["proto"] == "TCP" and r["src_addr"].startswith("10.") and r["dst_port"] != 22:
            routers[r["sampler_address"]][r["dst_addr"].rpartition(".")[0] + ".0/24"] += 1
    assert routers == {
        part["group"]["sampler_address"]: {
            item["key"]["dst_addr/24"]: item["estimate"] for item in part["items"]
        }
        for part in found["selected"]["groups"]
    }
    assert site.received("dead-letters") == []
