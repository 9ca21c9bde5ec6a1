"""Attacks and surges for a terminal."""

from collections.abc import Iterator, Sequence

from rich.console import Console
from rich.style import Style
from rich.text import Text

from consumers.core.errors import printable
from consumers.core.messages.attacks import AttackAlert
from consumers.core.screen import Figure, IncidentReport, IncidentView
from consumers.core.units import SECOND
from consumers.core.wording import clock, lasting
from consumers.flows.attacks.wording import began_ms, describe, rates_text
from consumers.terminal.query import table
from consumers.terminal.text import STYLES, plain, toned

_MARGIN = 12


def report(alert: AttackAlert) -> list[Text]:
    """For `replay`, whose first line is like that of any alert."""
    incident = describe(alert, now_ms=0)
    style = f"bold {_colour(incident) if incident.firing else 'green'}"
    heading = plain(f"{alert.state.upper()} {alert.alert}: ", style) + plain(alert.summary)
    return [heading, Text("  ") + _figures(incident.figures), *_details(incident, None)]


def customer_report(report: IncidentReport) -> Iterator[str]:
    """As the page prints it."""
    incident = report.incident
    yield from (report.title, "=" * len(report.title), report.summary, *incident.caveats, "")
    yield from (f"{fact.name:<{_MARGIN}}{fact.value}" for fact in report.facts)
    if incident.reasons:
        yield from ("", "Why it was judged an attack", *(f"  - {r}" for r in incident.reasons))
    yield from ("", report.vectors_heading)
    yield from (line.plain for line in _vectors(incident, None))
    yield from ("", report.basis)


def listing(alerts: Sequence[AttackAlert]) -> Iterator[str]:
    """A line for each."""
    rows = [["began (UTC)", "state", "lasted", "victim", "network", "peak", "what"]]
    for alert in alerts:
        incident = describe(alert, now_ms=0)
        state = "running" if incident.firing else "end unknown" if alert.end_unknown else "ended"
        peak = rates_text(alert.peak_bps, alert.peak_pps) + " (unsure)" * alert.rates_unsure
        when = clock(began_ms(alert) // SECOND * SECOND, 0), state, lasting(alert.duration_seconds)
        rows.append([*when, incident.victim, incident.network or "-", peak, incident.what])
    return table(rows, len(rows[0]))


def lines(incident: IncidentView, worker: str, width: int | None) -> list[Text]:
    """Without a width, nothing is wrapped or may be cut."""
    found = [
        *_field("", _heading(incident), width, 0),
        *_field("", _figures(incident.figures), width, 2),
        *_details(incident, width),
    ]
    for name, link in (("explore", incident.link), ("report", incident.report)):
        if link:
            url = printable(f"{worker}/{link}", 4000)
            found.append(Text.assemble((f"  {name}".ljust(_MARGIN), "dim"), (url, Style(link=url))))
    for line in found:
        line.no_wrap = True
    return found


def brief(incident: IncidentView) -> Text:
    return Text("  ").join([_heading(incident), _figures(incident.figures)])


def _heading(incident: IncidentView) -> Text:
    name, colour = "SURGE" if incident.is_surge else "ATTACK", _colour(incident)
    state = (name, f"bold reverse {colour}") if incident.firing else ("ENDED", "reverse dim")
    network = f" ({incident.network})" if incident.network else ""
    text = f" {incident.victim}{network}: {incident.what}"
    return plain(*state) + plain(text, f"bold {colour}" if incident.firing else "")


def _colour(incident: IncidentView) -> str:
    return "yellow" if incident.is_surge else "red"


def _figures(figures: Sequence[Figure]) -> Text:
    pairs = (plain(f"{f.name} ", "dim") + plain(f.value, STYLES[f.tone]) for f in figures)
    return Text("   ").join(pairs)


def _details(incident: IncidentView, width: int | None) -> list[Text]:
    """The reasons come last, so that a short screen still has the filters."""
    found = []
    for caveat in incident.caveats:
        found += _field("", plain(caveat, "yellow"), width, 2)
    found += _vectors(incident, width)
    if incident.reasons:
        found.append(Text("  ") + plain("Why", "bold"))
    for reason in incident.reasons:
        found += _field("-", plain(reason), width, 6)
    return found


def _vectors(incident: IncidentView, width: int | None) -> list[Text]:
    found = []
    for vector in incident.vectors:
        facts = ", ".join(filter(None, (vector.rates, vector.sources, vector.times)))
        title = plain(vector.name, "bold") + plain(f"  {facts}")
        found += _field("", title, width, 2)
        for name, shares in (("from", vector.source_as), ("enters", vector.interfaces)):
            if shares:
                listed = ", ".join(f"{share.name} {share.value}" for share in shares)
                found += _field(name, plain(listed), width)
        if vector.filter:
            found += _field("filter", plain(vector.filter, "cyan"), width)
            found += _field("", toned(vector.collateral), width)
        for harm in vector.harms:
            found += _field("harm", plain(harm, STYLES[vector.collateral.tone]), width)
    return found


def _field(name: str, text: Text, width: int | None, margin: int = _MARGIN) -> list[Text]:
    """Wrapped and never cut: half a filter drops other traffic than the whole."""
    pieces = [text] if width is None else text.wrap(Console(), max(width - margin, 10))
    names = [f"    {name}" if name else "", *[""] * len(pieces)]
    return [plain(n.ljust(margin), "dim") + piece for n, piece in zip(names, pieces, strict=False)]
