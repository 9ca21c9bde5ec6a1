"""Finds attacks, running and ended, by time, customer and victim."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any, NamedTuple, Self

from consumers.core.errors import printable, suggest
from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.incidents import IncidentList
from consumers.core.messages.results import key_text
from consumers.core.moments import parse_end, parse_moment
from consumers.core.units import LAST_MS, epoch_ms, iso_time
from consumers.events.explorer.question import QueryError
from consumers.events.history.store import DAYS, BlockEntry
from consumers.flows.attacks.ended_block import EndedBlock
from consumers.flows.attacks.wording import began_ms, ended_ms

USUAL_LIMIT, HIGHEST_LIMIT = 100, 1000
PARAMETERS = {
    "start": "RFC 3339, seconds since 1970, or such as -30d. By default, all that is kept",
    "end": "An attack is listed if any part of it lies between start and end",
    "network": "A name from [[networks]]",
    "victim": "An address or a prefix. An attack is listed if its victim overlaps it",
    "limit": f"How many a page may have: {USUAL_LIMIT} by default, {HIGHEST_LIMIT} at most",
    "after": "The `next` of the page before",
}
_DAYS_NAMED = 3

# An attack's place in the list, which stays the same when it ends: since, monitor and victim.
Place = tuple[int, str, str]
# Calls a function with the monitor's merger, under its shard's lock. None if there is no merger.
Look = Callable[[Callable[[Any], Any]], Any]


class Holdings(NamedTuple):
    """The stored attacks that may bear on a range, copied from under the shard's lock."""

    open_blocks: list[bytes]
    days: list[BlockEntry]  # Oldest first.
    kept_since_ms: int | None  # None until a pane has closed.
    has_expired: bool  # The record once began earlier.


def place_of(alert: AttackAlert) -> Place:
    return epoch_ms(alert.since), alert.monitor, key_text(alert.key)


@dataclass(frozen=True)
class IncidentSearch:
    start_ms: int | None = None
    end_ms: int | None = None
    network: str = ""
    victim: IPv4Network | IPv6Network | None = None
    limit: int = USUAL_LIMIT
    after: Place | None = None

    @classmethod
    def read(cls, parameters: Mapping[str, str], now_ms: int) -> Self:
        """Raises QueryError. An empty parameter is one that was not given."""

        def value(name: str, parse: Callable[[str], Any]) -> Any:
            try:
                return parse(parameters[name]) if parameters.get(name) else None
            except ValueError as error:
                raise QueryError(f'"{name}" {error}', name) from None

        start_ms = value("start", lambda text: parse_moment(text, now_ms))
        end_ms = value("end", lambda text: parse_end(text, parameters.get("start"), now_ms))
        if start_ms is not None and end_ms is not None and start_ms >= end_ms:
            problem = f"start ({iso_time(start_ms)}) must be before end ({iso_time(end_ms)})"
            raise QueryError(problem, "start")
        return cls(
            start_ms,
            end_ms,
            parameters.get("network", ""),
            value("victim", _prefix),
            value("limit", _limit) or USUAL_LIMIT,
            value("after", _place),
        )

    def parameters(self) -> dict[str, str]:
        """For another worker, with times that do not depend on its clock."""
        times = {"start": self.start_ms, "end": self.end_ms}
        return {name: iso_time(ms) for name, ms in times.items() if ms is not None} | {
            "network": self.network,
            "victim": str(self.victim or ""),
            "limit": str(self.limit),
            "after": _cursor(self.after) if self.after else "",
        }

    @property
    def span(self) -> tuple[int, int]:
        return self.start_ms or 0, LAST_MS if self.end_ms is None else self.end_ms

    def matches(self, alert: AttackAlert) -> bool:
        start_ms, end_ms = self.span
        return (
            self.network in ("", alert.network)
            and (alert.state == "firing" or ended_ms(alert) >= start_ms)
            and began_ms(alert) < end_ms
            and (self.after is None or place_of(alert) < self.after)
            and (self.victim is None or self.victim.overlaps(_prefix(key_text(alert.key))))
        )


def find(search: IncidentSearch, look: Look, is_restoring: bool = False) -> IncidentList:
    """One page from one monitor. It holds the lock only to copy bytes."""
    start_ms, end_ms = search.span
    if search.after:  # The pages before have dealt with all that began later.
        end_ms = min(end_ms, max(search.after[0], start_ms) + 1)
    held: tuple[list[AttackAlert], Holdings] | None = look(
        lambda merger: (merger.unfiled(), merger.ended.holdings(start_ms, end_ms))
    )
    unfiled, holdings = held or ([], Holdings([], [], None, False))
    found: list[AttackAlert] = []

    def take(alerts: Iterable[AttackAlert]) -> None:
        found.extend(filter(search.matches, alerts))
        found.sort(key=place_of, reverse=True)
        del found[search.limit + 1 :]

    blocks = [EndedBlock(data) for data in holdings.open_blocks]
    take([*unfiled, *(alert for block in blocks for alert in block.alerts())])
    unread = []
    for day in reversed(holdings.days):
        if len(found) > search.limit and day.end_ms <= place_of(found[-1])[0]:
            break
        if block := _load(day, look):
            take(block.alerts())
        else:
            unread.append(day)
    answer = _page(found, search.limit)
    _note_start(answer, search, holdings)
    days = [*holdings.days, *(block.entry(DAYS) for block in blocks)]
    if thinned := [day for day in days if not day.is_whole]:
        answer.warnings.append(
            f"More attacks ended on {_dates(thinned)} than incidents_per_day allows, "
            "so the smallest were not kept"
        )
    if unread:
        fate = "are being restored; ask again shortly" if is_restoring else "cannot be read"
        answer.warnings.append(f"The attacks that ended on {_dates(unread)} {fate}")
    answer.restoring = bool(unread) and is_restoring
    answer.incomplete = bool(thinned or unread) or answer.expired
    return answer


def combine(pages: Sequence[IncidentList], limit: int | None = None) -> IncidentList:
    """Several monitors' answers as one page. Without a limit, one search's pages as a whole."""
    found = sorted((a for page in pages for a in page.incidents), key=place_of, reverse=True)
    answer = _page(found, limit or len(found))
    if limit and any(page.next for page in pages):
        answer.next = _cursor(place_of(answer.incidents[-1]))
    answer.kept_since = max(filter(None, (p.kept_since for p in pages)), key=epoch_ms, default=None)
    answer.expired = any(page.expired for page in pages)
    answer.restoring = any(page.restoring for page in pages)
    answer.incomplete = any(page.incomplete for page in pages)
    answer.warnings = list(dict.fromkeys(text for page in pages for text in page.warnings))
    return answer


def note_unknown_network(answer: IncidentList, name: str, known: Collection[str]) -> None:
    """It is no error: a customer who has left still has attacks on record."""
    if name and name not in known and not answer.incidents:
        hint = f". {suggest(name[:100], known)}" if known else ""
        answer.warnings.append(f'There is no "{printable(name)}" in [[networks]]{hint}')


def _page(found: list[AttackAlert], limit: int) -> IncidentList:
    following = _cursor(place_of(found[limit - 1])) if len(found) > limit else None
    return IncidentList(incidents=found[:limit], next=following)


def _load(day: BlockEntry, look: Look) -> EndedBlock | None:
    data = look(lambda merger: merger.ended.load(day))
    try:
        return EndedBlock(data) if data else None
    except ValueError:
        return None


def _note_start(answer: IncidentList, search: IncidentSearch, holdings: Holdings) -> None:
    if (kept_ms := holdings.kept_since_ms) is None:
        if not answer.incidents:
            answer.warnings.append("No flows have been judged yet")
        return
    answer.kept_since = iso_time(kept_ms)
    # With no start the range is all that is kept, unless it ends before any of that.
    if (search.span[1] - 1 if search.start_ms is None else search.start_ms) < kept_ms:
        answer.expired = holdings.has_expired
        fate = "have expired (keep_incidents)" if answer.expired else "are not on record"
        answer.warnings.append(f"Attacks that ended before {answer.kept_since} {fate}")


def _dates(days: Sequence[BlockEntry]) -> str:
    dates = sorted({iso_time(day.start_ms)[:10] for day in days})
    if len(dates) > _DAYS_NAMED:
        return f"{len(dates)} days from {dates[0]} to {dates[-1]}"
    return ", ".join(dates)


def _cursor(place: Place) -> str:
    return ",".join(map(str, place))


def _place(text: str) -> Place:
    parts = text.split(",", 2)
    if len(parts) != 3 or not parts[0].isdecimal() or len(parts[0]) > len(str(LAST_MS)):
        raise ValueError(f'must be the "next" of an earlier answer, not "{printable(text, 60)}"')
    return int(parts[0]), parts[1], parts[2]


def _limit(text: str) -> int:
    if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= HIGHEST_LIMIT):
        raise ValueError(f'must be from 1 to {HIGHEST_LIMIT}, not "{printable(text, 60)}"')
    return int(text)


def _prefix(text: str) -> IPv4Network | IPv6Network:
    try:
        return ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f'must be an address or a prefix, not "{printable(text, 60)}"') from None
