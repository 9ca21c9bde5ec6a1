"""An attack as a report for its customer, and attacks as the rows of a table."""

from collections.abc import Iterable, Iterator
from typing import Any

from consumers.core.errors import printable
from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.results import key_text
from consumers.core.moments import local, reader_zone
from consumers.core.screen import Figure, IncidentReport
from consumers.core.units import SECOND, epoch_ms, iso_time
from consumers.core.wording import clock, lasting
from consumers.flows.attacks.wording import began_ms, describe, rates_text, summary

_NO_DAY_MS = -1  # No time is on this day, so each is written with its date.
_BASIS = "Rates, shares and numbers of sources are estimates from sampled flows."
_COLUMNS = (
    "began,ended,duration_seconds,state,victim,network,direction,peak_bps,peak_pps,vectors,"
    "sure,rates_unsure,end_unknown,monitor,reasons"
)


def report_of(alert: AttackAlert) -> IncidentReport:
    incident, last = describe(alert, _NO_DAY_MS), _moment(epoch_ms(alert.window_end))
    if incident.firing:
        end = f"Not yet. It was running at {last}"
    else:
        end = f"Unknown. It was last seen at {last}" if alert.end_unknown else last
    at_least = "at least " if incident.firing or alert.end_unknown else ""
    owner = "Sent from" if alert.direction == "outgoing" else "Customer"
    facts = [
        Figure("Victim", incident.victim),
        *([Figure(owner, printable(alert.network))] if alert.network else []),
        Figure("Began", _moment(began_ms(alert))),
        Figure("Ended", end),
        Figure("Duration", at_least + lasting(alert.duration_seconds)),
        Figure("Peak", rates_text(alert.peak_bps, alert.peak_pps)),
    ]
    return IncidentReport(
        title=f"Attack on {incident.victim}",
        summary=printable(summary(alert), 1000) + ".",
        facts=facts,
        incident=incident,
        vectors_heading="Vectors, at their last rates"
        if incident.firing
        else "Vectors, each at its own peak",
        basis=f"Times are {reader_zone.get().key}. {_BASIS}",
    )


def table_of(alerts: Iterable[AttackAlert]) -> Iterator[list[Any]]:
    """The headings, then a row for each. `ended` is when it was last seen, if `end_unknown`."""
    yield _COLUMNS.split(",")
    for alert in alerts:
        is_running = alert.state == "firing"
        yield [
            iso_time(began_ms(alert)),
            "" if is_running else alert.window_end,
            alert.duration_seconds,
            "running" if is_running else "ended",
            key_text(alert.key),
            alert.network,
            alert.direction,
            alert.peak_bps,
            alert.peak_pps,
            " ".join(vector.name for vector in alert.vectors),
            alert.sure,
            alert.rates_unsure,
            alert.end_unknown,
            alert.monitor,
            " ".join(f"{reason.removesuffix('.')}." for reason in alert.reasons),
        ]


def _moment(time_ms: int) -> str:
    return f"{clock(time_ms // SECOND * SECOND, _NO_DAY_MS)} {local(time_ms):%Z}"
