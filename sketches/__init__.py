"""Mergeable summaries of streams in fixed memory, each with its error bound."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sketches.base import Estimate, Item, Sketch
    from sketches.count_sketch import CountSketch
    from sketches.errors import CorruptSketchError, IncompatibleSketchError
    from sketches.exaloglog import ExaLogLog
    from sketches.f2 import F2
    from sketches.heavy_hitters import HeavyHitters
    from sketches.heavy_prefixes import HeavyPrefixes
    from sketches.k_min_values import KMinValues
    from sketches.l2_heavy_hitters import L2HeavyHitters
    from sketches.majority import Majority
    from sketches.minimum_hash import MinimumHash
    from sketches.morris_counter import MorrisCounter
    from sketches.polynomial_hash import PolynomialHash
    from sketches.priority_sample import PrioritySample
    from sketches.reservoir import Reservoir
    from sketches.spread import Spread

# Modules load on first use, so that a program pays only for the sketches that it needs.
_HOMES = {
    "CorruptSketchError": "errors",
    "CountSketch": "count_sketch",
    "Estimate": "base",
    "ExaLogLog": "exaloglog",
    "F2": "f2",
    "HeavyHitters": "heavy_hitters",
    "HeavyPrefixes": "heavy_prefixes",
    "IncompatibleSketchError": "errors",
    "Item": "base",
    "KMinValues": "k_min_values",
    "L2HeavyHitters": "l2_heavy_hitters",
    "Majority": "majority",
    "MinimumHash": "minimum_hash",
    "MorrisCounter": "morris_counter",
    "PolynomialHash": "polynomial_hash",
    "PrioritySample": "priority_sample",
    "Reservoir": "reservoir",
    "Sketch": "base",
    "Spread": "spread",
}

__all__ = [
    "F2",
    "CorruptSketchError",
    "CountSketch",
    "Estimate",
    "ExaLogLog",
    "HeavyHitters",
    "HeavyPrefixes",
    "IncompatibleSketchError",
    "Item",
    "KMinValues",
    "L2HeavyHitters",
    "Majority",
    "MinimumHash",
    "MorrisCounter",
    "PolynomialHash",
    "PrioritySample",
    "Reservoir",
    "Sketch",
    "Spread",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sketches' has no attribute {name!r}")
    return getattr(import_module(f"sketches.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
