"""Input formats: from files to messages, and from messages to columns."""

from importlib import import_module
from typing import TYPE_CHECKING

from consumers.config.stream import StreamConfig
from consumers.errors import ConfigError, printable, suggest

if TYPE_CHECKING:
    from consumers.formats.base import Format

# Loaded on first use, so that watching flows does not import an HTML parser.
_FORMATS = {
    "auto": "consumers.formats.flows:AnyFlows",
    "goflow2": "consumers.formats.flows:Goflow2",
    "goflow2-protobuf": "consumers.formats.flows:Goflow2Protobuf",
    "nfdump": "consumers.formats.flows:Nfdump",
    "pmacct": "consumers.formats.flows:Pmacct",
    "json": "consumers.formats.events:JsonEvents",
    "csv": "consumers.formats.events:CsvEvents",
    "documents": "consumers.documents.format:Documents",
    "matrix": "consumers.matrices.format:MatrixChunks",
}


def open_format(stream: StreamConfig) -> "Format":
    if stream.format not in _FORMATS:
        hint = suggest(stream.format, _FORMATS)
        raise ConfigError(f'unknown format "{printable(stream.format)}". {hint}')
    module, name = _FORMATS[stream.format].split(":")
    opened: Format = getattr(import_module(module), name)(stream)
    return opened
