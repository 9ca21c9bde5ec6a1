"""Attack alerts, read from a file, a pipe or the running service."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from typing import Annotated, Any, BinaryIO, Literal, NamedTuple

import msgspec

from consumers.core.errors import UserError, printable
from consumers.core.logs import Throttle
from consumers.core.units import epoch_ms

log = logging.getLogger(__name__)

_LONGEST_LINE = 1 << 20
_POLL_S = 0.5
_Rate = Annotated[float, msgspec.Meta(ge=0, le=1e18)]


class Victim(msgspec.Struct):
    victim: str


class ReceivedVector(msgspec.Struct):
    name: str
    filter: str
    bps: _Rate = 0
    pps: _Rate = 0
    separable: bool = True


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

    def __post_init__(self) -> None:
        _ = self.times_ms  # A time that cannot be read is refused with the alert's place.

    @property
    def incident(self) -> tuple[str, str]:
        return self.monitor, self.key.victim

    @property
    def times_ms(self) -> tuple[int, ...]:
        return tuple(epoch_ms(text) if text else 0 for text in (self.since, self.window_end))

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
    live: bool = False  # Their times can be compared with the clock.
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


def from_service(fetch: Callable[[], bytes]) -> Iterator[AlertUpdate]:
    """What is firing, twice a second. `fetch` gives the body of /api/v1/alerts, or raises."""
    throttle, was_complete = Throttle(log, 60), True
    while True:
        attacks = []
        try:
            listing = msgspec.json.decode(fetch(), type=_Listing)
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
        yield AlertUpdate(attacks, live=True, complete=was_complete)
        time.sleep(_POLL_S)


def _attack_in(message: Any) -> Attack | None:
    if isinstance(message, dict) and message.get("kind") == "alert":
        key = message.get("key")
        if "vectors" in message or (isinstance(key, dict) and "victim" in key):
            return msgspec.convert(message, Attack)
    return None
