"""The kinds of monitor. A new kind is one file and one line here."""

from importlib import import_module
from typing import TYPE_CHECKING

from consumers.errors import ConfigError, printable, suggest

if TYPE_CHECKING:
    from consumers.monitors.base import Monitor

# Loaded on first use, so that watching flows does not import scipy.
_KINDS = {
    "heavy_hitters": "consumers.monitors.heavy_hitters:HeavyHittersMonitor",
    "distinct": "consumers.monitors.distinct:DistinctMonitor",
    "f2": "consumers.monitors.f2:F2Monitor",
    "l2_heavy_hitters": "consumers.monitors.l2_heavy_hitters:L2HeavyHittersMonitor",
    "spread": "consumers.monitors.spread:SpreadMonitor",
    "prefixes": "consumers.monitors.prefixes:PrefixesMonitor",
    "changes": "consumers.monitors.changes:ChangesMonitor",
    "majority": "consumers.monitors.majority:MajorityMonitor",
    "sample": "consumers.monitors.sample:SampleMonitor",
    "count": "consumers.monitors.count:CountMonitor",
    "duplicates": "consumers.documents.monitor:DuplicatesMonitor",
    "product": "consumers.matrices.product:ProductMonitor",
    "frequent_directions": "consumers.matrices.frequent_directions:FrequentDirectionsMonitor",
    "cur": "consumers.matrices.cur:CurMonitor",
    "least_squares": "consumers.matrices.least_squares:LeastSquaresMonitor",
    "sparsifier": "consumers.matrices.sparsifier:SparsifierMonitor",
}


def monitor_type(kind: object) -> type["Monitor"]:
    if not isinstance(kind, str) or kind not in _KINDS:
        problem = (
            'the key "kind" is required' if kind is None else f'unknown kind "{printable(kind)}"'
        )
        raise ConfigError(f"{problem}. {suggest(str(kind or ''), _KINDS)}")
    module, name = _KINDS[kind].split(":")
    found: type[Monitor] = getattr(import_module(module), name)
    return found
