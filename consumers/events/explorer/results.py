"""What the sampled and the exact answer share: the choice of a step, and the message."""

import math
from collections.abc import Iterable

import msgspec

from consumers.core.messages.common import SCHEMA, Json
from consumers.core.messages.query import KeyedSum, QueryResult
from consumers.core.moments import written_time
from consumers.core.units import DAY, HOUR, MINUTE, SECOND, Duration, epoch_ms, iso_time
from consumers.events.explorer.question import AUTO, Question
from consumers.events.explorer.sums import CONFIDENCE, plain
from consumers.events.explorer.tallies import Figures, Frame
from consumers.events.explorer.terms import Terms
from consumers.events.windows.partials import FOREVER, NEVER, Span

_AUTO_STEPS, _MOST_POINTS = 150, 50_000
_ROUND_STEPS_MS = [
    *(n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 5, 10, 15, 30)),
    *(n * HOUR for n in (1, 2, 3, 6, 12)),
]


def step_for(question: Question, length_ms: int, warnings: list[str]) -> int | None:
    """Whole seconds, and long enough that the answer stays small."""
    if question.step_ms is None:
        return None
    most = _MOST_POINTS // (question.top + 2 if question.by else 2)
    least_ms = length_ms / (min(most, _AUTO_STEPS) if question.step_ms == AUTO else most)
    step_ms = -(-question.step_ms // SECOND) * SECOND
    if step_ms < least_ms:
        days_ms = math.ceil(least_ms / DAY) * DAY
        step_ms = next((ms for ms in _ROUND_STEPS_MS if ms >= least_ms), days_ms)
        if question.step_ms != AUTO:
            warnings.append(f"the step was raised to {Duration(step_ms)}")
    return step_ms


def widened(span: Span, unit_ms: int | None) -> Span:
    """To whole steps."""
    unit_ms = unit_ms or 1
    return span[0] // unit_ms * unit_ms, -(-span[1] // unit_ms) * unit_ms


def covered(question: Question, extent: Span) -> Span:
    """The edges of the records that the range reaches beyond. One that it does not is open."""
    start_ms, end_ms = question.start_ms, question.end_ms
    return (
        extent[0] if start_ms is not None and start_ms < extent[0] else NEVER,
        extent[1] if end_ms is not None and end_ms > extent[1] else FOREVER,
    )


def mark_uncovered(result: QueryResult, question: Question, extent: Span | None) -> None:
    """Time outside all the records that were read is unknown, and would pass for no traffic."""
    if extent is None:
        result.incomplete = True
        result.warnings.append("there are no records to ask about")
        return
    first_ms, last_ms = covered(question, extent)
    start_ms, end_ms = epoch_ms(result.window_start), epoch_ms(result.window_end)
    if first_ms > NEVER and not result.complete_from:
        result.complete_from = iso_time(min(first_ms, end_ms))
    if last_ms < FOREVER:
        result.final, result.complete_until = False, iso_time(max(last_ms, start_ms))
    held = " to ".join(written_time(ms, question.zone) for ms in extent)
    if end_ms <= first_ms or start_ms >= last_ms:
        result.incomplete = True
        result.warnings.append(f"there are no records in that range: they are from {held}")
    elif (first_ms, last_ms) != (NEVER, FOREVER):
        result.warnings.append(
            f"the records are only from {held}, but averages are over the whole range"
        )


def result_of(
    question: Question, terms: Terms, frame: Frame, figures: Figures, keys: Iterable[Json]
) -> QueryResult:
    """`keys` name the listed groups, in their order."""
    items = [
        KeyedSum(**msgspec.structs.asdict(own), **named)
        for own, named in zip(figures.lines[:-1], keys, strict=True)
    ]
    return QueryResult(
        SCHEMA,
        "query",
        terms.measure,
        CONFIDENCE,
        *(iso_time(frame.span[0]), iso_time(frame.span[1])),
        figures.total,
        items,
        figures.total.rows or 0,
        step_seconds=frame.step_ms and plain(frame.step_ms / SECOND),
        peak_step_seconds=frame.step_ms and plain(frame.peak_steps.step_ms / SECOND),
        monitor=terms.monitor.name,
        where=question.where,
        by=list(question.by),
        other=figures.lines[-1] if question.by else None,
    )
