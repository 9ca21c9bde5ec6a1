"""Mergeable summaries of streams in fixed memory, each with its error bound."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sketches.base import Estimate, Item, Sketch
    from sketches.errors import CorruptSketchError, IncompatibleSketchError
    from sketches.exaloglog import ExaLogLog
    from sketches.f2 import F2
    from sketches.heavy_hitters import HeavyHitters

# Modules load on first use, so that a program pays only for the sketches that it needs.
_HOMES = {
    "CorruptSketchError": "errors",
    "Estimate": "base",
    "ExaLogLog": "exaloglog",
    "F2": "f2",
    "HeavyHitters": "heavy_hitters",
    "IncompatibleSketchError": "errors",
    "Item": "base",
    "Sketch": "base",
}

__all__ = [
    "F2",
    "CorruptSketchError",
    "Estimate",
    "ExaLogLog",
    "HeavyHitters",
    "IncompatibleSketchError",
    "Item",
    "Sketch",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sketches' has no attribute {name!r}")
    return getattr(import_module(f"sketches.{_HOMES[name]}"), name)
