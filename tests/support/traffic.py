"""Generated flows with their exact answers."""

import numpy as np

from consumers.core.units import iso_time
from consumers.demo import traffic

START_MS = 1_767_225_600_000  # 2026-01-01T00:00:00Z
QUICK = 'grace = "1s"\nidle = "3s"'  # Stream settings that close windows soon.


def flows(count, seconds, start_ms=START_MS, seed=0):
    return traffic.ordinary(
        np.random.default_rng(seed), count, (start_ms, start_ms + seconds * 1000)
    )


def flow_config(window="10s", stream="", monitor="", extra=""):
    """One monitor of each main kind, named top, distinct and f2."""
    return f"""
[[streams]]
name = "flows"
topic = "$TOPIC"
format = "goflow2"
{stream}

[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["src_addr"]
weight = "bytes"
window = "{window}"
{monitor}

[[monitors]]
name = "distinct"
kind = "distinct"
key = ["src_addr"]
window = "{window}"
{monitor}

[[monitors]]
name = "f2"
kind = "f2"
key = ["src_addr", "dst_addr"]
weight = "bytes"
window = "{window}"
{monitor}

{extra}
"""


def check_top_talkers(results, made, window_ms, step_ms=None):
    """Every window of `made` is there, with exact totals and bounds that hold."""
    step_ms = step_ms or window_ms
    panes = np.unique(made.time_ms // step_ms * step_ms)
    starts = np.unique(panes[:, None] - np.arange(0, window_ms, step_ms))
    assert [result["window_start"] for result in results] == [iso_time(start) for start in starts]
    for start, result in zip(starts, results, strict=True):
        rows = slice(*np.searchsorted(made.time_ms, (start, start + window_ms)))
        sources, which = np.unique(made.src[rows], return_inverse=True)
        sizes = np.bincount(which, made.size[rows])
        truth = dict(zip(map(traffic.address, sources.tolist()), sizes, strict=True))
        assert (result["records"], result["total"]) == (len(which), sizes.sum()), iso_time(start)
        assert "incomplete" not in result
        for item in result["items"]:
            assert item["lower"] <= truth[item["key"]["src_addr"]] <= item["upper"]
            assert item["upper"] - item["lower"] <= result["total"] / 1001
        assert result["items"][0]["upper"] >= sizes.max() - result["max_error"]
