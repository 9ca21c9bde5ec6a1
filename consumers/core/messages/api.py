"""The answers of the JSON API that are not messages of a topic."""

from typing import Annotated, Any

from msgspec import UNSET, Struct, UnsetType, json

from consumers.core.errors import printable
from consumers.core.messages.alerts import Alert
from consumers.core.messages.common import doc
from consumers.core.messages.results import WindowResult


class Error(Struct, omit_defaults=True):
    error: str
    parameter: Annotated[str | None, doc("Of a query: the parameter at fault")] = None
    position: Annotated[int | None, doc("In a filter: the character at fault, from 0")] = None


class MonitorInfo(Struct, kw_only=True):
    """A monitor without windows has only the first four fields."""

    name: str
    kind: str
    stream: str
    guarantee: str
    key: tuple[str, ...] | UnsetType = UNSET
    weight: str | UnsetType | None = UNSET
    window_seconds: float | UnsetType = UNSET
    step_seconds: float | UnsetType = UNSET
    retention_seconds: float | UnsetType = UNSET


class MonitorList(Struct):
    monitors: list[MonitorInfo]


class MonitorState(MonitorInfo, kw_only=True):
    latest: Annotated[Any, doc("The last final result, or null")]
    current: Annotated[Any, doc("The open window so far, or null")]
    watermark: Annotated[str | None, doc("Windows are final up to here")]
    recent: Annotated[list[Any], doc("The last duplicate pairs or matrices of each shard")]
    alerts: list[Alert]


class ResultsPage(Struct):
    results: list[WindowResult]
    next: Annotated[str | None, doc("The start of the following page")]
    expired: Annotated[bool, doc("The range starts before what is kept")]


class AlertList(Struct, omit_defaults=True):
    """With status 503 it has the alerts that are known, and the other two fields."""

    alerts: list[Alert]
    error: str | None = None
    unavailable: dict[str, str] | None = None


def cause_in(body: bytes | bytearray) -> str:
    """The message in a worker's refusal. Raises msgspec.DecodeError if it is none."""
    return printable(json.decode(body, type=Error).error, 500)
