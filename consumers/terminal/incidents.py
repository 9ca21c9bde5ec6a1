"""Attacks for a terminal."""

from collections.abc import Sequence

from rich.console import Console
from rich.style import Style
from rich.text import Text

from consumers.core.errors import printable
from consumers.core.messages.attacks import AttackAlert
from consumers.core.screen import Figure, IncidentView
from consumers.flows.attacks.wording import describe
from consumers.terminal.text import STYLES, plain, toned

_MARGIN = 12


def report(alert: AttackAlert) -> list[Text]:
    """For `replay`, whose first line is like that of any alert."""
    incident = describe(alert, now_ms=0)
    style = "bold red" if incident.firing else "bold green"
    heading = plain(f"{alert.state.upper()} {alert.alert}: ", style) + plain(alert.summary)
    return [heading, Text("  ") + _figures(incident.figures), *_vectors(incident, None)]


def lines(incident: IncidentView, worker: str, width: int | None) -> list[Text]:
    """Without a width, nothing is wrapped or may be cut."""
    found = [
        *_field("", _heading(incident), width, 0),
        *_field("", _figures(incident.figures), width, 2),
        *_vectors(incident, width),
    ]
    if incident.link:
        url = printable(f"{worker}/{incident.link}", 4000)
        found.append(Text.assemble(("  explore".ljust(_MARGIN), "dim"), (url, Style(link=url))))
    for line in found:
        line.no_wrap = True
    return found


def brief(incident: IncidentView) -> Text:
    return Text("  ").join([_heading(incident), _figures(incident.figures)])


def _heading(incident: IncidentView) -> Text:
    state = ("ATTACK", "bold reverse red") if incident.firing else ("ENDED", "reverse dim")
    network = f" ({incident.network})" if incident.network else ""
    text = f" {incident.victim}{network}: {incident.what}"
    return plain(*state) + plain(text, "bold red" if incident.firing else "")


def _figures(figures: Sequence[Figure]) -> Text:
    pairs = (plain(f"{f.name} ", "dim") + plain(f.value, STYLES[f.tone]) for f in figures)
    return Text("   ").join(pairs)


def _vectors(incident: IncidentView, width: int | None) -> list[Text]:
    found = []
    for vector in incident.vectors:
        title = plain(vector.name, "bold") + plain(f"  {vector.rates}, {vector.sources}")
        found += _field("", title, width, 2)
        for name, shares in (("from", vector.source_as), ("enters", vector.interfaces)):
            if shares:
                listed = ", ".join(f"{share.name} {share.value}" for share in shares)
                found += _field(name, plain(listed), width)
        found += _field("filter", plain(vector.filter, "cyan"), width)
        found += _field("", toned(vector.collateral), width)
    return found


def _field(name: str, text: Text, width: int | None, margin: int = _MARGIN) -> list[Text]:
    """Wrapped and never cut: half a filter drops other traffic than the whole."""
    pieces = [text] if width is None else text.wrap(Console(), max(width - margin, 10))
    names = [f"    {name}" if name else "", *[""] * len(pieces)]
    return [plain(n.ljust(margin), "dim") + piece for n, piece in zip(names, pieces, strict=False)]
