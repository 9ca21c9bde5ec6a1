"""What the live page and `top` draw. The server does the wording, so the two always agree."""

from typing import Literal

from msgspec import Struct

Tone = Literal["good", "warning", "bad", "plain"]
Point = tuple[int, float, float, float]  # A window's end, then estimate, lower and upper.


class Label(Struct):
    text: str
    tone: Tone = "plain"


class Figure(Struct):
    name: str
    value: str
    tone: Tone = "plain"


class Row(Struct):
    key: str
    value: str
    error: str  # Short, such as "±1.2%".
    bounds: str
    share: str
    bar: tuple[float, float, float]  # Estimate, lower and upper, as sizes from 0 to 1.
    negative: bool
    firing: bool


class Event(Struct):
    title: str
    detail: str
    tone: Tone = "plain"


class Card(Struct):
    """One monitor: a ranking of keys, one estimate, or a list of its last outputs."""

    name: str
    form: Literal["ranking", "estimate", "events"]
    about: str
    span: str = ""
    labels: list[Label] = []
    note: str = ""  # Why there is nothing to show.
    firing: bool = False
    value: str = ""  # The estimate, or a ranking's total.
    error: str = ""
    details: list[str] = []
    rows: list[Row] = []
    more_rows: int = 0
    events: list[Event] = []
    trend: list[Point] = []
    unit: str = ""  # Of the trend.
    step_ms: int = 0


class AlertBanner(Struct):
    name: str
    summary: str
    notes: str


class Screen(Struct):
    time: str
    worker: str
    state: Label
    problems: list[Label]
    figures: list[Figure]
    alerts: list[AlertBanner]
    no_alerts: Label  # What an empty list means: all is well, no rules, or not known.
    cards: list[Card]
