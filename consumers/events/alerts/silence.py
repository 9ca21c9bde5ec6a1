"""Rules that fire when records stop coming."""

from typing import Any

from consumers.core.config.alert import AlertConfig
from consumers.core.errors import printable
from consumers.core.messages.results import key_text
from consumers.core.units import Duration, iso_time
from consumers.events.alerts.levels import thresholds_of
from consumers.events.alerts.rule import (
    MAX_KEYS,
    KeyState,
    Publish,
    Rule,
    RuleState,
    WindowView,
    identify,
)
from consumers.events.alerts.thresholds import ALLOWED
from consumers.events.monitor import WindowMonitor
from consumers.events.windows.partials import Span
from consumers.events.windows.watermarks import Watermarks


class _SilenceRule(Rule):
    def __init__(self, config: AlertConfig, monitor: str) -> None:
        super().__init__(config, monitor)
        self.limit_ms = config.silent_for or Duration(0)

    def tell(self, track: KeyState, firing: bool, span: Span, publish: Publish) -> None:
        seconds, who = (span[1] - span[0]) / 1000, printable(key_text(track.key))
        if firing:
            summary = f"{who} has sent nothing since {iso_time(span[0])}; "
            summary += f"the limit is {self.limit_ms}"
        else:
            summary = f"{who} is sending again, after {seconds:,.0f} s of silence"
        numbers = {
            "value": seconds,
            "lower": seconds,
            "upper": seconds,
            "threshold": self.limit_ms / 1000,
        }
        self.announce(
            track, firing, span, publish, final=True, **numbers, unit="s", summary=summary
        )


class StreamSilenceRule(_SilenceRule):
    """By the wall clock: a stream that once had records is caught up and has no usable ones."""

    def __init__(self, config: AlertConfig, monitor: str, stream: str, graces: int) -> None:
        """The limit is at least so many times the stream's grace and, if any, outlasts a flush."""
        super().__init__(config, monitor)
        self._key, self._graces = {"stream": stream}, graces

    def on_window(self, state: RuleState, window: WindowView, publish: Publish) -> None:
        """Windows close during a silence too, so they say nothing about it."""

    def on_heartbeat(
        self, state: RuleState, now_ms: int, watermarks: Watermarks, publish: Publish
    ) -> None:
        since_ms, quiet_ms = state.last_record_ms, watermarks.quiet_ms
        least_ms = self._graces * watermarks.grace_ms
        if self._graces and watermarks.flush_ms:
            least_ms = max(least_ms, watermarks.flush_ms * 3 // 2 + watermarks.grace_ms)
        self.limit_ms = Duration(max(self.config.silent_for or 0, least_ms))
        if since_ms and not state.tracks and min(quiet_ms, now_ms - since_ms) >= self.limit_ms:
            track = state.tracks[identify(self._key)] = KeyState(self._key, since_ms, since_ms)
            self.tell(track, True, (since_ms, now_ms), publish)

    def on_records(self, state: RuleState, now_ms: int, publish: Publish) -> None:
        state.last_record_ms = now_ms
        while state.tracks:
            _, track = state.tracks.popitem()
            self.tell(track, False, (track.since_ms, now_ms), publish)


class KeySilenceRule(_SilenceRule):
    """By event time: a key that a monitor has reported, such as a router, is missing from it."""

    def __init__(self, config: AlertConfig, monitor: WindowMonitor[Any]) -> None:
        super().__init__(config, monitor.name)
        self._exempt = thresholds_of(config, monitor, 0, {})

    def on_window(self, state: RuleState, window: WindowView, publish: Publish) -> None:
        end_ms, is_proof = window.span[1], window.final and not window.incomplete
        present = {identify(r.key): r.key for r in window.readings(lambda _: True)}
        for name, key in present.items():
            if name not in state.tracks and len(state.tracks) < MAX_KEYS:
                state.tracks[name] = KeyState(key, end_ms, end_ms)
        for name, track in list(state.tracks.items()):
            exempt = self._exempt.of(track.key) == ALLOWED
            if exempt or (name in present and end_ms > track.high_ms):
                if track.alert:
                    self.tell(
                        track,
                        False,
                        (track.high_ms, max(end_ms - window.step_ms, track.high_ms)),
                        publish,
                    )
                track.since_ms = track.high_ms = end_ms
                if exempt:
                    del state.tracks[name]
            elif is_proof and not track.alert and end_ms - track.high_ms >= self.limit_ms:
                self.tell(track, True, (track.high_ms, end_ms), publish)
