"""What no alert would bring back after a restart. Times are milliseconds since 1970."""

from msgspec import Struct

from consumers.mitigation.alerts import Attack


class Order(Struct):
    """One `routes add`. Its rules are made afresh at each start, under the config of the day."""

    where: str
    action: str | None
    user: str
    reason: str
    until_ms: int
    keys: list[str]  # Of its rules that have not been lifted.


class Lift(Struct):
    """An automatic rule that stays off for the rest of its incident."""

    incident: tuple[str, str]
    since: str | None
    key: str
    filter: str  # A later rule that overlaps this stays off too, for filters are revised.
    spared: list[str]  # The keys of the incident's other rules at the time.


class Unended(Struct):
    """An attack whose flows stopped, as it was last seen."""

    attack: Attack
    until_ms: int
    keys: list[str]


class Decisions(Struct):
    orders: list[Order] = []
    lifts: list[Lift] = []
    unended: list[Unended] = []
