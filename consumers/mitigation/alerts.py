"""Attack alerts, read from a file, a pipe or the running service."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from typing import Annotated, Any, BinaryIO, Literal, NamedTuple
from urllib.parse import quote

import msgspec

from consumers.core.errors import UserError, printable
from consumers.core.logs import Throttle
from consumers.core.units import epoch_ms

log = logging.getLogger(__name__)

_LONGEST_LINE = 1 << 20
_POLL_S = 0.5
# How a service that has no `end_unknown` says the same.
_FLOWS_STOPPED = "No flows at all have come since"
_Rate = Annotated[float, msgspec.Meta(ge=0, le=1e18)]


class Victim(msgspec.Struct):
    victim: str


class ReceivedVector(msgspec.Struct):
    name: str
    filter: str
    bps: _Rate = 0
    pps: _Rate = 0
    separable: bool = True
    harms: tuple[str, ...] = ()
    until: str | None = None


class Attack(msgspec.Struct):
    """The part of an attack alert that decides what is done. Other fields may be absent."""

    state: Literal["firing", "resolved"]
    key: Victim
    vectors: list[ReceivedVector] = []
    monitor: str = ""
    since: str | None = None
    window_end: str | None = None
    revision: int = 0
    direction: str = "incoming"
    summary: str = ""
    sure: bool = True
    end_unknown: bool = False

    def __post_init__(self) -> None:
        # A time that cannot be read is refused with the alert's place.
        _ = self.times_ms, self.last_flow_ms
        if self.state == "resolved" and self.summary.rstrip(".").endswith(_FLOWS_STOPPED):
            self.end_unknown = True

    @property
    def incident(self) -> tuple[str, str]:
        return self.monitor, self.key.victim

    @property
    def times_ms(self) -> tuple[int, ...]:
        return tuple(epoch_ms(text) if text else 0 for text in (self.since, self.window_end))

    @property
    def last_flow_ms(self) -> int | None:
        """When the attack was last seen. None if the alert has no such time."""
        ends = [epoch_ms(self.window_end)] if self.window_end else []
        seen = [epoch_ms(vector.until) for vector in self.vectors if vector.until]
        if seen and len(seen) == len(self.vectors):
            ends.append(max(seen))  # The window goes on while the detector waits for more.
        return min(ends, default=None)

    def is_before(self, other: "Attack") -> bool:
        """A topic can repeat and reorder the messages about one victim."""
        (since_ms, end_ms), (other_since_ms, other_end_ms) = self.times_ms, other.times_ms
        if since_ms != other_since_ms or self.state == "resolved":
            return since_ms < other_since_ms
        if other.state == "resolved":
            return self.revision <= other.revision
        return (self.revision, end_ms) < (other.revision, other_end_ms)


class AlertUpdate(NamedTuple):
    attacks: list[Attack]
    live: bool = False  # The service lists them now, so none is a late repeat.
    complete: bool = False  # No other attack is firing.


def from_lines(file: BinaryIO, name: str) -> Iterator[AlertUpdate]:
    """JSON lines, as `replay --json` and the alerts topic have them. Other messages are skipped."""
    throttle, number, messages = Throttle(log), 0, 0
    while line := file.readline(_LONGEST_LINE):
        number, rest = number + 1, line
        while len(rest) == _LONGEST_LINE and not rest.endswith(b"\n"):
            rest = file.readline(_LONGEST_LINE)
        if not line.strip():
            continue
        try:
            message = json.loads(line)
            messages += isinstance(message, dict) and "kind" in message
            if attack := _attack_in(message):
                yield AlertUpdate([attack])
        except (ValueError, RecursionError) as error:
            cause = printable(error) if isinstance(error, msgspec.MsgspecError) else "not JSON"
            throttle.warn(cause[:8], "%s: line %d is skipped: %s", name, number, cause)
    if number and not messages:
        raise UserError(f"{name} holds no alerts. For flows: replay --json FILE | mitigate -")


class _Listing(msgspec.Struct):
    alerts: list[Any]
    error: str | None = None


class _MonitorState(msgspec.Struct):
    recent: list[Any] = []


def from_service(fetch: Callable[[str], bytes]) -> Iterator[AlertUpdate]:
    """What is firing, twice a second. `fetch` gives the body of the answer at a path, or raises."""
    throttle, was_complete = Throttle(log, 60), True
    listed: dict[tuple[str, str], Attack] = {}
    while True:
        attacks = []
        try:
            listing = msgspec.json.decode(fetch("/api/v1/alerts"), type=_Listing)
        except (UserError, ValueError, RecursionError) as error:
            listing = _Listing([], str(error))
        for message in listing.alerts:
            try:
                if attack := _attack_in(message):
                    attacks.append(attack)
            except msgspec.ValidationError as error:
                listing.error = f"an alert cannot be read: {error}"
        if listing.error:
            cause = printable(listing.error, 300)
            throttle.warn("service", "rules in force stay until they expire, because %s", cause)
        elif not was_complete:
            log.info("the service answers again")
        was_complete = not listing.error
        firing = {attack.incident: attack for attack in attacks}
        if was_complete:
            attacks += _endings(fetch, [listed[name] for name in listed.keys() - firing.keys()])
        listed = firing if was_complete else listed | firing
        yield AlertUpdate(attacks, live=True, complete=was_complete)
        time.sleep(_POLL_S)


def _endings(fetch: Callable[[str], bytes], gone: list[Attack]) -> list[Attack]:
    """The resolved alerts of attacks that have left the list. They say if the end was seen."""
    wanted, endings = {(attack.incident, attack.since) for attack in gone}, list[Attack]()
    for monitor in {attack.monitor for attack in gone}:
        try:
            body = fetch(f"/api/v1/monitors/{quote(monitor, safe='')}")
            recent = msgspec.json.decode(body, type=_MonitorState).recent
            ended = [a for a in map(_attack_in, recent) if a and a.state == "resolved"]
        except (UserError, ValueError, RecursionError) as error:
            log.warning("cannot ask how an attack ended: %s", printable(error, 300))
            continue
        ended.sort(key=lambda attack: attack.revision)
        endings += {a.incident: a for a in ended if (a.incident, a.since) in wanted}.values()
    return endings


def _attack_in(message: Any) -> Attack | None:
    """A surge has the same fields and may have the same victim, so it must not get any further."""
    if not isinstance(message, dict) or message.get("kind") != "alert":
        return None
    key = message.get("key")
    has_victim = "vectors" in message or (isinstance(key, dict) and "victim" in key)
    if has_victim and message.get("alert", "attack") == "attack":
        return msgspec.convert(message, Attack)
    return None
