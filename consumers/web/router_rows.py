"""The routers as a table of the screen."""

from collections.abc import Callable

from consumers.core.errors import printable
from consumers.core.messages.routers import Router, RouterList
from consumers.core.screen import Figure, Label, RouterRow, Screen
from consumers.core.units import MINUTE, SECOND, counted, epoch_ms
from consumers.core.wording import roughly
from consumers.web.links import ExplorerLinks
from consumers.web.wording import Scale

_ROWS = 50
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

    return RouterRow(
        name=printable(router.name or router.address or "(not named in the flows)"),
        address=printable(router.address or "") if router.name else "",
        figures=[
            figure("flows/s", Scale()(router.flows_per_second)),
            figure("last seen", f"{roughly(quiet_ms)} ago", quiet_ms > _QUIET_MS),
            figure("sampling", sampling, "no_sampling_rate" in problems),
            figure("clock offset", offset, bool(problems & {"clock_ahead", "clock_behind"})),
        ],
        warnings=[printable(warning.text, 500) for warning in router.warnings],
        link=links.to_router(router.address) if router.address else "",
    )
