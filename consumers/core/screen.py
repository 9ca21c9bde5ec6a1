"""What the live page and `top` draw. The server does the wording, so the two always agree."""

from typing import Literal

from msgspec import Struct

CardForm = Literal["ranking", "estimate", "events"]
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
    link: str = ""  # To the explorer, relative to the page. Empty if there is none.
    names: str = ""  # Of the key's network, AS, router or interface.
    other_rate: str = ""  # Packets beside bits, or bits beside packets.
    utilisation: str = ""  # Such as "34% of 10 Gbps".


class CardEvent(Struct):
    title: str
    detail: str
    tone: Tone = "plain"


class Card(Struct):
    """One monitor: a ranking of keys, one estimate, or a list of its last outputs."""

    name: str
    form: CardForm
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
    events: list[CardEvent] = []
    trend: list[Point] = []
    unit: str = ""  # Of the trend.
    step_ms: int = 0
    link: str = ""
    is_passing: bool = False  # It is unavailable for a reason that will pass.


class AlertBanner(Struct):
    name: str
    summary: str
    notes: str
    link: str = ""
    is_attack: bool = False  # Or a surge. It is among the incidents too, and is drawn there.
    explain: str = ""  # A link to what changed.


class VectorView(Struct):
    name: str
    rates: str
    sources: str
    filter: str  # Empty for a surge, which is not to be dropped.
    collateral: Label  # What else the filter would drop.
    source_as: list[Figure]
    interfaces: list[Figure]
    link: str = ""
    times: str = ""
    harms: list[str] = []


class IncidentView(Struct):
    """An attack or a surge, while it fires or after it has ended."""

    id: str
    firing: bool
    victim: str
    network: str
    what: str  # Such as "NTP amplification and SYN flood".
    figures: list[Figure]
    vectors: list[VectorView]
    filter: str  # Of all the vectors whose filters are safe.
    link: str = ""
    filter_name: str = ""  # Says which vectors those are. Empty unless there are several.
    is_surge: bool = False
    reasons: list[str] = []
    caveats: list[str] = []  # What is not known, or not to be assumed.
    report: str = ""  # A link, relative to the page.
    explain: str = ""  # And one to what changed.


class IncidentPage(Struct):
    """A page of a search for attacks."""

    incidents: list[IncidentView]
    next: str | None
    kept_since: str | None
    warnings: list[str]
    networks: list[str]  # To choose from.


class IncidentReport(Struct):
    """One attack, for a reader who has not seen the service."""

    title: str
    summary: str
    facts: list[Figure]
    incident: IncidentView
    vectors_heading: str
    basis: str


class RouterRow(Struct):
    name: str
    address: str  # Empty if that is its name.
    figures: list[Figure]  # The same names for every router.
    warnings: list[str]
    link: str = ""


class Screen(Struct):
    time: str
    worker: str
    state: Label
    problems: list[Label]
    figures: list[Figure]
    alerts: list[AlertBanner]
    no_alerts: Label  # What an empty list means: all is well, no rules, or not known.
    cards: list[Card]
    incidents: list[IncidentView] = []  # Running attacks, paused ones, surges, then the ended.
    routers: list[RouterRow] = []
    router_notes: list[Label] = []
    has_explorer: bool = False
    has_incidents: bool = False
    has_usage: bool = False
    range: tuple[str, str] | None = None  # If the cards are of the past.
