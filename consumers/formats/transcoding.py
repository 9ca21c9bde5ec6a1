"""Binary records that need a schema are rewritten as JSON, and then read like any other."""

from collections.abc import Callable, Collection, Iterator
from importlib import import_module
from typing import Any

import msgspec

from consumers.core.errors import ConfigError
from consumers.core.input import Messages, Reject
from consumers.formats.envelopes import with_values
from consumers.formats.limits import MAX_RECORD_BYTES, TOO_LARGE

Transcode = Callable[[Messages], tuple[Messages, list[Reject]]]
# Takes the names that will be read. It may leave out the others.
Transcoder = Callable[[Collection[str]], Transcode]

to_json = msgspec.json.Encoder(decimal_format="number", enc_hook=str).encode


def transcode(
    lines: Callable[[bytes], Iterator[bytes]], messages: Messages
) -> tuple[Messages, list[Reject]]:
    """`lines` gives each record of a message as JSON, and raises ValueError at a bad one."""
    values, rejects = [], []
    for index in range(len(messages)):
        message, found, size = messages.value(index), [], 0
        try:
            if len(message) > MAX_RECORD_BYTES:
                raise ValueError(TOO_LARGE)
            for line in lines(message) if message else ():
                if (size := size + len(line) + 1) > MAX_RECORD_BYTES:
                    raise ValueError(f"the rest of the message: as JSON, {TOO_LARGE}")
                found.append(line)
        except ValueError as error:
            rejects.append(Reject(index, str(error)))
        values.append(b"\n".join(found))
    return with_values(messages, values), rejects


def from_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ConfigError(
            f'{purpose} needs the "{extra}" extra, and {error.name or module} is missing. '
            f'Install it with: pip install "sketchwatch[{extra}]"'
        ) from None
