"""Any windowed result as a flat list of numbers, for metrics, alert rules and tables."""

from collections.abc import Iterator
from typing import NamedTuple

from consumers.stages.merger import Json


class Reading(NamedTuple):
    key: Json  # The group's fields, then the item's. Empty for an ungrouped single estimate.
    estimate: float
    lower: float
    upper: float
    total: float  # Of the window, or of the group.


def readings(result: Json) -> Iterator[Reading]:
    """A result has `items`, or one `estimate`, or `groups` that each have one of those."""
    for part in result.get("groups", [result]):
        group = part.get("group", {})
        for entry in [part] if "estimate" in part else part.get("items", ()):
            key = {**group, **entry.get("key", {})}
            yield Reading(key, entry["estimate"], entry["lower"], entry["upper"], part["total"])


def key_text(key: Json) -> str:
    """A key on one line, such as "192.0.2.1, 443"."""
    return ", ".join(str(value) for value in key.values())
