"""What a stream's `schema` or `schema_registry` makes of its messages."""

from pathlib import Path

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, printable
from consumers.flows.collectors import recognition
from consumers.formats import avro
from consumers.formats.transcoding import Transcoder


def open_schema(stream: StreamConfig) -> tuple[Transcoder | None, tuple[str, ...]]:
    """The transcoder, and for a .proto file the names of its fields."""
    if stream.schema_registry:
        return avro.AvroWithRegistry(stream.schema_registry), ()
    if not stream.schema:
        return None, ()
    path = Path(stream.schema)
    if path.suffix.lower() in (".avsc", ".json"):
        return avro.AvroWithSchema(path), ()
    if path.suffix.lower() != ".proto":
        raise ConfigError(f'"schema" is "{printable(path)}"; name a .proto or an .avsc file')
    from consumers.formats.proto_schema import ProtoSchema  # It is slow to import.

    schema = ProtoSchema(path, _refuse)
    return schema, schema.field_names


def _refuse(message: bytes) -> str | None:
    raw = recognition.raw_flows(message)
    return raw and f"this is {raw}"
