"""What the detector made of one host or prefix, when it came nearest to an alert."""

from consumers.core.prefixes import Prefix
from consumers.core.units import iso_time, with_prefix
from consumers.flows.attacks import signs, updates
from consumers.flows.attacks.detector import Detector
from consumers.flows.attacks.groups import Target
from consumers.flows.attacks.history import RecentFlows
from consumers.flows.attacks.monitor import AttacksMonitor
from consumers.flows.attacks.shapes import NAMES
from consumers.flows.attacks.signs import GroupVerdict
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic

_SHOWN_GROUPS = 6


class Explainer:
    def __init__(self, monitor: AttacksMonitor, victim: Prefix) -> None:
        self._config, self._victim = monitor.config, victim
        self._nearest = (0.0, 0.0)
        self._lines = [f"No flow to {victim} was sampled, so it got little or nothing."]
        self._raised: dict[str, None] = {}

    def look(self, detector: Detector, recent: RecentFlows) -> None:
        for incident in detector.incidents:
            if incident.prefix.covers(self._victim):
                what = "a surge" if incident.is_surge else "an attack"
                self._raised[f"{what} on {incident.prefix}"] = None
        target = Target(recent, self._victim, detector.floors)
        new = sum(Traffic.volume(group.now.rows).load for group in target.groups if group.is_new)
        if (nearness := (new, target.now.load)) > self._nearest:
            self._nearest, self._lines = nearness, self._describe(target)

    def lines(self) -> list[str]:
        ignored = f"Flows that match this are ignored: {self._config.ignore}"
        return [
            f"{self._victim} raised {', and '.join(self._raised) or 'nothing'}.",
            *self._lines,
            *[ignored] * bool(self._config.ignore.strip()),
        ]

    def _describe(self, target: Target) -> list[str]:
        floor, now = target.floor, target.now
        verdicts = signs.judge(target, self._config.min_sources)
        lines = [
            f"At {iso_time(target.recent.now_ms)} it got about {_rates(now.bps, now.pps)}, "
            f"going by {len(now):,} sampled flows. "
            f"Its floor is {with_prefix(floor.bps, 'bps')} or {with_prefix(floor.pps, 'pps')}."
        ]
        if floor.exempt:
            lines.append(f"It is exempt from {_exemptions(floor.exempt)}.")
        if not target.past.is_known:
            seconds = f"{target.past.seconds:.0f} s"
            lines.append(f"Only {seconds} of the past was known, which is too little for a surge.")
        if not verdicts:
            times, least = Limits.times_usual, Limits.least_records
            lines.append(f"No part of it had {least} records and {times:g} times its usual rate.")
        for verdict in verdicts[:_SHOWN_GROUPS]:
            lines += [_heading(verdict), *(f"  {reason}." for reason in updates.reasons(verdict))]
        hostile = sum(
            floor.times(each.group.bps, each.group.pps) for each in verdicts if each.hostile
        )
        if 0 < hostile < 1:
            lines.append(f"The hostile traffic reached only {hostile:.0%} of the floor.")
        return lines


def _heading(verdict: GroupVerdict) -> str:
    group, judged = verdict.group, "hostile" if verdict.hostile else "not hostile"
    return f"{_rates(group.bps, group.pps)} above the usual rate was {judged}:"


def _exemptions(names: frozenset[str]) -> str:
    return "every vector" if names >= set(NAMES) else ", ".join(sorted(names))


def _rates(bps: float, pps: float) -> str:
    return f"{with_prefix(bps, 'bps')} and {with_prefix(pps, 'pps')}"
