"""What is watched when the config does not say."""

from typing import Any

STREAM: dict[str, Any] = {"name": "flows"}

FLOW_MONITORS: list[dict[str, Any]] = [
    {"name": "top-sources", "kind": "heavy_hitters", "key": ["src_addr"], "weight": "bytes"},
    {"name": "top-destinations", "kind": "heavy_hitters", "key": ["dst_addr"], "weight": "bytes"},
    {"name": "distinct-sources", "kind": "distinct", "key": ["src_addr"]},
    {"name": "distinct-destinations", "kind": "distinct", "key": ["dst_addr"]},
    {"name": "traffic-variance", "kind": "f2", "key": ["src_addr", "dst_addr"], "weight": "bytes"},
]

FLOW_ALERTS: list[dict[str, Any]] = []
