"""What all rules share: their stored state, and the messages that they publish."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from consumers.config.alert import AlertConfig
from consumers.monitors.readings import Reading, key_text
from consumers.stages.merger import SCHEMA, Json, Output
from consumers.units import iso_time
from consumers.windows.bodies import Span
from consumers.windows.frontier import Frontier

MAX_KEYS = 200  # For each rule. It bounds state, Prometheus series and the flood of a bad rule.


class Track(msgspec.Struct, omit_defaults=True):
    """What a rule remembers about one key."""

    key: Json
    since_ms: int  # The start of the first window in this run over the threshold.
    high_ms: int  # The end of the last window in which it was high, or present.
    records: int = 0  # In that window.
    alert: Json | None = None  # The message that fired, while it is firing.


class Baseline(msgspec.Struct, array_like=True):
    """The moving mean and variance of the logarithm of a key's value."""

    windows: int = 0
    mean: float = 0.0
    variance: float = 0.0


class RuleState(msgspec.Struct, omit_defaults=True):
    condition: str
    tracks: dict[str, Track] = {}
    baselines: dict[str, Baseline] = {}
    last_total: float | None = None  # Of the last final window.
    last_record_ms: int | None = None  # By the wall clock.


@dataclass(frozen=True)
class Sight:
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


Publish = Callable[[Output], None]


def identify(key: Json) -> str:
    return msgspec.json.encode(key).decode()


class Rule(ABC):
    """The logic of one [[alerts]] table. All that it remembers is in the state that it is given."""

    def __init__(self, config: AlertConfig, monitor: str) -> None:
        self.config, self.monitor = config, monitor

    @abstractmethod
    def on_window(self, state: RuleState, sight: Sight, publish: Publish) -> None: ...

    def on_heartbeat(
        self, state: RuleState, now_ms: int, frontier: Frontier, publish: Publish
    ) -> None: ...

    def on_records(self, state: RuleState, now_ms: int, publish: Publish) -> None: ...

    def announce(
        self, track: Track, firing: bool, span: Span, publish: Publish, **details: Any
    ) -> None:
        message = {
            "schema": SCHEMA,
            "kind": "alert",
            "alert": self.config.name,
            "monitor": self.monitor,
            "state": "firing" if firing else "resolved",
            "severity": self.config.severity,
            "condition": "silence" if self.config.silent_for else self.config.condition,
            "key": track.key,
            "since": iso_time(track.since_ms),
            "window_start": iso_time(span[0]),
            "window_end": iso_time(span[1]),
            **details,
        }
        track.alert = message if firing else None
        publish(as_output(message))


def as_output(message: Json) -> Output:
    parts = message["alert"], key_text(message["key"]), message["since"], message["state"]
    return Output("alerts", "/".join(parts), message)
