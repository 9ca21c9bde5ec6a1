"""Avro: messages whose schema is in a registry or in a file, and container files."""

import io
import json
import re
import time
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from consumers.core.errors import ConfigError, InputError, Unavailable, UserError, printable
from consumers.formats.opening import BLOCK_BYTES, Blocks, as_file
from consumers.formats.text import read_text
from consumers.formats.transcoding import Transcode, from_extra, to_json, transcode

CONTAINER = b"Obj\x01"
_KEPT_SCHEMAS = 256
_UNKNOWN_FOR_S = 60  # A producer registers its schema first, but a replica may lag.
_CLIENT_SETTINGS = {"timeout": 5, "max.retries": 0}
_PASSWORD = re.compile(r"(?<=//)[^/]*@")


class _Avro:
    def __init__(self) -> None:
        self._library = from_extra("fastavro", "avro", "Avro")

    def __call__(self, names: Collection[str]) -> Transcode:
        return partial(transcode, self._lines)

    def _schema(self, source: io.BytesIO) -> Any:
        """The schema of the next record in `source`."""
        raise NotImplementedError

    def _lines(self, message: bytes) -> Iterator[bytes]:
        if message.startswith(b'{"'):  # From a container file, or a producer that writes JSON.
            yield message
            return
        source = io.BytesIO(message)
        while (start := source.tell()) < len(message):
            schema = self._schema(source)
            try:
                line = to_json(self._library.schemaless_reader(source, schema))
            except Exception as error:  # fastavro raises many types of error on bad input.
                cause = printable(error, 80) or type(error).__name__
                raise ValueError(f"not Avro of this schema, or cut off: {cause}") from None
            if source.tell() == start:
                raise ValueError("not Avro of this schema, whose records are empty")
            yield line

    def _parse(self, text: str) -> Any:
        """Raises ValueError."""
        try:
            schema = json.loads(text)
            _refuse_empty_items(schema)
            return self._library.parse_schema(schema)
        except Exception as error:
            raise ValueError(f"not an Avro schema: {printable(error)}") from None


def _refuse_empty_items(schema: Any) -> None:
    """A few bytes could stand for billions of items that take no room."""
    if isinstance(schema, dict) and (schema.get("items") == "null" or schema.get("fields") == []):
        raise ValueError("it has an empty record, or an array of nulls")
    if isinstance(schema, dict | list):
        for inner in schema.values() if isinstance(schema, dict) else schema:
            _refuse_empty_items(inner)


class AvroWithSchema(_Avro):
    def __init__(self, path: Path) -> None:
        super().__init__()
        try:
            self._only = self._parse(read_text(path))
        except ValueError as error:
            raise ConfigError(f"{printable(path)}: {error}") from None
        except InputError as error:
            raise ConfigError(str(error)) from None

    def _schema(self, source: io.BytesIO) -> Any:
        return self._only


class AvroWithRegistry(_Avro):
    """Confluent's framing: a zero, the schema's id in four bytes, and the record."""

    def __init__(self, settings: str | dict[str, str]) -> None:
        super().__init__()
        settings = {"url": settings} if isinstance(settings, str) else settings
        self._registry = from_extra("confluent_kafka.schema_registry", "avro", "a schema registry")
        self._url = printable(_PASSWORD.sub("", settings.get("url", "")))
        try:
            self._client = self._registry.SchemaRegistryClient(_CLIENT_SETTINGS | settings)
        except (ValueError, TypeError, OSError, ImportError) as error:
            raise ConfigError(
                f'"schema_registry": {printable(_PASSWORD.sub("", str(error)))}'
            ) from None
        # By id: a schema and 0, or an error message and the time at which it expires.
        self._known: dict[int, tuple[Any, float]] = {}

    def _schema(self, source: io.BytesIO) -> Any:
        frame = source.read(5)
        if len(frame) < 5 or frame[0]:
            raise ValueError("not Avro from a schema registry: no zero byte and schema id lead it")
        number = int.from_bytes(frame[1:])
        known = self._known.get(number)
        if known is None or (known[1] and known[1] < time.monotonic()):
            if len(self._known) >= _KEPT_SCHEMAS:
                self._known = {n: each for n, each in self._known.items() if not each[1]}
            if len(self._known) >= _KEPT_SCHEMAS:
                self._known = {}
                self._client.clear_caches()
            known = self._known[number] = self._fetch(number)
        if known[1]:
            raise ValueError(known[0])
        return known[0]

    def _fetch(self, number: int) -> tuple[Any, float]:
        until = time.monotonic() + _UNKNOWN_FOR_S
        unknown = f"the schema registry has no schema {number}", until
        # Ids are below 2**31, and a registry's answer to a larger one may look like an outage.
        if number >= 2**31:
            return unknown
        try:
            schema = self._client.get_schema(number)
        except Exception as error:
            # Only the registry's own "not found" blames the message. A wrong path gives 404 too.
            if 40400 <= getattr(error, "error_code", 0) <= 40403:
                return unknown
            cause = printable(_PASSWORD.sub("", str(error))) or type(error).__name__
            raise Unavailable(
                f"the schema registry at {self._url} did not give schema {number}: {cause}"
            ) from None
        if (schema.schema_type or "AVRO") != "AVRO":
            kind = printable(schema.schema_type)
            return f'schema {number} is {kind}, not Avro. Name a .proto in "schema"', until
        try:
            return self._parse(schema.schema_str), 0
        except ValueError as error:
            return f"schema {number} is {error}", until


def container_lines(path: Path, blocks: Blocks) -> Blocks:
    """The records of a container file, which holds its own schema, as lines of JSON."""
    library, lines, count = (
        from_extra("fastavro", "avro", f"{printable(path)}: Avro"),
        bytearray(),
        0,
    )
    try:
        reader = library.reader(as_file(blocks))
        _refuse_empty_items(json.loads(reader.metadata["avro.schema"]))
        for record in reader:
            lines += to_json(record) + b"\n"
            count += 1
            if len(lines) >= BLOCK_BYTES:
                yield bytes(lines)
                lines.clear()
    except UserError:
        raise
    except Exception as error:
        yield from filter(None, [bytes(lines)])
        cause = printable(error, 80) or type(error).__name__
        raise InputError(f"{printable(path)}: damaged after record {count:,}: {cause}") from None
    yield from filter(None, [bytes(lines)])
