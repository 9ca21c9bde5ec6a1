"""A monitor's results as a card of the screen."""

from collections.abc import Sequence
from typing import Any

from consumers.core.errors import printable
from consumers.core.messages import Message
from consumers.core.messages.alerts import Alert
from consumers.core.messages.duplicates import DuplicateAlert
from consumers.core.messages.matrices import MatrixFailure, MatrixMessage
from consumers.core.messages.results import Group, WindowResult
from consumers.core.monitor import Monitor
from consumers.core.screen import Card, CardEvent, Label, Point
from consumers.core.units import Duration, counted, epoch_ms, with_prefix
from consumers.core.wording import clock, margin
from consumers.events.monitor import WindowMonitor
from consumers.web.links import ExplorerLinks
from consumers.web.rankings import bounds_text, ranked, rows_of
from consumers.web.wording import Scale, other_rate, rate_unit, scale_of

_ROWS, _EVENTS = 25, 5
_RELATIONS = {"contained_in": "is contained in"}


def blank_card(monitor: Monitor, note: str) -> Card:
    return Card(monitor.name, monitor.card_form or "events", monitor.about, note=note)


def window_card(
    monitor: WindowMonitor[Any],
    result: WindowResult,
    trend: Sequence[Point],
    alerts: Sequence[Alert],
    links: ExplorerLinks,
    now_ms: int,
) -> Card:
    card, (start_ms, end_ms) = blank_card(monitor, ""), result.span
    card.span = f"{clock(start_ms, now_ms)}–{clock(end_ms, start_ms)}"
    card.link = links.to_key({}, result.span)
    # How much of an open window has passed is unknown, so amounts cannot be made into rates.
    mostly_closed = result.final or end_ms - start_ms >= 20 * monitor.pane_ms
    scale = scale_of(monitor, end_ms - start_ms if mostly_closed else None)
    if not result.final:
        card.labels.append(Label("so far"))
    if result.incomplete:
        card.labels.append(Label("incomplete", "bad"))
    if result.expired:
        card.labels.append(Label("start expired", "warning"))
    if result.overflow:
        card.labels.append(Label("groups left out", "warning"))
    if result.items and result.confirmed is False:
        card.labels.append(Label("unconfirmed"))
    if any(part.samples is not None for part in result.parts):
        card.form = "events"
        _show_samples(card, result, start_ms)
        return card
    if result.estimate is not None:
        card.form = "estimate"
        _show_estimate(card, monitor, result, scale)
    else:
        card.form = "ranking"
        _show_total(card, monitor, result, scale)
        firing = [alert.key for alert in alerts]
        card.rows, card.more_rows = rows_of(monitor, result, scale, firing, links, _ROWS)
        _explain_emptiness(card, result)
    if card.form == "estimate" or monitor.sums_weights:
        factor, card.unit = scale_of(monitor, monitor.window_ms)
        card.trend = [(t, a * factor, b * factor, c * factor) for t, a, b, c in trend]
        card.step_ms = monitor.pane_ms
    return card


def events_card(monitor: Monitor, recent: Sequence[Message]) -> Card:
    card = blank_card(monitor, "" if recent else "Nothing yet.")
    card.events = [_event(message) for message in reversed(recent[-_EVENTS:])]
    return card


def waiting_note(monitor: WindowMonitor[Any]) -> str:
    return f"No records yet. Windows are {Duration(monitor.window_ms)} long."


def as_past(card: Card) -> Card:
    """Windows spread a flow forward from its arrival, so a past range's rates lag."""
    card.labels.append(Label("rates lag by the flows' durations"))
    card.error = card.error.replace("exact", "")
    for row in card.rows:
        row.error = row.error.replace("exact", "")
    return card


def _show_estimate(
    card: Card, monitor: WindowMonitor[Any], result: WindowResult, scale: Scale
) -> None:
    unit = rate_unit(monitor, result)
    found = next(ranked(result, unit, is_total=monitor.sums_weights))
    shown = Scale(1, unit) if unit else scale
    card.value, card.details = shown(found.value), [bounds_text(found, shown)]
    card.error = margin(found.value, *found.bounds) if found.bounds else ""
    if result.confidence is not None and not found.sampling:
        card.details[0] += f" ({result.confidence * 100:.4g}% confidence)"
    if result.total_sampling and not found.sampling:
        card.details.append("of the flows as the routers sampled them")
    if unit and (other := other_rate(result, unit)):
        card.details.append(other)
    if result.variance is not None:
        card.details.append(f"variance {scale(result.variance)}")


def _show_total(
    card: Card, monitor: WindowMonitor[Any], result: WindowResult, scale: Scale
) -> None:
    records = counted(result.records, "record")
    if not monitor.sums_weights:
        card.value = records
        return
    unit, amount = rate_unit(monitor, result), scale_of(monitor, None)
    card.value = with_prefix(getattr(result, unit), unit) if unit else scale(result.total)
    if sampling := result.total_sampling:
        card.error = margin(sampling.estimate, sampling.lower, sampling.upper)
    details = (
        "total",
        unit and other_rate(result, unit),
        monitor.config.weight and (unit or scale != amount) and amount(result.total),
        records,
    )
    card.details = [detail for detail in details if detail]


def _explain_emptiness(card: Card, result: WindowResult) -> None:
    if result.error:
        card.note = f"The monitor failed: {result.error}"
    elif not result.records:
        card.note = "No records."
    elif result.previous_total is None:
        card.note = "Nothing earlier to compare with."
    elif not card.rows:
        card.note = "No key stands out."


def _show_samples(card: Card, result: WindowResult, start_ms: int) -> None:
    for part in result.parts:
        for sample in (part.samples or [])[: _EVENTS - len(card.events)]:
            record = (part.group if isinstance(part, Group) else {}) | sample.record
            pairs = [printable(f"{k}={v}", 80) for k, v in record.items() if v is not None]
            time = clock(epoch_ms(sample.time), start_ms)
            card.events.append(CardEvent(" ".join(pairs[:2]), " ".join([time, *pairs[2:]])))
    card.note = "" if card.events else "No records."


def _event(message: Message) -> CardEvent:
    if isinstance(message, DuplicateAlert):
        first, second = message.url or message.id, message.match_url or message.match
        relation = _RELATIONS.get(message.relation, message.relation)
        detail = (
            f"resemblance {message.resemblance:.2f} "
            f"({message.resemblance_lower:.2f} to {message.resemblance_upper:.2f}), "
            f"containment {message.containment:.2f} "
            f"({message.containment_lower:.2f} to {message.containment_upper:.2f})"
        )
        return CardEvent(f"{printable(first)} {relation} {printable(second)}", detail)
    if not isinstance(message, MatrixMessage):
        return CardEvent(message.kind, printable(message.summary, 300))
    title = printable(message.matrix)
    if message.shape:
        title += f" ({' × '.join(f'{side:,}' for side in message.shape)})"
    if isinstance(message, MatrixFailure):
        return CardEvent(title, printable(message.error, 300), "bad")
    return CardEvent(title, printable(message.summary, 300))
