"""The graph of who talks to whom in a flow stream."""

from collections import Counter

import numpy as np
import pytest

from benchmarks.matrices.cases import two_cliques
from consumers.demo import traffic
from consumers.flows.graph.sketch import EdgeSample
from sketches.extension import Keys
from tests.support.tools import replay
from tests.support.traffic import START_MS

CONFIG = """
[[streams]]
name = "flows"
[[monitors]]
name = "whole"
kind = "sparsifier"
weight = "bytes"
epsilon = 0.5
[[monitors]]
name = "capped"
kind = "sparsifier"
max_edges = 2000
"""


def test_two_groups_of_hosts_keep_the_one_link_between_them(tmp_path):
    i, j = (traffic.CLIENTS + ends for ends in two_cliques(100))
    src, dst = np.append(i, j[-500:]), np.append(j, i[-500:])
    flows = traffic.incident(np.random.default_rng(0), (START_MS, START_MS + 9000), src, dst, 1000)
    lines = flows.to_json()
    for number in range(2):
        (tmp_path / f"{number}.jsonl").write_bytes(b"\n".join(lines[number::2]))
    (tmp_path / "c.toml").write_text(CONFIG)
    results = replay("-c", tmp_path / "c.toml", "--out", tmp_path, *tmp_path.glob("*.jsonl"))
    capped, whole = sorted(results, key=lambda result: result["monitor"])

    exact = Counter()
    for one, other, size in zip(src.tolist(), dst.tolist(), flows.size.tolist(), strict=True):
        exact[frozenset(map(traffic.address, (one, other)))] += size
    saved = np.load(whole["file"])
    pairs = map(frozenset, saved["names"][saved["edges"]].tolist())
    kept = dict(zip(pairs, saved["weights"], strict=True))
    bridge = frozenset(["10.0.0.0", "10.0.0.100"])
    assert kept[bridge] == exact[bridge]
    assert kept.keys() <= exact.keys()
    assert len(kept) == whole["kept"] < whole["out_of"] / 2 == len(exact) / 2
    assert sum(kept.values()) == pytest.approx(whole["total"], rel=0.05)
    assert 0.5 < whole["lowest"] < 1 < whole["highest"] < 1.5
    top = whole["items"][0]
    assert top["estimate"] == exact[frozenset(top["key"].values())] == max(exact.values())

    assert (whole["vacuous"], capped["vacuous"]) == (False, True)
    assert capped["out_of"] == pytest.approx(len(exact), rel=0.1)


def test_a_full_sketch_does_not_depend_on_order_or_merges():
    pairs = np.random.default_rng(0).integers(0, 40, (3000, 2))
    whole, merged = EdgeSample(100), EdgeSample(100)
    whole.update(Keys.of(pairs), np.ones(3000))
    for part in np.array_split(pairs[::-1, ::-1], 7):
        other = EdgeSample(100)
        other.update(Keys.of(part), np.ones(len(part)))
        merged.merge(EdgeSample.from_bytes(other.to_bytes()))
    merged.merge(EdgeSample.from_bytes(EdgeSample(100).to_bytes()))
    assert merged.share == whole.share < 1
    assert np.array_equal(merged.weights, whole.weights)
