"""The usage alerts that are firing. Each has one message when it fires, and one when it ends."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec

from consumers.core.logs import Throttle
from consumers.core.merger import Output
from consumers.core.messages.usage import UsageAlert
from consumers.core.units import iso_time
from consumers.events.windows.partials import Span
from consumers.flows.usage.catalog import DIRECTIONS, Subject

log = logging.getLogger(__name__)
_throttle = Throttle(log)

LINK_FULL, LINK_DOWN, ROUTER_SILENT, UNUSUAL = NAMES = (
    "link-full",
    "link-down",
    "router-silent",
    "unusual-traffic",
)
_MOST_OF_EACH = 200
_SEVERITIES = {ROUTER_SILENT: "critical", UNUSUAL: "warning"}  # The rest depend on the link.


class StateChange(NamedTuple):
    """What changes an alert's state."""

    span: Span
    value: float
    error: float  # Either way.
    threshold: float
    unit: str
    summary: str

    def fields(self) -> dict[str, Any]:
        digits = 4 if self.unit == "share" else None
        levels = self.value, max(self.value - self.error, 0), self.value + self.error
        names = "value", "lower", "upper", "threshold"
        return {
            **{
                n: round(float(v), digits)
                for n, v in zip(names, (*levels, self.threshold), strict=True)
            },
            "window_start": iso_time(self.span[0]),
            "window_end": iso_time(self.span[1]),
            "unit": self.unit,
            "summary": self.summary,
        }


# For each alert's name, those that fire, by their stored key and a byte for the direction.
FiringState = dict[str, dict[bytes, UsageAlert]]


class Firing:
    def __init__(self, monitor: str, state: FiringState, publish: Callable[[Output], None]) -> None:
        self._monitor, self._state, self._publish = monitor, state, publish

    def all(self) -> list[UsageAlert]:
        return [alert for alerts in self._state.values() for alert in alerts.values()]

    def of(self, name: str) -> list[tuple[bytes, int]]:
        """Each one's key and direction."""
        return [(place[:-1], place[-1]) for place in self._state.get(name, ())]

    def has(self, name: str, key: bytes, direction: int = 0) -> bool:
        return key + bytes([direction]) in self._state.get(name, ())

    def fire(
        self,
        name: str,
        place: tuple[bytes, int],
        subject: Subject,
        change: StateChange,
        **details: Any,
    ) -> None:
        alerts, (key, direction) = self._state.setdefault(name, {}), place
        if len(alerts) >= _MOST_OF_EACH:
            text = "%d %s alerts are firing, so more are held back until some resolve"
            _throttle.warn(name, text, _MOST_OF_EACH, name)
            return
        way = {} if name == ROUTER_SILENT else {"direction": DIRECTIONS[direction]}
        fields: dict[str, Any] = {"causes": [], **change.fields(), **details}
        alerts[key + bytes([direction])] = alert = UsageAlert(
            alert=name,
            monitor=self._monitor,
            state="firing",
            severity=_SEVERITIES.get(name, "critical" if subject.external else "warning"),
            condition=name,
            key=subject.key | way,
            since=iso_time(change.span[0]),
            final=True,
            filter=subject.filters[direction],
            speed_bps=subject.speed_bps and round(subject.speed_bps),
            external=subject.external,
            **fields,
        )
        self._publish(Output("alerts", alert.message_key, alert))

    def resolve(
        self, name: str, place: tuple[bytes, int], change: StateChange, **details: Any
    ) -> None:
        fired = self._state[name].pop(place[0] + bytes([place[1]]))
        alert = msgspec.structs.replace(fired, state="resolved", **change.fields(), **details)
        self._publish(Output("alerts", alert.message_key, alert))

    def withdraw(self, name: str, place: tuple[bytes, int], time_ms: int) -> None:
        """The config no longer has what the alert was about."""
        fired = self._state[name][place[0] + bytes([place[1]])]
        summary = f"{' '.join(fired.key.values())} is no longer watched for this"
        span = time_ms, time_ms
        self.resolve(name, place, StateChange(span, 0, 0, fired.threshold, fired.unit, summary))
