"""What all rules share: their stored state, and the messages that they publish."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from consumers.core.config.alert import AlertConfig
from consumers.core.merger import Output
from consumers.core.messages.alerts import Alert
from consumers.core.messages.common import Json
from consumers.core.messages.results import Reading
from consumers.core.units import iso_time
from consumers.events.windows.partials import Span
from consumers.events.windows.watermarks import Watermarks

MAX_KEYS = 200  # For each rule. It bounds state, Prometheus series and the flood of a bad rule.


class KeyState(msgspec.Struct, omit_defaults=True):
    """What a rule remembers about one key."""

    key: Json
    since_ms: int  # The start of the first window in this run over the threshold.
    high_ms: int  # The end of the last window in which it was high, or present.
    records: int = 0  # In that window.
    alert: Alert | None = None  # The message that fired, while it is firing.


class Baseline(msgspec.Struct, array_like=True):
    """The moving mean and variance of the logarithm of a key's value."""

    windows: int = 0
    mean: float = 0.0
    variance: float = 0.0
    streak: int = 0  # For how many windows on end it was present, up to when it last was.
    absent: int = 0  # For how many it has been missing since.


class RuleState(msgspec.Struct, omit_defaults=True):
    condition: str
    tracks: dict[str, KeyState] = {}
    baselines: dict[str, Baseline] = {}
    newcomers: Baseline | None = None  # Of each window's largest key that has no baseline.
    last_total: float | None = None  # Of the last final window.
    last_record_ms: int | None = None  # By the wall clock.


@dataclass(frozen=True)
class WindowView:
    """One window as rules see it."""

    span: Span
    step_ms: int
    final: bool
    records: int
    total: float
    incomplete: bool
    stream_is_idle: bool
    # The readings, at least as far down as the first for which the predicate is false.
    readings: Callable[[Callable[[Reading], bool]], list[Reading]]
    # The most that a key which is not among the readings can have. None if that is not known.
    unlisted: Callable[[Json], float | None]
    # Words on what is behind a reading, such as "mostly to 192.0.2.7". Empty if it is not known.
    other_end: Callable[[Reading], str]
    # The largest key of a group whose total is a reading, if that is known.
    largest: Callable[[Json], Reading | None]


Publish = Callable[[Output], None]


def identify(key: Json) -> str:
    return msgspec.json.encode(key).decode()


class Rule(ABC):
    """The logic of one [[alerts]] table. All that it remembers is in the state that it is given."""

    reads_rates = False  # It judges flows as they are spread over time, and not as they are dated.

    def __init__(self, config: AlertConfig, monitor: str) -> None:
        self.config, self.monitor = config, monitor

    @abstractmethod
    def on_window(self, state: RuleState, window: WindowView, publish: Publish) -> None: ...

    def on_heartbeat(
        self, state: RuleState, now_ms: int, watermarks: Watermarks, publish: Publish
    ) -> None: ...

    def on_records(self, state: RuleState, now_ms: int, publish: Publish) -> None: ...

    def announce(
        self, track: KeyState, firing: bool, span: Span, publish: Publish, **details: Any
    ) -> None:
        alert = Alert(
            alert=self.config.name,
            monitor=self.monitor,
            state="firing" if firing else "resolved",
            severity=self.config.severity,
            condition="silence" if self.config.silent_for else self.config.condition,
            key=track.key,
            since=iso_time(track.since_ms),
            window_start=iso_time(span[0]),
            window_end=iso_time(span[1]),
            **details,
        )
        track.alert = alert if firing else None
        publish(as_output(alert))


def as_output(alert: Alert) -> Output:
    return Output("alerts", alert.message_key, alert)
