"""The screen as lines of text that fit a terminal."""

from collections.abc import Sequence
from itertools import zip_longest

from rich.cells import cell_len
from rich.text import Text

from consumers.core.screen import AlertBanner, Card, IncidentView, Row, Screen
from consumers.terminal import incidents, routers
from consumers.terminal.text import STYLES, cut, plain, toned, wrapped

_LEVELS = "▁▂▃▄▅▆▇█"
_GAP = 2
_NARROWEST, _PREFERRED = 39, 56  # Widths of a column of rankings.
_EXTRAS = ("utilisation", "other_rate", "share")  # Optional columns, added while there is room.
_SHORTEST_BAR = 6
_MOST_ROWS, _FEWEST_ROWS = 25, 5
_MIN_ROWS_FOR_EVENTS = 11  # With room for fewer rows, a list of events is cut to one line.
_ALERTS_ON_TOP, _INCIDENTS_IN_FULL, _ENDED_ON_TOP = 3, 2, 3


def draw(screen: Screen, width: int, height: int | None = None) -> list[Text]:
    """With a height, lists are shortened towards it. Lines past it are for scrolling."""

    def in_full(incident: IncidentView) -> list[Text]:
        return incidents.lines(incident, screen.worker, None if height is None else width)

    head = _status(screen, width)
    firing = [incident for incident in screen.incidents if incident.firing]
    for index, incident in enumerate(firing):
        head += in_full(incident) if index < _INCIDENTS_IN_FULL else [incidents.brief(incident)]
    alerts = [_alert(alert, width) for alert in screen.alerts if not alert.is_attack]
    shown = len(alerts) if height is None else _ALERTS_ON_TOP
    head += [line for alert in alerts[:shown] for line in alert]
    if alerts[shown:]:
        head.append(plain(f"  and {len(alerts) - shown} more alerts, at the end", "red"))
    elif not screen.alerts:
        head.append(toned(screen.no_alerts))
    ended = [incident for incident in screen.incidents if not incident.firing]
    head += map(incidents.brief, ended[:_ENDED_ON_TOP])
    estimates, rankings, events = (
        [card for card in screen.cards if card.form == form]
        for form in ("estimate", "ranking", "events")
    )
    if estimates:
        head += [Text(), *_estimates(estimates, width)]
    for rows in range(_MOST_ROWS, _FEWEST_ROWS - 1, -1):
        lines = head + _rankings(rankings, width, rows)
        if rows < _MIN_ROWS_FOR_EVENTS and events:
            lines += [Text(), *map(_last_event, events)]
        else:
            lines += [line for card in events for line in (Text(), *_events(card, rows // 4))]
        if height is None or len(lines) <= height:
            break
    if alerts[shown:]:
        lines += [Text(), *(line for alert in alerts[shown:] for line in alert)]
    lines += routers.lines(screen.routers, width)
    lines += [line for note in screen.router_notes for line in wrapped(toned(note), width)]
    for incident in firing[_INCIDENTS_IN_FULL:] + ended[:_ENDED_ON_TOP]:
        lines += [Text(), *in_full(incident)]
    # In a snapshot, the terminal wraps a long filter or link, which then copies as one line.
    return [line if height is None and line.no_wrap else cut(line, width) for line in lines]


def _status(screen: Screen, width: int) -> list[Text]:
    title = [plain("sketchwatch", "bold"), toned(screen.state), plain(f"{screen.time[11:19]} UTC")]
    lines = [Text("  ").join(title)]
    figures = Text("  ").join(
        plain(f"{figure.name} ", "dim") + plain(figure.value, STYLES[figure.tone])
        for figure in screen.figures
    )
    joined = Text("   ").join([*lines, figures])
    lines = [joined] if len(joined) <= width else [*lines, *wrapped(figures, width + 2)]
    return lines + [line for p in screen.problems for line in wrapped(toned(p), width)]


def _alert(alert: AlertBanner, width: int) -> list[Text]:
    parts = plain(f"ALERT {alert.name}", "bold reverse red"), plain(alert.summary, "red")
    return wrapped(Text(" ").join(parts), width)


def _name(card: Card) -> Text:
    return plain(card.name, "bold red" if card.firing else "bold")


def _labels(card: Card) -> list[Text]:
    return [toned(label) for label in card.labels]


def _estimates(cards: Sequence[Card], width: int) -> list[Text]:
    names = min(max(cell_len(card.name) for card in cards), width // 3)
    room = min(max(width - names - 52, 12), 60)
    lines = []
    for card in cards:
        cells = [cut(_name(card), names, pad=True)]
        if card.note:
            cells.append(plain(card.note, "dim"))
        else:
            cells += [
                plain(f"{card.value:>8}") + plain(f" {card.error:<5}", "dim"),
                plain(f"{_sparkline(card, room):<{room}}", "red" if card.firing else "cyan"),
                *_labels(card),
                plain(card.details[0].partition(" (")[0] if card.details else "", "dim"),
            ]
        lines.append(Text("  ").join(cells))
    return lines


def _sparkline(card: Card, width: int) -> str:
    """One cell for each window, on a scale from zero. A window with no result is blank."""
    if not card.trend or not card.step_ms:
        return ""
    last_ms, values = card.trend[-1][0], {point[0]: abs(point[1]) for point in card.trend}
    shown = [values.get(last_ms - back * card.step_ms) for back in reversed(range(width))]
    top = max(value or 0 for value in shown) or 1
    levels = (" " if v is None else _LEVELS[round(v / top * (len(_LEVELS) - 1))] for v in shown)
    return "".join(levels).lstrip()


def _rankings(cards: Sequence[Card], width: int, rows: int) -> list[Text]:
    fitting = max(
        (width + _GAP) // (_PREFERRED + _GAP), min((width + _GAP) // (_NARROWEST + _GAP), 2)
    )
    across = max(min(fitting, len(cards)), 1)
    each = (width + _GAP) // across - _GAP
    lines = []
    for first in range(0, len(cards), across):
        columns = [_ranking(card, each, rows) for card in cards[first : first + across]]
        lines.append(Text())
        for cells in zip_longest(*columns, fillvalue=Text()):
            lines.append(Text(" " * _GAP).join(cut(cell, each, pad=True) for cell in cells))
            lines[-1].rstrip()
    return lines


def _ranking(card: Card, width: int, count: int) -> list[Text]:
    heading = [_name(card), *_labels(card), plain(card.value, "dim")]
    if len(Text("  ").join(heading)) + len(card.span) + 2 <= width:
        heading.append(plain(card.span, "dim"))
    lines, rows = [Text("  ").join(heading)], card.rows[:count]
    if not rows:
        return lines + wrapped(plain(card.note, "dim"), width)
    values = max(9, *(len(row.value) for row in rows))
    names = [f"{row.key} ({row.names})" if row.names else row.key for row in rows]
    longest = max(15, *map(cell_len, names))
    left, extras = width - values - 8, []
    for column in _EXTRAS:
        size = max(len(getattr(row, column)) for row in rows)
        for_keys = 15 if column == "utilisation" else min(longest, 30)
        if size and left - size - 1 >= for_keys + _SHORTEST_BAR:
            extras.append((column, size))
            left -= size + 1
    keys = min(longest, left - 4)
    for row, name in zip(rows, names, strict=True):
        style = "bold red" if row.firing else ""
        cells = [
            cut(plain(name, style), keys, pad=True),
            _bar(row, left - keys),
            plain(f"{row.value:>{values}}", style),
            plain(f"{row.error:<5}", "dim"),
            *(plain(f"{getattr(row, column):>{size}}", "dim") for column, size in extras),
        ]
        lines.append(Text(" ").join(cells))
    return lines


def _bar(row: Row, width: int) -> Text:
    """Solid up to the lower bound, and shaded from there to the upper."""
    lower, upper = (round(min(max(size, 0), 1) * width) for size in row.bar[1:])
    cells = ("■" * lower + "░" * (upper - lower)) or "▏"
    return plain(f"{cells:<{width}}", "red" if row.firing else "yellow" if row.negative else "cyan")


def _last_event(card: Card) -> Text:
    heading, *rest = _events(card, 1)
    return Text("  ").join([_name(card), *_labels(card), *rest]) if rest else heading


def _events(card: Card, count: int) -> list[Text]:
    lines = [Text("  ").join([_name(card), *_labels(card), plain(card.note or card.about, "dim")])]
    for event in card.events[:count]:
        detail = plain(event.detail, STYLES[event.tone] or "dim")
        lines.append(Text("  ").join([plain(event.title), detail]))
    return lines
