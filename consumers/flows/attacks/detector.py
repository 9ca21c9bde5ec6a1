"""Opens, updates and ends incidents. It has no clock but that of the scenes that it is shown."""

from collections.abc import Callable

import msgspec
import numpy as np

from consumers.core.messages.attacks import AttackAlert
from consumers.core.units import MINUTE, SECOND
from consumers.flows.attacks import measures, search, shapes
from consumers.flows.attacks.config import AttacksConfig, Floors
from consumers.flows.attacks.description import describe
from consumers.flows.attacks.evidence import MAX_VECTORS, Flood, Target
from consumers.flows.attacks.history import PANE_MS, Scene, live_until_ms
from consumers.flows.attacks.incident import Incident
from consumers.flows.attacks.rows import VictimPrefix, address, take
from consumers.flows.attacks.traffic import Traffic, load_of, vectors_of
from consumers.flows.inventory.context import FlowContext
from sketches.extension import Array

MAX_INCIDENTS = 100
_KEPT_ENDED = 20
_LEAST_ROWS = 10  # Fewer sampled flows can reach a floor by chance, though not far beyond it.
_GOING_ON = 0.5  # Of the floor. An attack that hovers around the floor is one incident.
_REMIND_MS = 10 * MINUTE
# The more incidents there are, the less often open panes update them, so that merge keeps up.
_FOLLOW_MS = 200


class DetectorState(msgspec.Struct):
    incidents: list[Incident] = []
    ended: list[AttackAlert] = []
    followed_ms: int = 0


class Detector:
    def __init__(
        self,
        config: AttacksConfig,
        floors: Floors,
        context: FlowContext,
        state: DetectorState,
        publish: Callable[[AttackAlert], None],
    ) -> None:
        self._config, self._floors, self._context = config, floors, context
        self._state, self._publish = state, publish

    def firing(self) -> list[AttackAlert]:
        return [incident.alert(self._config.name) for incident in self._state.incidents]

    def look(self, scene: Scene, *, final: bool) -> None:
        """`final` says that the scene ends with a closed pane, and not with the newest flows."""
        incidents = self._state.incidents
        victims, ports = search.suspects(scene, self._floors.lowest)
        waited_ms = abs(scene.now_ms - self._state.followed_ms)
        is_due = final or waited_ms >= _FOLLOW_MS * (len(incidents) - 1)
        if is_due and not final:
            self._state.followed_ms = scene.now_ms
        for incident in sorted(incidents, key=lambda each: -each.victim.bits):
            if is_due and scene.now_ms > incident.since_ms:
                self._follow(incident, scene, ports, final)
        for suspect in victims:
            victim = self._narrowed(scene, suspect)
            is_known = any(incident.victim == victim for incident in incidents)
            if not is_known and len(incidents) < MAX_INCIDENTS:
                self._consider(self._unclaimed(scene, victim, ports), final)

    def calm(self, rows: Array) -> Array:
        """Each row's scale without the attacks, so that they do not become their victims' past."""
        scale: Array = rows["scale"].copy()
        for incident in self._state.incidents:
            inside, vectors = incident.victim.holds(rows), vectors_of(rows, _ports(incident))
            for vector, track in incident.tracks.items():
                own = inside & (vectors == vector)
                load = Traffic(rows, scale * SECOND / PANE_MS).where(own).load
                scale[own] *= min(load_of(*track.usual) / (load or 1), 1)
        return scale

    def end_quiet(self, now_ms: int, quiet_ms: int | None = None, ending: str = "") -> None:
        """End the incidents that have had no records for long enough."""
        for incident in list(self._state.incidents):
            # An attack that has paused once is given longer.
            usual_ms = int(self._config.quiet_for)
            wait_ms = min(max(usual_ms, 2 * incident.longest_pause_ms), 4 * usual_ms)
            wait_ms = wait_ms if quiet_ms is None else quiet_ms
            if now_ms >= max(incident.last_ms + wait_ms, incident.seen_ms + PANE_MS):
                self._end(incident, ending)

    def _target(self, scene: Scene, victim: VictimPrefix, ports: Array) -> Target:
        target = Target(scene, victim, ports, self._floors, self._config.min_sources)
        for part in self._parts(victim):
            target.leave_out(part.victim, list(part.tracks))
        return target

    def _unclaimed(self, scene: Scene, victim: VictimPrefix, ports: Array) -> Target:
        """Without its share of the attack on a wider prefix. It may have an attack of its own."""
        wider = [each for each in self._state.incidents if each.victim.covers(victim)]
        ports = np.unique(np.concatenate([ports, *map(_ports, wider)]))
        target, vectors = self._target(scene, victim, ports), vectors_of(scene.live, ports)
        for incident in wider:
            inside = incident.victim.holds(scene.live)
            for vector in incident.tracks:
                whole = Traffic(scene.live, scene.per_second).where(inside & (vectors == vector))
                if whole.where(victim.holds(whole.rows)).load <= 0.8 * whole.load:
                    target.leave_out(victim, [vector])
        return target

    def _parts(self, victim: VictimPrefix) -> list[Incident]:
        return [i for i in self._state.incidents if i.victim != victim and victim.covers(i.victim)]

    def _narrowed(self, scene: Scene, victim: VictimPrefix) -> VictimPrefix:
        """A subnet, or the named network within it that has nearly all of its suspect flows."""
        if victim.bits == 128 or not self._context.networks:
            return victim
        rows = take(scene.live, victim.holds(scene.live) & (scene.live["shape"] >= shapes.SYN))
        traffic = Traffic(rows, rows["scale"])
        middle = VictimPrefix.host(rows[int(traffic.quantile(np.arange(len(rows)), 0.5))])
        name = self._context.network_of(middle.network)
        for prefix in map(VictimPrefix.of, self._context.prefixes(name) if name else ()):
            if (
                victim.covers(prefix)
                and traffic.where(prefix.holds(rows)).load > 0.9 * traffic.load
            ):
                return prefix
        return victim

    def _consider(self, target: Target, final: bool) -> None:
        floods, victim = target.floods({}), target.victim
        score = sum(flood.score for flood in floods)
        if score < 1 or score * sum(len(flood.traffic) for flood in floods) < _LEAST_ROWS:
            return
        own = {flood.vector for flood in floods}
        parts = (part for part in self._parts(victim) if own & set(part.tracks))
        if subnets := [part for part in parts if part.victim.bits < 128]:
            for part in subnets:
                self._end(part, f". The attack has spread to {victim}")
            target = self._target(target.scene, victim, target.ports)
            floods = target.floods({}) or floods
        main = max(floods, key=lambda flood: flood.score)
        since_ms, began_ms = measures.beginning(target, main)
        floor = target.floor_of(main.vector)
        direction, network = self._place(victim, main.traffic)
        incident = Incident(
            victim, since_ms, began_ms, since_ms, since_ms, direction, network, floor[:2]
        )
        self._state.incidents.append(incident)
        self._update(incident, target, floods, final)

    def _place(self, victim: VictimPrefix, traffic: Traffic) -> tuple[str, str | None]:
        """The attack's direction, and the named network that it is on or comes from."""
        context = self._context
        if (name := context.network_of(victim.network)) or not context.networks:
            return "incoming", name
        if any(
            victim.covers(VictimPrefix.of(p)) for n in context.networks for p in context.prefixes(n)
        ):
            return "incoming", None
        rows = traffic.rows[:: max(len(traffic) // 32, 1)]
        names = [context.network_of(address(row["src_high"], row["src_low"])) for row in rows]
        if len(inside := sorted(filter(None, names))) >= len(names) / 2:
            return "outgoing", max(inside, key=inside.count)
        return "transit", None

    def _follow(self, incident: Incident, scene: Scene, ports: Array, final: bool) -> None:
        target = self._target(scene, incident.victim, np.union1d(ports, _ports(incident)))
        floods = target.floods({vector: t.usual for vector, t in incident.tracks.items()})
        if sum(flood.score for flood in floods) >= _GOING_ON:
            self._update(incident, target, floods, final)
        elif scene.now_ms >= incident.now_ms:
            incident.rates = 0, 0
            for track in incident.tracks.values():
                track.shown = msgspec.structs.replace(track.shown, bps=0, pps=0)

    def _update(self, incident: Incident, target: Target, floods: list[Flood], final: bool) -> None:
        scene, tracks = target.scene, incident.tracks
        is_newest = scene.now_ms >= incident.now_ms
        before = {vector: track.fingerprint for vector, track in tracks.items()}
        shown = describe(incident, target, floods, self._context, may_learn=is_newest, final=final)
        rates = sum(v.bps for v in shown.values()), sum(v.pps for v in shown.values())
        incident.most_sources |= {vector: each.sources for vector, each in shown.items()}
        if final:
            if load_of(*rates) > load_of(*incident.peak) * 0.999:
                incident.at_peak, incident.error_at_peak = shown, measures.relative_error(floods)
            incident.peak = max(incident.peak[0], rates[0]), max(incident.peak[1], rates[1])
            first_ms = min(int(f.traffic.quantile(f.traffic["time_ms"], 0.05)) for f in floods)
            is_long = any(f.traffic["duration_ms"].max() > PANE_MS for f in floods)
            pause_ms = first_ms - incident.span[1] if incident.span and not is_long else 0
            incident.longest_pause_ms = max(incident.longest_pause_ms, pause_ms)
        self._note_time(incident, target, max(floods, key=lambda flood: flood.score), final)
        if not is_newest:
            return
        for vector, track in list(tracks.items()):
            if vector in shown:
                track.shown, track.seen_ms = shown[vector], scene.now_ms
            elif scene.now_ms - track.seen_ms > self._config.quiet_for or len(tracks) > MAX_VECTORS:
                del tracks[vector]
            else:
                track.shown = msgspec.structs.replace(track.shown, bps=0, pps=0)
        incident.rates, incident.now_ms, incident.final = rates, scene.now_ms, final
        incident.error = measures.relative_error(floods)
        is_changed = before != {vector: track.fingerprint for vector, track in tracks.items()}
        has_grown = load_of(*rates) >= 2 * incident.told_load
        if is_changed or has_grown or scene.now_ms - incident.told_ms >= _REMIND_MS:
            incident.revision += 1
            incident.told_ms = scene.now_ms
            incident.told_load = max(incident.told_load, load_of(*rates))
            self._publish(incident.alert(self._config.name))

    def _note_time(self, incident: Incident, target: Target, main: Flood, final: bool) -> None:
        traffic = main.traffic
        last_ms = int(traffic.quantile(traffic["time_ms"], 0.995 - 1.2 * main.stray))
        incident.last_ms = max(incident.last_ms, last_ms)
        if final and incident.span is None:
            incident.span = measures.beginning(target, main)[1], last_ms
        elif final and incident.span:
            incident.span = incident.span[0], max(incident.span[1], last_ms)
        until_ms = int(traffic.quantile(live_until_ms(traffic.rows), 0.5))
        incident.seen_ms = max(incident.seen_ms, until_ms)

    def _end(self, incident: Incident, ending: str) -> None:
        state = self._state
        state.incidents.remove(incident)
        incident.revision += 1
        alert = incident.alert(self._config.name, ending)
        state.ended = [*state.ended, alert][-_KEPT_ENDED:]
        self._publish(alert)


def _ports(incident: Incident) -> Array:
    """The source ports of its reflection."""
    vectors = np.array(list(incident.tracks), np.int64)
    ports: Array = vectors[vectors >> 16 == shapes.REFLECTED] & 0xFFFF
    return ports[~shapes.IS_REFLECTOR[ports]]
