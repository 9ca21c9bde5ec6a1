"""Brings an incident up to date with what its victim's traffic shows now."""

from collections.abc import Sequence

import msgspec

from consumers.core.messages.attacks import Vector
from consumers.core.units import SECOND
from consumers.flows.attacks import measures, response, shapes
from consumers.flows.attacks.groups import Target, TrafficGroup
from consumers.flows.attacks.history import PANE_MS, live_until_ms
from consumers.flows.attacks.incident import Incident, VectorState
from consumers.flows.attacks.response import Flood
from consumers.flows.attacks.rows import join
from consumers.flows.attacks.sample import router_keys
from consumers.flows.attacks.signs import GroupVerdict
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import load_of
from consumers.flows.inventory.context import FlowContext
from consumers.formats.protocols import NAMES

_MOST_VECTORS, _MOST_ENDED_VECTORS, _MOST_ROUTERS = 12, 24, 16
_MOST_SIGNS = 2  # Of each group. The strongest come first.
_NO_DURATIONS = "Its flows have no durations, so the time that each one covers is a guess"
_TWO_ROUTERS = (
    "Several routers export it. If they are on one path, its rates count it more than once"
)


def update(
    incident: Incident,
    target: Target,
    floods: list[Flood],
    verdicts: Sequence[GroupVerdict],
    context: FlowContext,
    *,
    quiet_ms: int,
    final: bool,
) -> None:
    """A pane that closes after newer ones were seen adds only to the peaks and the times."""
    now_ms, floods = target.recent.now_ms, floods[:_MOST_VECTORS]
    is_newest = now_ms >= incident.now_ms
    if is_newest:
        own = {id(each.group) for flood in floods for each in flood.verdicts}
        response.respond(incident, target, floods, [v for v in verdicts if id(v.group) not in own])
    if not (floods := [flood for flood in floods if flood.vector in incident.tracks]):
        return
    measured, is_guessed = response.measure(target, floods, context, final=final)
    rates = sum(v.bps for v in measured.values()), sum(v.pps for v in measured.values())
    whole = target.at_present(join([flood.now.rows for flood in floods]))
    error, last_ms = measures.relative_error(whole), incident.last_ms
    for flood in floods:
        state, now = incident.tracks[flood.vector], measured[flood.vector]
        kept = (
            "filter",
            "collateral_bps",
            "collateral_share",
            "collateral_known",
            "separable",
            "harms",
        )
        now = msgspec.structs.replace(now, **{name: getattr(state.shown, name) for name in kept})
        began_ms, ended_ms, exported_ms = measures.span(flood.sample, flood.stray)
        incident.last_ms = max(incident.last_ms, exported_ms)
        if final or not state.peak:
            span = state.span if state.peak and state.span else (began_ms, ended_ms)
            state.span = max(span[0], incident.since_ms), max(span[1], ended_ms)
        if final:
            state.peak = _peak(state, now)
            span = incident.span or (incident.began_ms, ended_ms)
            incident.span = span[0], max(span[1], ended_ms)
        if is_newest:
            state.shown, state.seen_ms, state.is_sure = now, now_ms, flood.is_sure
            state.reasons = [said for each in flood.verdicts[:2] for said in reasons(each)]
    live = whole.where(whole.per_second > 0)
    incident.seen_ms = max(incident.seen_ms, int(live.quantile(live_until_ms(live.rows), 0.5)))
    if final:
        if load_of(*rates) >= load_of(*incident.peak):
            incident.error_at_peak = error
        incident.peak = max(incident.peak[0], rates[0]), max(incident.peak[1], rates[1])
    if live["duration_ms"].max() <= PANE_MS:
        pause_ms = int(live.quantile(live["time_ms"], 0.05)) - last_ms
        incident.longest_pause_ms = max(
            incident.longest_pause_ms, pause_ms * (incident.revision >= 0)
        )
    if not is_newest:
        return
    for vector in [vector for vector in incident.tracks if vector not in measured]:
        pause(incident.tracks[vector])
        is_crowded = len(incident.tracks) > _MOST_VECTORS
        if is_crowded or now_ms - incident.tracks[vector].seen_ms > quiet_ms:
            incident.retire(vector)
    for vector in sorted(incident.at_peak, key=lambda v: -incident.at_peak[v].bps)[
        _MOST_ENDED_VECTORS:
    ]:
        del incident.at_peak[vector]
    incident.rates, incident.now_ms, incident.final, incident.error = rates, now_ms, final, error
    incident.counted_once = measures.counted_once(floods[0].sample)
    incident.doubts = [_NO_DURATIONS] * is_guessed + [_TWO_ROUTERS] * (incident.counted_once < 1)
    incident.routers = live.shares(router_keys(live.rows))[0][:_MOST_ROUTERS].tolist()
    incident.end_unknown = False


def pause(state: VectorState) -> None:
    state.shown = msgspec.structs.replace(state.shown, bps=0, pps=0)


def began_ms(floods: Sequence[Flood], after_ms: int) -> int:
    """Going by the records after a time, since those before it belong to an ended incident."""
    starts_ms = []
    for flood in floods:
        own = flood.sample.where(flood.sample["time_ms"] > after_ms)
        starts_ms.append(measures.span(own if len(own) else flood.sample, flood.stray)[0])
    return min(starts_ms) // SECOND * SECOND


def reasons(verdict: GroupVerdict) -> list[str]:
    """Each sign, after the name of the traffic that it speaks of."""
    said = (verdict.hostile or verdict.ordinary)[:_MOST_SIGNS]
    if not said and verdict.samples < Limits.least_samples:
        said = [f"{verdict.samples} sampled packets are too few to tell what it is"]
    said = said or [f"{verdict.samples:,} sampled packets show no sign of hostility"]
    return [f"{_name(verdict.group)}: {each[0].lower()}{each[1:]}" for each in said]


def _name(group: TrafficGroup) -> str:
    kinds = {
        shapes.SYN: "SYN",
        shapes.SYN_ACK: "SYN-ACK",
        shapes.RST: "RST",
        shapes.FRAGMENT: "Fragments",
    }
    name = kinds.get(group.kind) or (NAMES.get(group.proto, "IP") if group.proto else "IP")
    return (
        f"{name} {'from' if group.is_answers else 'to'} port {group.port}"
        if group.service
        else name
    )


def _peak(state: VectorState, now: Vector) -> Vector:
    """Its highest rates and most sources, with its latest filter."""
    if not state.peak:
        return now
    highest = max(state.peak, now, key=lambda each: load_of(each.bps, each.pps))
    return msgspec.structs.replace(
        now, bps=highest.bps, pps=highest.pps, sources=max(state.peak.sources, now.sources)
    )
