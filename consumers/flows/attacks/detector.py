"""Opens, follows and ends incidents. It has no clock but that of the flows that it is shown."""

import logging
from collections.abc import Callable

import msgspec
import numpy as np

from consumers.core.logs import Throttle
from consumers.core.messages.attacks import AttackAlert
from consumers.core.prefixes import Prefix
from consumers.core.units import MINUTE, SECOND
from consumers.flows.attacks import ownership, search, signs, updates
from consumers.flows.attacks.config import AttacksConfig, Floor, Floors
from consumers.flows.attacks.groups import Target
from consumers.flows.attacks.history import PANE_MS, RecentFlows
from consumers.flows.attacks.incident import Incident
from consumers.flows.attacks.response import Flood, floods_of
from consumers.flows.attacks.rows import take, within
from consumers.flows.attacks.sample import Pane
from consumers.flows.attacks.signs import GroupVerdict
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic, load_of
from consumers.flows.inventory.context import FlowContext
from sketches.extension import Array

log = logging.getLogger(__name__)
_throttle = Throttle(log)

MAX_ATTACKS, MAX_SURGES = 100, 20
_REMIND_MS = 10 * MINUTE
_UNKNOWN_END_MS = 30 * MINUTE  # How long an attack fires on once its routers have gone silent.
_ENDED_MS = 20 * MINUTE  # No record of an incident is evidence for longer than this after its end.
# Limits on the work, so that merge keeps up: the victims to judge when open panes have grown, the
# time before one of them is judged again, and the new suspects to judge when a pane closes.
_OPEN_VICTIMS, _AGAIN_MS, _FINAL_SUSPECTS = 4, 400, 128


class DetectorState(msgspec.Struct):
    incidents: list[Incident] = []
    ended: list[AttackAlert] = []  # What an earlier release kept. The history store has the rest.
    judged_ms: dict[str, int] = {}  # When open panes last showed each victim.
    ended_ms: dict[str, int] = {}  # The last record's time, for each victim that lately went quiet.


class Detector:
    def __init__(
        self,
        config: AttacksConfig,
        floors: Floors,
        context: FlowContext,
        state: DetectorState,
        publish: Callable[[AttackAlert], None],
    ) -> None:
        self._config, self.floors, self._context = config, floors, context
        self._state, self._publish, self._search = state, publish, search.Search(floors.lowest)

    @property
    def incidents(self) -> list[Incident]:
        return self._state.incidents

    def firing(self) -> list[AttackAlert]:
        return [incident.alert(self._config.name) for incident in self.incidents]

    def look(self, recent: RecentFlows, *, final: bool) -> None:
        """`final` says that the flows end with a closed pane, and not with the newest ones."""
        state, now_ms = self._state, recent.now_ms
        loads = {
            ownership.narrowed(self._context, recent, v): n
            for v, n in self._search.suspects(recent).items()
        }
        known = [incident.prefix for incident in state.incidents]
        ranked = sorted(
            loads.keys() - known,
            key=lambda v: (not ownership.is_ours(self._context, v), -loads[v], v),
        )
        victims = ranked[:_FINAL_SUSPECTS] + known
        if final:
            state.judged_ms = {v: ms for v, ms in state.judged_ms.items() if ms > now_ms - PANE_MS}
            state.ended_ms = {v: ms for v, ms in state.ended_ms.items() if ms > now_ms - _ENDED_MS}
        else:
            last_ms = {victim: state.judged_ms.get(str(victim), 0) for victim in victims}
            due = (victim for victim in victims if abs(now_ms - last_ms[victim]) >= _AGAIN_MS)
            victims = sorted(due, key=last_ms.__getitem__)[:_OPEN_VICTIMS]
            state.judged_ms |= dict.fromkeys(map(str, victims), now_ms)
        # Narrowest first, so that a host with an attack of its own is left out of its prefix's.
        for victim in sorted(dict.fromkeys(victims), key=lambda victim: -victim.bits):
            self._judge(recent, victim, final)

    def without_attacks(self, rows: Array) -> Array:
        """Each row's scale, or 0 if it is part of an attack, which must not become a past."""
        scale: Array = rows["scale"].copy()
        for incident in (each for each in self.incidents if not each.is_surge):
            inside = np.flatnonzero(within(incident.prefix, rows))
            for state in (
                each for each in incident.tracks.values() if each.shown.bps or each.shown.pps
            ):
                scale[inside[state.fingerprint.matches(take(rows, inside))]] = 0
        return scale

    def note_routers(self, pane: Pane) -> None:
        """An incident can be seen to have ended only while its routers go on exporting."""
        for incident in self.incidents:
            if not incident.routers or np.isin(incident.routers, pane.routers).any():
                incident.heard_ms = max(incident.heard_ms, pane.last_ms)

    def end_quiet(self, now_ms: int, quiet_ms: int | None = None) -> None:
        """End the incidents that have had no records for long enough."""
        for incident in list(self.incidents):
            # An attack that has paused once is given longer.
            usual_ms = int(self._config.quiet_for)
            wait_ms = min(max(usual_ms, 2 * incident.longest_pause_ms), 4 * usual_ms)
            due_ms = max(incident.last_ms + (quiet_ms or wait_ms), incident.seen_ms + PANE_MS)
            is_unseen = incident.heard_ms < max(incident.last_ms + PANE_MS, incident.seen_ms)
            if now_ms < due_ms:
                continue
            if incident.is_surge or not is_unseen or now_ms >= due_ms + _UNKNOWN_END_MS:
                incident.end_unknown = is_unseen
                self._state.ended_ms[str(incident.prefix)] = incident.last_ms
                self._end(incident, "")
            elif not incident.end_unknown:
                incident.end_unknown = True
                self._tell(incident)

    def _judge(self, recent: RecentFlows, victim: Prefix, final: bool) -> None:
        incidents = self.incidents
        incident = next((each for each in incidents if each.prefix == victim), None)
        if incident and recent.now_ms <= incident.since_ms:
            return
        target = self._target(recent, victim)
        is_large = target.floor.times(target.now.bps, target.now.pps) >= Limits.going_on
        verdicts = self._own_verdicts(target, incident) if is_large else []
        floods = floods_of([each for each in verdicts if each.hostile])
        if incident and not incident.is_surge:
            self._follow(incident, target, floods, verdicts, final)
        elif _times_floor(target.floor, floods) >= 1:
            if incident:
                self._end(incident, "It is now known to be an attack")
            self._open(target, floods, verdicts, final, is_surge=False)
        else:
            floods = floods_of(
                [each for each in verdicts if each.group.is_new and target.past.is_known]
            )
            if incident:
                self._follow(incident, target, floods, verdicts, final)
            elif _times_floor(target.floor, floods) >= 1 and _is_measured(target.floor, floods):
                self._open(target, floods, verdicts, final, is_surge=True)

    def _target(self, recent: RecentFlows, victim: Prefix) -> Target:
        parts = [each for each in self._parts(victim) if not each.is_surge and each.prefix.is_host]
        return Target(recent, victim, self.floors, [each.prefix for each in parts])

    def _own_verdicts(self, target: Target, incident: Incident | None) -> list[GroupVerdict]:
        """A prefix keeps only what is spread over it, and a host not its share of a prefix's."""
        victim, live, found = target.victim, target.recent.live, []
        wider = [e for e in self.incidents if e.prefix != victim and e.prefix.covers(victim)]
        tracks = incident.tracks if incident else {}
        for verdict in signs.judge(target, self._config.min_sources):
            group, state = verdict.group, tracks.get(verdict.group.vector)
            if not (victim.is_host or state or search.is_spread_over(victim, group.now)):
                continue
            theirs = (
                each
                for each in wider
                if group.vector in each.tracks and not (each.is_surge and verdict.hostile)
            )
            if not state and any(
                _is_share_of(e, group.vector, group.now, target, live) for e in theirs
            ):
                continue
            # The first packets of a new pulse are too few to judge, but are known by their filter.
            is_known = (
                incident
                and state
                and not (incident.is_surge or verdict.hostile or verdict.ordinary)
            )
            if is_known and state and state.fingerprint.coverage(group.now) > 0.5:
                said = ["It matches the filter of this attack"]
                verdict = verdict._replace(
                    hostile=said,
                    is_sure=state.is_sure,
                    is_plain=state.shown.separable,
                    is_unmistakable=state.shown.separable,
                )
            found.append(verdict)
        return found

    def _open(
        self,
        target: Target,
        floods: list[Flood],
        verdicts: list[GroupVerdict],
        final: bool,
        *,
        is_surge: bool,
    ) -> None:
        # A victim's next incident needs a `since` of its own, which is part of its messages' key.
        victim, ended_ms = target.victim, self._state.ended_ms.get(str(target.victim), 0)
        since_ms = updates.began_ms(floods, ended_ms + int(self._config.quiet_for))
        since_ms = max(since_ms, (ended_ms // SECOND + 1) * SECOND)
        direction, network = ownership.place(self._context, victim, floods[0].sample)
        incident = Incident(
            victim=(*victim.words, victim.bits),
            since_ms=since_ms,
            began_ms=since_ms,
            last_ms=since_ms,
            seen_ms=since_ms,
            direction=direction,
            network=network,
            threshold=target.floor[:2],
            rates=(sum(f.bps for f in floods), sum(f.pps for f in floods)),
            is_surge=is_surge,
        )
        vectors = {flood.vector for flood in floods}
        for part in self._parts(victim):
            is_absorbed = not part.prefix.is_host and vectors & part.tracks.keys()
            if is_absorbed and part.is_surge >= is_surge:
                self._end(part, f"It has spread to {victim}")
        if self._make_room(incident):
            self.incidents.append(incident)
            self._follow(incident, target, floods, verdicts, final)

    def _make_room(self, new: Incident) -> bool:
        """At the limit, our own victims come first, and then the largest."""

        def rank(incident: Incident) -> tuple[bool, float]:
            # One that is followed already keeps its place against one of about the same size.
            return incident.direction != "transit", load_of(*incident.rates) * (
                1 if incident is new else 2
            )

        peers = [each for each in self.incidents if each.is_surge == new.is_surge]
        limit, noun = (MAX_SURGES, "surges") if new.is_surge else (MAX_ATTACKS, "attacks")
        if len(peers) < limit:
            return True
        last = min((new, *peers), key=rank)
        text = "%s is following its limit of %d %s, so the one on %s is left out"
        _throttle.warn(noun, text, self._config.name, limit, noun, str(last.prefix))
        if last is not new:
            last.end_unknown = not last.is_surge and any(last.rates)
            self._end(last, f"It may go on, but {limit} larger {noun} are followed instead")
        return last is not new

    def _follow(
        self,
        incident: Incident,
        target: Target,
        floods: list[Flood],
        verdicts: list[GroupVerdict],
        final: bool,
    ) -> None:
        if _times_floor(target.floor, floods) < Limits.going_on:
            if target.recent.now_ms >= incident.now_ms:
                incident.rates = 0, 0
                for state in incident.tracks.values():
                    updates.pause(state)
            return
        before = _gist(incident)
        quiet_ms = int(self._config.quiet_for)
        updates.update(
            incident, target, floods, verdicts, self._context, quiet_ms=quiet_ms, final=final
        )
        if incident.is_surge:
            pages = incident.revision >= 0 and incident.severity == "critical"
            pages |= self.floors.paging_surge.times(*incident.rates) >= 1
            incident.severity = "critical" if pages else "warning"
        has_grown = load_of(*incident.rates) >= 2 * incident.told_load
        if (
            _gist(incident) != before
            or has_grown
            or incident.now_ms - incident.told_ms >= _REMIND_MS
        ):
            self._tell(incident)

    def _tell(self, incident: Incident) -> None:
        incident.revision += 1
        incident.told_ms = incident.now_ms
        incident.told_load = max(incident.told_load, load_of(*incident.rates))
        self._publish(incident.alert(self._config.name))

    def _end(self, incident: Incident, ending: str) -> None:
        self.incidents.remove(incident)
        incident.revision += 1
        self._publish(incident.alert(self._config.name, ending))

    def _parts(self, victim: Prefix) -> list[Incident]:
        return [e for e in self.incidents if e.prefix != victim and victim.covers(e.prefix)]


def _times_floor(floor: Floor, floods: list[Flood]) -> float:
    return sum(floor.times(flood.bps, flood.pps) for flood in floods)


def _is_measured(floor: Floor, floods: list[Flood]) -> bool:
    """A few sampled flows can reach a floor by chance, though not far beyond it."""
    samples = sum(each.samples for flood in floods for each in flood.verdicts)
    return _times_floor(floor, floods) * samples >= Limits.least_samples


def _is_share_of(wider: Incident, vector: int, own: Traffic, target: Target, live: Array) -> bool:
    rows = take(live, within(wider.prefix, live) & wider.tracks[vector].fingerprint.matches(live))
    return own.load < (1 - Limits.even_half) * target.at_present(rows).load


def _gist(incident: Incident) -> object:
    """What is worth another message when it changes. A surge's filters are for reading only."""
    if incident.is_surge:
        return incident.severity, incident.revision >= 0 or bool(incident.tracks)
    vectors = {v: (s.fingerprint, s.shown.separable, s.is_sure) for v, s in incident.tracks.items()}
    return vectors, incident.end_unknown
