"""Every windowed kind, and the exact answers that its results are held to."""

from collections import Counter, defaultdict
from ipaddress import ip_address, ip_network

_BY_SOURCE = 'key = ["src_addr"]\nweight = "bytes"'
MONITORS = {
    "heavy_hitters": f'kind = "heavy_hitters"\n{_BY_SOURCE}\nepsilon = 0.01',
    "grouped": f'kind = "heavy_hitters"\n{_BY_SOURCE}\ngroup_by = ["in_if"]',
    "exaloglog": 'kind = "distinct"\nkey = ["src_addr"]',
    "k_min_values": 'kind = "distinct"\nkey = ["src_addr"]\nmethod = "k_min_values"',
    "minimum_hash": 'kind = "distinct"\nkey = ["src_addr"]\nmethod = "minimum_hash"',
    "f2": f'kind = "f2"\n{_BY_SOURCE}',
    "l2_heavy_hitters": f'kind = "l2_heavy_hitters"\n{_BY_SOURCE}',
    "spread": 'kind = "spread"\nkey = ["src_addr"]\nof = ["dst_addr"]',
    "prefixes": 'kind = "prefixes"\nkey = ["dst_addr"]\nweight = "bytes"',
    "changes": f'kind = "changes"\n{_BY_SOURCE}',
    "majority": 'kind = "majority"\nkey = ["proto"]',
    "sample": 'kind = "sample"\nweight = "bytes"',
    "count": 'kind = "count"',
}


def check(name, result, records, earlier):
    """`records` are those of the result's time, and `earlier` those of as long a time before."""
    assert not result.get("incomplete"), name
    assert result["records"] == len(records), name
    weighted = "bytes" in MONITORS[name]
    assert result["total"] == sum(r["bytes"] if weighted else 1 for r in records), name
    now, before = _sizes(records), _sizes(earlier)
    match name:
        case "heavy_hitters" | "l2_heavy_hitters":
            _check_items(result, now)
        case "grouped":
            groups = {part["group"]["in_if"]: part for part in result["groups"]}
            assert groups.keys() == {r["in_if"] for r in records}
            for interface, part in groups.items():
                _check_items(part, _sizes(r for r in records if r["in_if"] == interface))
        case "exaloglog" | "k_min_values" | "minimum_hash":
            assert _holds(result, len(now), stretch=2), name
        case "f2":
            assert _holds(result, sum(size**2 for size in now.values()), stretch=2)
        case "count":
            assert _holds(result, len(records), stretch=2)
        case "changes":
            for item in result["items"]:
                source = item["key"]["src_addr"]
                assert _holds(item, now[source] - before[source])
            assert result["items"] or not earlier
        case "spread":
            partners = defaultdict(set)
            for r in records:
                partners[r["src_addr"]].add(r["dst_addr"])
            first = result["items"][0]
            assert _holds(first, len(partners[first["key"]["src_addr"]]), stretch=2)
            assert _holds(first, max(map(len, partners.values())), stretch=2)
        case "prefixes":
            assert result["items"]
            addresses = [(ip_address(r["dst_addr"]), r["bytes"]) for r in records]
            for item in result["items"]:
                network = ip_network(item["key"]["dst_addr"])
                exact = sum(size for address, size in addresses if address in network)
                assert abs(item["whole"] - exact) <= result["total"] / 500
        case "majority":
            assert result["items"][0]["key"] == {"proto": "TCP"}
            assert _holds(result["items"][0], sum(r["proto"] == "TCP" for r in records))
        case "sample":
            assert len(result["samples"]) == 10
            for sample in result["samples"]:
                shown = sample["record"]
                assert any(all(r[f] == shown[f] for f in shown.keys() & r.keys()) for r in records)


def _sizes(records):
    sums = Counter()
    for record in records:
        sums[record["src_addr"]] += record["bytes"]
    return sums


def _check_items(result, sizes):
    assert result["items"][0]["upper"] >= max(sizes.values())
    assert all(_holds(item, sizes[item["key"]["src_addr"]]) for item in result["items"])


def _holds(answer, truth, stretch=1):
    """A 95% interval is stretched, since one in twenty rightly misses."""
    estimate = answer["estimate"]
    lower, upper = (estimate + stretch * (answer[end] - estimate) for end in ("lower", "upper"))
    return lower <= truth <= upper
