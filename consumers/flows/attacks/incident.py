"""One attack or surge from its first sign to its end, and the alert that tells of it."""

import msgspec

from consumers.core.messages.attacks import AttackAlert, Vector
from consumers.core.prefixes import Prefix
from consumers.core.units import SECOND, iso_time
from consumers.flows.attacks import wording
from consumers.flows.attacks.fingerprint import Fingerprint
from consumers.flows.attacks.history import PANE_MS
from consumers.flows.attacks.traffic import load_of

_FLOWS_STOPPED = "Its routers' flows have stopped, so it is unknown whether it has ended"


class VectorState(msgspec.Struct):
    usual: tuple[float, float]  # Its bps and pps before the attack.
    fingerprint: Fingerprint
    learned_from: int  # How many rows.
    seen_ms: int
    shown: Vector
    reasons: list[str] = []
    is_sure: bool = True
    span: tuple[int, int] | None = None  # Of its flows, by closed panes once there is one.
    peak: Vector | None = None  # Of closed panes, so that it does not depend on timing.


class Incident(msgspec.Struct):
    """The names of its fields are those of the stored state."""

    victim: tuple[int, int, int]  # The two words of an address, and a prefix length out of 128.
    since_ms: int
    began_ms: int
    last_ms: int  # When its last record came.
    seen_ms: int  # Until when its records account for a rate.
    direction: str
    network: str | None
    threshold: tuple[float, float]
    tracks: dict[int, VectorState] = {}  # Its vectors that are running or paused.
    rates: tuple[float, float] = (0, 0)
    peak: tuple[float, float] = (0, 0)  # Of closed panes, so that it does not depend on timing.
    span: tuple[int, int] | None = None  # Of its flows, by closed panes too.
    at_peak: dict[int, Vector] = {}  # Its vectors that have ended, each at its own peak.
    error: float = 0  # Of `rates`, as a share.
    error_at_peak: float = 0
    longest_pause_ms: int = 0
    now_ms: int = 0
    final: bool = False
    revision: int = -1
    told_ms: int = 0
    told_load: float = 0
    is_surge: bool = False
    severity: str = "critical"
    doubts: list[str] = []  # Of its rates.
    counted_once: float = 1  # The least share of its rates that is real.
    routers: list[int] = []  # The keys of those that export it.
    heard_ms: int = 0  # When one of them last exported anything.
    end_unknown: bool = False

    @property
    def prefix(self) -> Prefix:
        return Prefix(self.victim[0] << 64 | self.victim[1], self.victim[2])

    def retire(self, vector: int) -> None:
        """A vector has ended. If it comes back, its times and its peak add up."""
        state = self.tracks.pop(vector)
        last, earlier = _timed(state.peak or state.shown, state), self.at_peak.get(vector)
        both = [last, earlier] if earlier else [last]
        highest = max(both, key=lambda each: load_of(each.bps, each.pps))
        since = (earlier and earlier.since) or last.since
        self.at_peak[vector] = msgspec.structs.replace(highest, since=since, until=last.until)

    def alert(self, monitor: str, ending: str | None = None) -> AttackAlert:
        """`ending` is what a resolved alert adds to its summary."""
        is_over, states = ending is not None, self.tracks
        rates, error = self.rates, self.error
        peak = max(self.peak[0], rates[0]), max(self.peak[1], rates[1])
        shown = {vector: _timed(state.shown, state) for vector, state in states.items()}
        if is_over:
            rates = peak = self.peak if any(self.peak) else peak
            ended = msgspec.structs.replace(self, tracks=dict(states), at_peak=dict(self.at_peak))
            for vector in states:
                ended.retire(vector)
            shown, error = ended.at_peak, self.error_at_peak or error
        by_bits = peak[0] / self.threshold[0] >= peak[1] / self.threshold[1]
        ranked = sorted(shown, key=lambda v: (-(shown[v].bps if by_bits else shown[v].pps), v))
        value, name = (
            round(rates[0] if by_bits else rates[1]),
            "surge" if self.is_surge else "attack",
        )
        spans = [state.span for state in states.values() if state.span]
        last_ms = max((span[1] for span in spans), default=self.last_ms)
        began_ms, last_ms = (is_over and self.span) or (self.began_ms, last_ms)
        end_ms = last_ms if is_over else self.now_ms
        reasons = [
            reason for vector in ranked if vector in states for reason in states[vector].reasons
        ]
        alert = AttackAlert(
            alert=name,
            monitor=monitor,
            state="resolved" if is_over else "firing",
            severity=self.severity,
            condition=name,
            key={"victim": str(self.prefix)},
            since=iso_time(self.since_ms),
            window_start=iso_time(self.since_ms if is_over else end_ms - PANE_MS),
            window_end=iso_time(end_ms),
            final=self.final or is_over,
            value=value,
            lower=round(value * (1 - error) * self.counted_once),
            upper=round(value * (1 + error)),
            threshold=round(self.threshold[0 if by_bits else 1]),
            unit="bps" if by_bits else "pps",
            summary="",
            revision=self.revision,
            direction=self.direction,
            network=self.network,
            bps=round(rates[0]),
            pps=round(rates[1]),
            peak_bps=round(peak[0]),
            peak_pps=round(peak[1]),
            duration_seconds=max(round((last_ms - began_ms) / SECOND), 1),
            vectors=[shown[vector] for vector in ranked],
            reasons=(*reasons, *self.doubts),
            sure=not self.is_surge and any(state.is_sure for state in states.values()),
            rates_unsure=bool(self.doubts),
            end_unknown=self.end_unknown,
        )
        alert.summary = wording.summary(alert, ending or _FLOWS_STOPPED * self.end_unknown)
        return alert


def _timed(shown: Vector, state: VectorState) -> Vector:
    if state.span is None:
        return shown
    return msgspec.structs.replace(
        shown, since=iso_time(state.span[0]), until=iso_time(state.span[1])
    )
