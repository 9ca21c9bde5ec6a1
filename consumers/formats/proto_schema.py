"""Protobuf records whose layout is in the user's .proto file."""

import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.message import DecodeError

from consumers.core.errors import ConfigError, printable
from consumers.formats import reference
from consumers.formats.transcoding import Transcode, from_extra, to_json, transcode

_FAMILIES = {4: socket.AF_INET, 16: socket.AF_INET6}
_REGISTRY_FRAME = 6  # A zero, the schema's id, and a zero for its first message.


class ProtoSchema:
    """The flow is the file's message with the most fields."""

    def __init__(self, path: Path, refuse: Callable[[bytes], str | None]) -> None:
        """`refuse` says why a message is not to be read, though it may fit the schema."""
        self._name, self._refuse = printable(path.name), refuse
        pool, files = descriptor_pool.DescriptorPool(), _compile(path).file
        for file in files:
            pool.Add(file)
        types = pool.FindFileByName(files[-1].name).message_types_by_name.values()
        if not types:
            raise ConfigError(f"{printable(path)}: it defines no message")
        self._type = max(types, key=lambda each: len(each.fields))
        self._parse = message_factory.GetMessageClass(self._type).FromString
        self.field_names: tuple[str, ...] = tuple(field.name for field in self._type.fields)

    def __call__(self, names: Collection[str]) -> Transcode:
        outer = {name.partition(".")[0] for name in names}
        wanted = [field for field in self._type.fields if field.name in outer]
        return partial(transcode, partial(self._lines, [(f.name, _reader(f)) for f in wanted]))

    def _lines(
        self, readers: list[tuple[str, Callable[[Any], Any] | None]], message: bytes
    ) -> Iterator[bytes]:
        if reason := self._refuse(message):
            raise ValueError(reason)
        for record in self._records(message):
            values = {
                name: read(getattr(record, name)) if read else getattr(record, name)
                for name, read in readers
            }
            yield to_json(values)

    def _records(self, message: bytes) -> list[Any]:
        is_framed = message[0] == 0 and message[5:_REGISTRY_FRAME] == b"\0"
        bare = message[_REGISTRY_FRAME:] if is_framed else message
        for bodies in (reference.split_prefixed(message), [bare]):
            try:
                records = list(map(self._parse, bodies))
            except (DecodeError, UnicodeError):
                continue
            # Fields that the schema lacks are no error to the library.
            for record in records:
                record.DiscardUnknownFields()
            if records and all(record.ByteSize() for record in records):
                return records
        raise ValueError(f"not a record of {self._name}, or one that is cut off")


def _compile(path: Path) -> Any:
    from_extra("grpc_tools", "proto", "a .proto schema")
    try:
        path.open("rb").close()
    except OSError as error:
        raise ConfigError(f"{printable(path)}: {error.strerror}") from None
    with tempfile.TemporaryDirectory(prefix="sketchwatch-") as folder:
        out, file = Path(folder, "descriptors"), path.absolute()
        # In a process of its own, since it writes its errors to the process's standard error.
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", "--include_imports"]
        command += [f"--proto_path={file.parent}", f"--descriptor_set_out={out}", str(file)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            lines = [line for line in done.stderr.splitlines() if "arning" not in line]
            raise ConfigError(f"cannot compile {printable(path)}: {printable(' '.join(lines[:2]))}")
        return descriptor_pb2.FileDescriptorSet.FromString(out.read_bytes())


def _reader(field: Any) -> Callable[[Any], Any] | None:
    """A function that converts the field's values for JSON. None if they need no conversion."""
    read: Callable[[Any], Any] | None = None
    if field.message_type:
        if field.message_type.GetOptions().map_entry:
            inner = _reader(field.message_type.fields_by_name["value"]) or (lambda value: value)
            return lambda pairs: {str(key): inner(value) for key, value in pairs.items()}
        read = _nested
    elif field.enum_type:
        words = {value.number: value.name for value in field.enum_type.values}
        read = lambda number: words.get(number, number)  # noqa: E731
    elif field.type == field.TYPE_BYTES:
        read = _address_or_hex
    if field.is_repeated:
        return (lambda values: list(map(read, values))) if read else list
    return read


def _nested(message: Any) -> Any:
    try:
        return json_format.MessageToDict(message, preserving_proto_field_name=True)
    except (json_format.Error, TypeError) as error:
        raise ValueError(f"it has a value that cannot be read: {printable(error)}") from None


def _address_or_hex(data: bytes) -> str:
    return socket.inet_ntop(_FAMILIES[len(data)], data) if len(data) in _FAMILIES else data.hex()
