"""A message of a source topic that could not be read, or not all of it."""

from typing import Annotated, Literal

from msgspec import UNSET, Struct, UnsetType

from consumers.core.messages.common import SCHEMA, doc


class DeadLetter(Struct, kw_only=True):
    schema: int = SCHEMA
    kind: Literal["dead_letter"] = "dead_letter"
    stream: str
    topic: str
    partition: int
    offset: int
    reason: Annotated[str, doc("For the first of its bad records")]
    records: Annotated[int, doc("How many of its records were skipped")] = 1
    size: Annotated[int, doc("Of the whole message, in bytes")]
    value: Annotated[str, doc("Its first 64 kB")] | UnsetType = UNSET
    value_base64: Annotated[str, doc("In place of `value`, for bytes")] | UnsetType = UNSET
