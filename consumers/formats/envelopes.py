"""JSON records that come wrapped, put one to a line so that the scanner can take them."""

import re

import msgspec

from consumers.core.input import Messages
from consumers.formats.limits import MAX_RECORD_BYTES

# Telegraf's batch, and the name of the log that Zeek's Kafka writer puts round a record.
_WRAPPED = re.compile(rb'\s*+\{\s*+(?:"metrics"\s*+:\s*+(?=\[)|"\w+"\s*+:\s*+(?=\{\s*+"ts"))')
_ARRAY = re.compile(rb"\s*+\[")
_items = msgspec.json.Decoder(list[msgspec.Raw]).decode
_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def unwrapped(messages: Messages) -> Messages:
    """The messages with their wrappers removed. The same object if none is wrapped."""
    if messages.header:
        return messages
    values = list(map(messages.value, range(len(messages))))
    inner = list(map(contents, values))
    if inner == values:
        return messages
    return with_values(messages, inner)


def with_values(messages: Messages, values: list[bytes]) -> Messages:
    """Messages with these values, and the offsets and timestamps of `messages`."""
    return Messages.of(values, messages.offsets, messages.stamps_ms)


def contents(message: bytes) -> bytes:
    if len(message) > MAX_RECORD_BYTES:
        return message
    try:
        if _WRAPPED.match(message) and len(members := _members(message)) == 1:
            message = bytes(*members.values())
        if _ARRAY.match(message):
            items = list(map(bytes, _items(message)))
            return b"\n".join(items) if all(i.startswith(b"{") for i in items) else message
    except (ValueError, RecursionError):
        pass  # The decoder that comes next says what is wrong with it.
    return message
