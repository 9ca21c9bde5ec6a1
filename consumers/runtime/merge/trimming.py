"""Cuts a result down to the message limit."""

from typing import Any

import msgspec

from consumers.core.messages import Message

_SHORT_TEXT = 256


def encode_within(published: Message, room: int) -> tuple[bytes, bool]:
    """The message as JSON of at most `room` bytes, and whether it had to be cut.

    The largest list or text loses its end, where the lightest items are, until it all fits. Such a
    message has `truncated: true`.
    """
    encoded = msgspec.json.encode(published)
    if len(encoded) <= room:
        return encoded, False
    message = msgspec.to_builtins(published) | {"truncated": True}
    while (excess := len(encoded := msgspec.json.encode(message)) - room) > 0:
        message = _shortened(message, excess)
    return encoded, True


def _size(value: object) -> int:
    return len(msgspec.json.encode(value))


def _shortened(value: Any, excess: int) -> Any:
    """A smaller copy. At most half goes at once, so that other large parts get their turn."""
    size = _size(value)
    kept = max(1 - excess / size, 0.5)
    if isinstance(value, dict):
        name = max(value, key=lambda name: _size(value[name]))
        if _size(value[name]) > _SHORT_TEXT:
            return value | {name: _shortened(value[name], excess)}
        first = dict(list(value.items())[: int(len(value) * kept)])
        return first | ({"truncated": True} if "truncated" in value else {})
    if isinstance(value, list | tuple) and len(value) == 1:
        return [_shortened(value[0], excess)]
    if isinstance(value, list | tuple | str):
        return value[: int(len(value) * kept)]
    return None
