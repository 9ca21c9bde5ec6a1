"""The rows of a ranking: by true rate where the result has rates, and otherwise by estimate."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from consumers.core.errors import printable
from consumers.core.messages.common import Json
from consumers.core.messages.results import Entry, Group, Interval, Rate, WindowResult, key_text
from consumers.core.screen import Row
from consumers.core.units import with_prefix
from consumers.core.wording import margin, percent
from consumers.events.context import Context
from consumers.events.monitor import WindowMonitor
from consumers.flows.inventory.context import FlowContext
from consumers.web.links import ExplorerLinks
from consumers.web.wording import Scale, other_rate, rate_unit

_ROUTERS = ("sampler_address", "router")
_INTERFACES = ("in_if", "in_if_name", "out_if", "out_if_name")


class Ranked(NamedTuple):
    key: Json
    value: float
    bounds: tuple[float, float] | None  # None if the window has no record of the key.
    total: float
    sampling: Interval | None = None
    rated: Entry | Rate | Group | WindowResult | None = None  # What has its bps and pps.

    @property
    def widest(self) -> tuple[float, float]:
        return self.bounds or (self.value, self.value)


def ranked(result: WindowResult, unit: str | None, *, is_total: bool = False) -> Iterator[Ranked]:
    """With `unit`, bps or pps, values are rates, and bounds are in proportion to the window's.

    `is_total` says that a single estimate is of the total, so that the total's bounds apply.
    """

    def one(key: Json, entry: Any, sampling: Interval | None, rated: Any, whole: Any) -> Ranked:
        bounds = None
        if entry is not None:
            bounds = (sampling.lower, sampling.upper) if sampling else (entry.lower, entry.upper)
        if not unit:
            return Ranked(key, entry.estimate, bounds, whole.total, sampling)
        rate = getattr(rated, unit) or 0
        if bounds and entry.estimate:
            bounds = rate * bounds[0] / entry.estimate, rate * bounds[1] / entry.estimate
        else:
            bounds = None
        return Ranked(key, rate, bounds, getattr(whole, unit) or 0, sampling, rated)

    for part in result.parts:
        group = part.group if isinstance(part, Group) else {}
        if part.estimate is not None:
            yield one(group, part, part.total_sampling if is_total else None, part, result)
        entries = {repr(item.key): item for item in part.items or ()}
        has_rates = unit and part.rates and part.items is not None
        listed: Sequence[Entry | Rate] = (part.rates if has_rates else part.items) or ()
        for rated in listed:
            entry = entries.get(repr(rated.key))
            yield one(group | rated.key, entry, entry.sampling if entry else None, rated, part)
    if unit and result.groups is not None and all(g.items is None for g in result.groups):
        known = [group.group for group in result.groups]
        yield from (
            one(r.key, None, None, r, result) for r in result.rates or () if r.key not in known
        )


def bounds_text(found: Ranked, scale: Scale) -> str:
    if not found.bounds:
        return "From long flows that were reported in earlier windows"
    text = f"{scale(found.bounds[0])} to {scale(found.bounds[1])}"
    if found.sampling:
        text += f" ({found.sampling.confidence:.0%} interval, with the routers' sampling)"
    return text


def rows_of(
    monitor: WindowMonitor[Any],
    result: WindowResult,
    scale: Scale,
    firing: Sequence[Json],
    links: ExplorerLinks,
    most: int,
) -> tuple[list[Row], int]:
    """The largest rows, and how many are left out."""
    unit = None if monitor.uses_previous else rate_unit(monitor, result)
    scale = Scale(1, unit) if unit else scale
    found = sorted(
        ranked(result, unit, is_total=monitor.sums_weights), key=lambda each: -abs(each.value)
    )
    widest = max((abs(edge) for each in found for edge in each.widest), default=0) or 1
    has_shares = monitor.sums_weights and not monitor.signed_weights and not monitor.uses_previous
    context, rows = monitor.source.context, []
    for each in found[:most]:
        value, (lower, upper) = each.value, each.widest
        nearest = 0 if lower <= 0 <= upper else min(abs(lower), abs(upper))
        furthest = max(abs(lower), abs(upper))
        rows.append(
            Row(
                key=printable(key_text(each.key)),
                value=("+" if monitor.uses_previous and value > 0 else "") + scale(value),
                error=margin(value, lower, upper) if each.bounds else "",
                bounds=bounds_text(each, scale),
                share=percent(value / each.total) if has_shares and each.total > 0 else "",
                bar=(abs(value) / widest, nearest / widest, furthest / widest),
                negative=value < 0,
                firing=each.key in firing,
                link=links.to_key(each.key, result.span),
                names=printable(", ".join(context.names(each.key).values())),
                other_rate=other_rate(each.rated, unit) if each.rated and unit else "",
                utilisation=_utilisation(context, each),
            )
        )
    return rows, len(found) - len(rows)


def speed_of(context: Context, key: Json) -> float | None:
    """For a key that has a router and one of its interfaces."""
    routers, ports = ([key[f] for f in fields if f in key] for fields in (_ROUTERS, _INTERFACES))
    if not (routers and ports and isinstance(context, FlowContext)):
        return None
    interface = context.interface(routers[0], ports[0])
    return interface.speed_bps if interface else None


def _utilisation(context: Context, found: Ranked) -> str:
    speed_bps = speed_of(context, found.key)
    if not speed_bps or not found.rated or found.rated.bps is None:
        return ""
    return f"{percent(found.rated.bps / speed_bps)} of {with_prefix(speed_bps, 'bps')}"
