"""Opens, updates and ends incidents. It has no clock but that of the scenes that it is shown."""

from collections.abc import Callable

import msgspec
import numpy as np

from consumers.core.messages.attacks import AttackAlert, Vector
from consumers.core.units import MINUTE, SECOND
from consumers.events.attacks import fingerprint, measures, search, shapes
from consumers.events.attacks.config import AttacksConfig, Floors
from consumers.events.attacks.evidence import Flood, Target
from consumers.events.attacks.history import LONGEST_MS, PANE_MS, Scene, live_until_ms
from consumers.events.attacks.incident import Incident, Track
from consumers.events.attacks.rows import Prefix, address, take
from consumers.events.attacks.traffic import Traffic, load_of, vectors_of
from consumers.formats.context import Context
from sketches.extension import Array

MAX_INCIDENTS = 100
_MAX_VECTORS = 12
_KEPT_ENDED = 20
_LEAST_ROWS = 10  # Fewer sampled flows than this can be chance, whatever they stand for.
_LEAST_SHARE = 0.02  # Of an attack's bytes or packets, for a vector to be named.
_GOING_ON = 0.5  # Of the floor. An attack that hovers around the floor is one incident.
_REMIND_MS = 10 * MINUTE


class DetectorState(msgspec.Struct):
    incidents: list[Incident] = []
    ended: list[AttackAlert] = []


class Detector:
    def __init__(
        self,
        config: AttacksConfig,
        floors: Floors,
        context: Context,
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
        for incident in sorted(incidents, key=lambda each: -each.victim.bits):
            if scene.now_ms > incident.since_ms:
                self._follow(incident, scene, ports, final)
        for victim in victims:
            if len(incidents) < MAX_INCIDENTS and not any(
                i.victim.covers(victim) for i in incidents
            ):
                self._consider(self._target(scene, self._narrowed(scene, victim), ports), final)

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

    def _target(self, scene: Scene, victim: Prefix, ports: Array) -> Target:
        target = Target(scene, victim, ports, self._floors, self._config.min_sources)
        for other in self._state.incidents:
            if other.victim.bits == 128 and victim != other.victim and victim.covers(other.victim):
                target.leave_out(other.victim, list(other.tracks))
        return target

    def _narrowed(self, scene: Scene, victim: Prefix) -> Prefix:
        """A subnet, or the named network within it that has nearly all of its suspect flows."""
        if victim.bits == 128 or not self._context.networks:
            return victim
        rows = take(scene.live, victim.holds(scene.live) & (scene.live["shape"] >= shapes.SYN))
        traffic = Traffic(rows, rows["scale"])
        middle = Prefix.host(rows[int(traffic.quantile(np.arange(len(rows)), 0.5))])
        name = self._context.network_of(middle.network)
        for prefix in map(Prefix.of, self._context.prefixes(name) if name else ()):
            if (
                victim.covers(prefix)
                and traffic.where(prefix.holds(rows)).load > 0.9 * traffic.load
            ):
                return prefix
        return victim

    def _floods(self, target: Target, tracks: dict[int, Track]) -> list[Flood]:
        """The vectors that have no ordinary cause, and are not lost beside the others."""
        suspect = target.now["shape"] >= shapes.SYN
        ranked = target.now.where(suspect).shares(target.vectors[suspect])[0][: 2 * _MAX_VECTORS]
        found = (
            target.flood(vector, tracks[vector].usual if vector in tracks else None)
            for vector in ranked.tolist()
        )
        # What an incident's victim usually gets rises and falls a little, and must not prolong it.
        floods = [
            f for f in found if f and f.traffic.load > 1.5 * load_of(f.usual_bps, f.usual_pps)
        ]
        bps, pps = sum(f.bps for f in floods), sum(f.pps for f in floods)
        floods = [f for f in floods if f.bps > _LEAST_SHARE * bps or f.pps > _LEAST_SHARE * pps]
        return floods[:_MAX_VECTORS]

    def _consider(self, target: Target, final: bool) -> None:
        floods = self._floods(target, {})
        if sum(f.score for f in floods) < 1 or sum(len(f.traffic) for f in floods) < _LEAST_ROWS:
            return
        main = max(floods, key=lambda flood: flood.score)
        traffic, floor = main.traffic, target.floor_of(main.vector)
        early = 1.2 * load_of(main.usual_bps, main.usual_pps) / traffic.load + 0.005
        since_ms = int(traffic.quantile(traffic["time_ms"], early)) // SECOND * SECOND
        starts_ms = traffic["time_ms"] - traffic["duration_ms"].astype(np.int64)
        began_ms = min(int(traffic.quantile(starts_ms, early + 0.02)), since_ms)
        incident = Incident(
            target.victim,
            since_ms,
            began_ms,
            since_ms,
            since_ms,
            *self._place(target.victim, traffic),
            (floor.bps, floor.pps),
        )
        for part in list(self._state.incidents):
            if part.victim.bits < 128 and incident.victim.covers(part.victim):
                self._end(part, f". The attack has spread to {incident.victim}")
        self._state.incidents.append(incident)
        self._update(incident, target, floods, final)

    def _place(self, victim: Prefix, traffic: Traffic) -> tuple[str, str | None]:
        """The attack's direction, and the named network that it is on or comes from."""
        context = self._context
        if (name := context.network_of(victim.network)) or not context.networks:
            return "incoming", name
        if any(victim.covers(Prefix.of(p)) for n in context.networks for p in context.prefixes(n)):
            return "incoming", None
        rows = traffic.rows[:: max(len(traffic) // 32, 1)]
        names = [context.network_of(address(row["src_high"], row["src_low"])) for row in rows]
        if len(inside := sorted(filter(None, names))) >= len(names) / 2:
            return "outgoing", max(inside, key=inside.count)
        return "transit", None

    def _follow(self, incident: Incident, scene: Scene, ports: Array, final: bool) -> None:
        target = self._target(scene, incident.victim, np.union1d(ports, _ports(incident)))
        floods = self._floods(target, incident.tracks)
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
        shown = self._describe(incident, target, floods, is_newest)
        rates = sum(v.bps for v in shown.values()), sum(v.pps for v in shown.values())
        if final:
            if load_of(*rates) > load_of(*incident.peak) * 0.999:
                incident.at_peak = shown
            incident.peak = max(incident.peak[0], rates[0]), max(incident.peak[1], rates[1])
            first_ms = min(int(f.traffic.quantile(f.traffic["time_ms"], 0.05)) for f in floods)
            pause_ms = first_ms - incident.last_ms if first_ms > incident.seen_ms else 0
            incident.longest_pause_ms = max(incident.longest_pause_ms, pause_ms)
        self._note_time(incident, max(floods, key=lambda flood: flood.score))
        if not is_newest:
            return
        for vector, track in list(tracks.items()):
            if vector in shown:
                track.shown, track.seen_ms = shown[vector], scene.now_ms
            elif (
                scene.now_ms - track.seen_ms > self._config.quiet_for or len(tracks) > _MAX_VECTORS
            ):
                del tracks[vector]
            else:
                track.shown = msgspec.structs.replace(track.shown, bps=0, pps=0)
        incident.rates, incident.now_ms, incident.final = rates, scene.now_ms, final
        is_changed = before != {vector: track.fingerprint for vector, track in tracks.items()}
        has_grown = load_of(*rates) >= 2 * incident.told_load
        if is_changed or has_grown or scene.now_ms - incident.told_ms >= _REMIND_MS:
            incident.revision += 1
            incident.told_ms = scene.now_ms
            incident.told_load = max(incident.told_load, load_of(*rates))
            self._publish(incident.alert(self._config.name))

    def _note_time(self, incident: Incident, main: Flood) -> None:
        traffic = main.traffic
        late = 1 - 1.2 * load_of(main.usual_bps, main.usual_pps) / traffic.load - 0.005
        last_ms = int(traffic.quantile(traffic["time_ms"], late))
        incident.last_ms = max(incident.last_ms, last_ms)
        until_ms = int(traffic.quantile(live_until_ms(traffic.rows), 0.5))
        incident.seen_ms = max(incident.seen_ms, until_ms)

    def _describe(
        self, incident: Incident, target: Target, floods: list[Flood], may_learn: bool
    ) -> dict[int, Vector]:
        scene, context = target.scene, self._context
        longest_ms = max(f.traffic.quantile(f.traffic["duration_ms"], 0.9) for f in floods)
        from_ms = scene.now_ms - PANE_MS - int(min(longest_ms, LONGEST_MS))
        rows = scene.recent(incident.victim, from_ms)
        vectors = vectors_of(rows, target.ports)
        own = np.logical_or.reduce([target.is_part(rows, vectors, flood) for flood in floods])
        rows, vectors = take(rows, own), vectors[own]
        fastest = Traffic(rows, measures.rate_weights(rows, scene.live_times_ms))
        panes = [pane for pane in scene.panes if pane.last_ms >= max(from_ms, incident.since_ms)]
        shown = {}
        for flood in floods:
            if may_learn:
                self._learn(incident, target, flood, floods)
            if not (track := incident.tracks.get(flood.vector)):
                continue
            part = fastest.where(vectors == flood.vector)
            is_whole = flood.vector & 0xFFFF == 0 or flood.vector & 0xFFFF in shapes.REFLECTORS
            is_whole |= (
                flood.traffic.load > 0.9 * target.now.where(target.now["shape"] == shapes.UDP).load
            )
            shown[flood.vector] = msgspec.structs.replace(
                track.shown,
                bps=round(max(part.bps - flood.usual_bps, 0)),
                pps=round(max(part.pps - flood.usual_pps, 0)),
                sources=measures.count_sources(
                    part if len(part) else flood.traffic, panes or scene.panes, is_whole
                ),
                source_as=measures.source_networks(flood.traffic, context),
                interfaces=measures.interfaces(flood.traffic, context),
            )
        return shown

    def _learn(self, incident: Incident, target: Target, flood: Flood, floods: list[Flood]) -> None:
        """Give a new vector its filter. A filter changes only if it must: routers hold it."""
        traffic, track = flood.traffic, incident.tracks.get(flood.vector)
        stray = min(load_of(flood.usual_bps, flood.usual_pps) / traffic.load, 0.3)
        if track:
            misses = (1 - track.fingerprint.coverage(traffic) - 1.2 * stray) * len(traffic)
            is_rough = track.learned_from < min(40, len(traffic) / 3)
            if misses < max(0.04 * len(traffic), 4) and not is_rough:
                return
        ordinary = target.ordinary(incident.since_ms, floods)
        found = fingerprint.learn(flood.vector, traffic, ordinary, stray, target.scene.has_ports)
        bps, share = fingerprint.collateral(found, ordinary)
        is_harmful = share > fingerprint.HARMLESS_SHARE
        shown = Vector(
            name=shapes.vector_name(flood.vector),
            bps=0,
            pps=0,
            sources=0,
            filter=found.text(incident.victim),
            collateral_bps=round(bps),
            collateral_share=round(share, 4),
            separable=not (
                is_harmful or fingerprint.stops_connections(flood.vector, found, ordinary)
            ),
        )
        usual = flood.usual_bps, flood.usual_pps
        incident.tracks[flood.vector] = Track(
            usual, found, len(traffic), target.scene.now_ms, shown
        )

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
