"""One attack from its first sign to its end, and the alert that tells of it."""

import msgspec

from consumers.core.messages.attacks import AttackAlert, Vector
from consumers.core.units import SECOND, Duration, iso_time, with_prefix
from consumers.flows.attacks.fingerprint import Fingerprint
from consumers.flows.attacks.history import PANE_MS
from consumers.flows.attacks.rows import VictimPrefix
from consumers.flows.attacks.shapes import REFLECTED, REFLECTORS, vector_name
from consumers.flows.attacks.wording import vector_title


class Track(msgspec.Struct):
    """One vector of an incident."""

    usual: tuple[float, float]  # Its bps and pps before the attack.
    fingerprint: Fingerprint
    learned_from: int  # How many rows.
    seen_ms: int
    shown: Vector


class Incident(msgspec.Struct):
    victim: VictimPrefix
    since_ms: int
    began_ms: int  # Before `since_ms`, if its first records covered a long time.
    last_ms: int  # When its last record came.
    seen_ms: int  # Until when its records account for a rate.
    direction: str
    network: str | None
    threshold: tuple[float, float]
    tracks: dict[int, Track] = {}
    rates: tuple[float, float] = (0, 0)
    peak: tuple[float, float] = (0, 0)  # Of closed panes, so that it does not depend on timing.
    span: tuple[int, int] | None = None  # `began_ms` and `last_ms`, by closed panes too.
    at_peak: dict[int, Vector] = {}
    most_sources: dict[int, int] = {}
    error: float = 0  # Of `rates`, as a share.
    error_at_peak: float = 0
    longest_pause_ms: int = 0
    now_ms: int = 0
    final: bool = False
    revision: int = -1
    told_ms: int = 0
    told_load: float = 0

    def alert(self, monitor: str, ending: str | None = None) -> AttackAlert:
        """`ending` is what a resolved alert adds to its summary."""
        shown = {vector: track.shown for vector, track in self.tracks.items()}
        rates, peak = (
            self.rates,
            (max(self.peak[0], self.rates[0]), max(self.peak[1], self.rates[1])),
        )
        if ending is not None:
            shown = {
                vector: msgspec.structs.replace(each, sources=self.most_sources[vector])
                for vector, each in (self.at_peak or shown).items()
            }
            rates = peak = self.peak if self.at_peak else peak
        error = self.error if ending is None else self.error_at_peak or self.error
        by_bits = peak[0] / self.threshold[0] >= peak[1] / self.threshold[1]
        ranked = sorted(shown, key=lambda v: (-(shown[v].bps if by_bits else shown[v].pps), v))
        vectors = [shown[vector] for vector in ranked]
        value = round(rates[0] if by_bits else rates[1])
        began_ms, last_ms = (ending is not None and self.span) or (self.began_ms, self.last_ms)
        seconds = max(round((last_ms - began_ms) / SECOND), 1)
        end_ms = self.now_ms if ending is None else last_ms
        return AttackAlert(
            alert="attack",
            monitor=monitor,
            state="firing" if ending is None else "resolved",
            severity="critical",
            condition="attack",
            key={"victim": str(self.victim)},
            since=iso_time(self.since_ms),
            window_start=iso_time(end_ms - PANE_MS if ending is None else self.since_ms),
            window_end=iso_time(end_ms),
            final=self.final or ending is not None,
            value=value,
            lower=round(value * (1 - error)),
            upper=round(value * (1 + error)),
            threshold=round(self.threshold[0 if by_bits else 1]),
            unit="bps" if by_bits else "pps",
            summary=self._summary(ranked, vectors, rates, seconds, ending),
            revision=self.revision,
            direction=self.direction,
            network=self.network,
            bps=round(rates[0]),
            pps=round(rates[1]),
            peak_bps=round(peak[0]),
            peak_pps=round(peak[1]),
            duration_seconds=seconds,
            vectors=vectors,
        )

    def _summary(
        self,
        ranked: list[int],
        vectors: list[Vector],
        rates: tuple[float, float],
        seconds: int,
        ending: str | None,
    ) -> str:
        is_outgoing = self.direction == "outgoing"
        who = f"{self.victim} ({self.network})" if self.network and not is_outgoing else self.victim
        what = _listed(list(map(_words, ranked)))
        what += f" from {self.network}" if is_outgoing else ""
        sizes = [
            with_prefix(rate, unit)
            for rate, unit in zip(rates, ("bps", "pps"), strict=True)
            if rate
        ]
        if ending is not None:
            length = _length(seconds)
            return f"{who} was under {what} for {length}, with a peak of {_listed(sizes)}{ending}"
        most = max(vector.sources for vector in vectors)
        sources = "1 source" if most == 1 else f"about {int(float(f'{most:.2g}')):,} sources"
        figures = [*sizes, sources] if sizes and most else sizes
        summary = f"{who} is under {what}: {', '.join(figures) or 'paused'}"
        if mixed := [
            _words(v) for v, shown in zip(ranked, vectors, strict=True) if not shown.separable
        ]:
            names = _listed(mixed) if len(ranked) > 1 else "it"
            summary += f". No filter tells {names} from the victim's ordinary traffic"
        return summary


def _words(vector: int) -> str:
    shape, port = divmod(vector, 1 << 16)
    title = vector_title(vector_name(vector))
    if shape == REFLECTED:
        return title if port in REFLECTORS else f"{title} from port {port}"
    title = title.replace("Fragment", "fragment")
    return f"{'an' if title.startswith(('A', 'I', 'R')) else 'a'} {title}"


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def _length(seconds: int) -> str:
    hours, minutes = divmod(seconds // 60, 60)
    parts = (hours * 3600, minutes * 60, 0 if hours else seconds % 60)
    return " ".join(str(Duration(part * SECOND)) for part in parts if part)
