"""What is watched when the config does not say."""

from typing import Any

STREAM: dict[str, Any] = {"name": "flows"}

FLOW_MONITORS: list[dict[str, Any]] = [
    {"name": "top-sources", "kind": "heavy_hitters", "key": ["src_addr"], "weight": "bytes"},
    {"name": "top-destinations", "kind": "heavy_hitters", "key": ["dst_addr"], "weight": "bytes"},
    {"name": "distinct-sources", "kind": "distinct", "key": ["src_addr"]},
    {"name": "distinct-destinations", "kind": "distinct", "key": ["dst_addr"]},
    {"name": "traffic-variance", "kind": "f2", "key": ["src_addr", "dst_addr"], "weight": "bytes"},
    {"name": "attacks", "kind": "attacks"},
    {"name": "explorer", "kind": "explorer"},
    {"name": "usage", "kind": "usage"},
]

FLOW_ALERTS: list[dict[str, Any]] = [
    # On a link that carries under a gigabyte a minute, one download is most of the traffic.
    {"name": "dominant-source", "monitor": "top-sources", "share_above": 0.5, "min_total": 1e9},
    {"name": "source-flood", "monitor": "distinct-sources", "deviation": 6},
]
