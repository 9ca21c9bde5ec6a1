"""What `sketchwatch routes` asks the running `mitigate`, and what it is told."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from consumers.mitigation.history import Event

State = Literal[
    "announced", "banned", "unconfirmed", "refused", "withdrawal refused", "left out", "dry run"
]
MOST_EVENTS = 100_000


class ListRoutes(Struct, tag="list"):
    pass


class AddRoute(Struct, tag="add"):
    where: str
    action: Literal["discard", "rate-limit"] | None = None
    for_ms: int | None = None
    reason: Annotated[str, Meta(max_length=500)] = ""
    confirmed: bool = False  # If not, the answer only says what would be done.


class LiftRoute(Struct, tag="lift"):
    id: str
    reason: Annotated[str, Meta(max_length=500)] = ""


class ShowLog(Struct, tag="log"):
    count: Annotated[int, Meta(ge=1, le=MOST_EVENTS)]


Request = ListRoutes | AddRoute | LiftRoute | ShowLog


class ListedRule(Struct):
    id: str
    state: State
    rule: str
    filter: str
    by: str  # "automatic" or "hand".
    user: str | None
    why: str
    since: str | None
    expires: str | None
    end_unknown: bool


class RoutePlan(Struct):
    rules: list[str]
    destinations: list[str]
    for_ms: int
    notes: list[str]
    url: str | None  # The service, if `mitigate` was given one.


class Answer(Struct):
    enforce: bool = False
    error: str | None = None
    rules: list[ListedRule] = []
    plan: RoutePlan | None = None
    events: list[Event] = []
