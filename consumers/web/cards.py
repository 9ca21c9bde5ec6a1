"""A monitor's results as a card of the screen."""

from collections.abc import Sequence
from typing import Any

from consumers.errors import printable
from consumers.monitors.base import Monitor
from consumers.monitors.readings import key_text, readings
from consumers.monitors.windowed import WindowMonitor
from consumers.stages.merger import Json
from consumers.units import Duration, counted, epoch_ms
from consumers.web.screen import Card, Event, Label, Point, Row
from consumers.web.wording import Scale, clock, is_weight, margin, percent, scale_of, span_of

_ROWS, _EVENTS = 25, 5
_RELATIONS = {"contained_in": "is contained in"}
_QUESTIONS = {
    "heavy_hitters": "{key} by {weight}",
    "distinct": "distinct {key}",
    "f2": "F2 of {weight} per {key}",
    "l2_heavy_hitters": "{key} by net {weight}",
    "spread": "{key} by distinct {of}",
    "prefixes": "prefixes of {key} by {weight}",
    "changes": "change in {weight} per {key}",
    "majority": "majority {key} by {weight}",
    "count": "count of {weight}",
    "sample": "sample by {weight}",
    "duplicates": "near-duplicates",
    "product": "matrix products",
    "cur": "CUR decompositions",
    "least_squares": "least-squares fits",
    "sparsifier": "sparsifiers",
}


def blank_card(monitor: Monitor, note: str) -> Card:
    config = monitor.config
    if not isinstance(monitor, WindowMonitor):
        about = f"{_QUESTIONS.get(config.kind, config.kind)} in {config.stream}"
        return Card(monitor.name, "events", about, note=note)
    about = _QUESTIONS.get(config.kind, config.kind).format(
        key=", ".join(monitor.config.key),
        weight=monitor.config.weight or "records",
        of=", ".join(getattr(config, "of", ())),
    )
    if groups := monitor.config.group_by:
        about += f", for each {', '.join(groups)}"
    if monitor.config.where:
        about += f", filtered on {', '.join(monitor.config.where)}"
    card = Card(monitor.name, "ranking", printable(about), note=note)
    if config.kind == "sample":
        card.form = "events"
    elif config.kind in ("distinct", "f2", "count") and not groups:
        card.form = "estimate"
    return card


def window_card(
    monitor: WindowMonitor[Any],
    result: Json,
    trend: Sequence[Point],
    alerts: Sequence[Json],
    now_ms: int,
) -> Card:
    card, (start_ms, end_ms) = blank_card(monitor, ""), span_of(result)
    card.span = f"{clock(start_ms, now_ms)}–{clock(end_ms, start_ms)}"
    # How much of an open window has passed is unknown, so it gets amounts and not rates.
    mostly_closed = result["final"] or end_ms - start_ms >= 20 * monitor.pane_ms
    scale = scale_of(monitor, end_ms - start_ms if mostly_closed else None)
    if not result["final"]:
        card.labels.append(Label("so far"))
    if result.get("incomplete"):
        card.labels.append(Label("incomplete", "bad"))
    if result.get("expired"):
        card.labels.append(Label("start expired", "warning"))
    if "overflow" in result:
        card.labels.append(Label("groups left out", "warning"))
    if result.get("items") and result.get("confirmed") is False:
        card.labels.append(Label("unconfirmed"))
    if card.form == "events":
        _show_samples(card, result, start_ms)
        return card
    if "estimate" in result:
        card.form = "estimate"
        _show_estimate(card, result, scale)
    else:
        _show_ranking(card, monitor, result, scale, alerts)
    if card.form == "estimate" or is_weight(monitor):
        factor, card.unit = scale_of(monitor, monitor.window_ms)
        card.trend = [(t, a * factor, b * factor, c * factor) for t, a, b, c in trend]
        card.step_ms = monitor.pane_ms
    return card


def events_card(monitor: Monitor, recent: Sequence[Json]) -> Card:
    card = blank_card(monitor, "" if recent else "Nothing yet.")
    card.events = [_event(message) for message in reversed(recent[-_EVENTS:])]
    return card


def waiting_note(monitor: WindowMonitor[Any]) -> str:
    return f"No records yet. Windows are {Duration(monitor.window_ms)} long."


def _show_estimate(card: Card, result: Json, scale: Scale) -> None:
    estimate, lower, upper = result["estimate"], result["lower"], result["upper"]
    card.value, card.error = scale(estimate), margin(estimate, lower, upper)
    bounds = f"{scale(lower)} to {scale(upper)}"
    if "confidence" in result:
        bounds += f" ({result['confidence'] * 100:.4g}% confidence)"
    card.details = [bounds]
    if "variance" in result:
        card.details.append(f"variance {scale(result['variance'])}")


def _show_ranking(
    card: Card,
    monitor: WindowMonitor[Any],
    result: Json,
    scale: Scale,
    alerts: Sequence[Json],
) -> None:
    weighs = is_weight(monitor)
    card.value = scale(result["total"]) if weighs else counted(result["records"], "record")
    if weighs:
        card.details = ["total", counted(result["records"], "record")]
        if monitor.config.weight and scale != (amount := scale_of(monitor, None)):
            card.details.insert(1, amount(result["total"]))
    found = sorted(readings(result), key=lambda reading: -abs(reading.estimate))
    card.more_rows = max(len(found) - _ROWS, 0)
    widest = max((max(abs(r.lower), abs(r.upper)) for r in found), default=0) or 1
    has_shares = weighs and not monitor.signed_weights and not monitor.uses_previous
    firing = [alert.get("key") for alert in alerts]
    for key, estimate, lower, upper, total in found[:_ROWS]:
        nearest = 0 if lower <= 0 <= upper else min(abs(lower), abs(upper))
        furthest = max(abs(lower), abs(upper))
        card.rows.append(
            Row(
                key=printable(key_text(key)),
                value=("+" if monitor.uses_previous and estimate > 0 else "") + scale(estimate),
                error=margin(estimate, lower, upper),
                bounds=f"{scale(lower)} to {scale(upper)}",
                share=percent(estimate / total) if has_shares and total > 0 else "",
                bar=(abs(estimate) / widest, nearest / widest, furthest / widest),
                negative=estimate < 0,
                firing=key in firing,
            )
        )
    if not result["records"]:
        card.note = "No records."
    elif result.get("previous_total", 0) is None:
        card.note = "Nothing earlier to compare with."
    elif not found:
        card.note = "No key stands out."


def _show_samples(card: Card, result: Json, start_ms: int) -> None:
    for part in result.get("groups", [result]):
        for sample in part["samples"][: _EVENTS - len(card.events)]:
            record = {**part.get("group", {}), **sample["record"]}
            pairs = [printable(f"{k}={v}", 80) for k, v in record.items() if v is not None]
            time = clock(epoch_ms(sample["time"]), start_ms)
            card.events.append(Event(" ".join(pairs[:2]), " ".join([time, *pairs[2:]])))
    card.note = "" if card.events else "No records."


def _event(message: Json) -> Event:
    if "match" in message:
        first = message.get("url") or message["id"]
        second = message.get("match_url") or message["match"]
        relation = _RELATIONS.get(message["relation"], message["relation"])
        measures = (
            f"{name} {message[name]:.2f} "
            f"({message[f'{name}_lower']:.2f} to {message[f'{name}_upper']:.2f})"
            for name in ("resemblance", "containment")
        )
        return Event(f"{printable(first)} {relation} {printable(second)}", ", ".join(measures))
    title = printable(message.get("matrix", message.get("kind", "")))
    if shape := message.get("shape"):
        title += f" ({' × '.join(f'{side:,}' for side in shape)})"
    if error := message.get("error"):
        return Event(title, printable(error, 300), "bad")
    return Event(title, printable(message.get("summary", ""), 300))
