"""What the messages share."""

from typing import Any

from msgspec import Meta

SCHEMA = 1
Json = dict[str, Any]
Number = int | float


def doc(text: str) -> Meta:
    """A field's description in the JSON Schema."""
    return Meta(description=text)
