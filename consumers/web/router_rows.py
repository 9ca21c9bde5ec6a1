"""The routers as a table of the screen."""

from collections.abc import Callable, Sequence

from consumers.core.errors import printable
from consumers.core.messages.alerts import Alert
from consumers.core.messages.routers import Router, RouterList
from consumers.core.messages.usage import UsageAlert
from consumers.core.screen import Figure, Label, RouterRow, Screen
from consumers.core.units import MINUTE, SECOND, counted, epoch_ms
from consumers.core.wording import roughly
from consumers.flows.usage.firing import ROUTER_SILENT
from consumers.web.links import ExplorerLinks
from consumers.web.wording import Scale

_ROWS = 50
_PROBLEM_LINES = 5
_QUIET_MS = 10 * MINUTE  # Twice the longest usual flush period.


def add_routers(
    screen: Screen, listing: RouterList, links: Callable[[str], ExplorerLinks], now_ms: int
) -> None:
    """Routers that need a look come first. `links` gives those of a stream."""
    rows = [_row(router, links(router.stream), now_ms) for router in listing.routers]
    rows.sort(key=lambda row: not _needs_a_look(row))
    screen.routers = rows[:_ROWS]
    notes = [Label(printable(text, 500), "warning") for text in listing.warnings]
    if rows:
        notes += (Label(printable(text, 500), "warning") for text in listing.unavailable)
        troubled = sum(map(_needs_a_look, rows))
        count = f"{troubled} of {len(rows)}" if troubled else str(len(rows))
        name = "routers need a look" if troubled else "routers"
        screen.figures.append(Figure(name, count, "warning" if troubled else "plain"))
    if len(rows) > _ROWS:
        notes.append(Label(f"and {len(rows) - _ROWS:,} more, in /api/v1/routers"))
    if listing.unlisted_flows:
        notes.append(Label(f"{counted(listing.unlisted_flows, 'flow')} came from unlisted routers"))
    screen.router_notes = notes


def silent_routers(listing: RouterList, alerts: Sequence[Alert]) -> dict[str, str]:
    """By name, what to say of each router that is expected and not heard."""
    silent = {
        str(alert.key["router"]): f"has sent no flows since {alert.since}"
        for alert in alerts
        if isinstance(alert, UsageAlert) and alert.alert == ROUTER_SILENT
    }
    # Of a router's several addresses, the one that was heard last has the last word.
    for router in sorted(listing.routers, key=lambda router: epoch_ms(router.last_seen)):
        for warning in router.warnings:
            if warning.problem == "not_heard":
                silent[str(router.name)] = warning.text.removeprefix("it ")
    return silent


def silence_problems(silent: dict[str, str]) -> list[Label]:
    texts = [printable(f"router {name} {silent[name]}", 500) for name in sorted(silent)]
    if len(texts) > _PROBLEM_LINES + 1:
        texts[_PROBLEM_LINES:] = [f"and {len(texts) - _PROBLEM_LINES:,} more routers are not heard"]
    return [Label(text, "warning") for text in texts]


def _needs_a_look(row: RouterRow) -> bool:
    return bool(row.warnings) or any(figure.tone != "plain" for figure in row.figures)


def _row(router: Router, links: ExplorerLinks, now_ms: int) -> RouterRow:
    problems = {warning.problem for warning in router.warnings}
    quiet_ms, offset_s = now_ms - epoch_ms(router.last_seen), router.clock_offset_seconds
    sampling = f"1 in {router.sampling_rate:,}"
    if router.stated_sampling_rate not in (None, router.sampling_rate):
        sampling += f" (states {router.stated_sampling_rate:,})"
    offset = "-"
    if offset_s is not None:
        sign = "" if abs(offset_s) <= 0.5 else "+" if offset_s > 0 else "-"
        offset = sign + roughly(abs(offset_s) * SECOND)

    def figure(name: str, value: str, is_wrong: bool = False) -> Figure:
        return Figure(name, value, "warning" if is_wrong else "plain")

    is_silent = "not_heard" in problems or (router.flows > 0 and quiet_ms > _QUIET_MS)
    return RouterRow(
        name=printable(router.name or router.address or "(not named in the flows)"),
        address=printable(router.address or "") if router.name else "",
        figures=[
            figure("flows/s", Scale()(router.flows_per_second)),
            figure(
                "last seen", f"{roughly(quiet_ms)} ago" if router.flows else "not yet", is_silent
            ),
            figure("sampling", sampling if router.flows else "-", "no_sampling_rate" in problems),
            figure("clock offset", offset, bool(problems & {"clock_ahead", "clock_behind"})),
        ],
        warnings=[printable(warning.text, 500) for warning in router.warnings],
        link=links.to_router(router.address) if router.address else "",
    )
