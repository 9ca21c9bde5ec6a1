"""What an alert says of each vector."""

import msgspec
import numpy as np

from consumers.core.messages.attacks import Vector
from consumers.flows.attacks import fingerprint, measures
from consumers.flows.attacks.evidence import Flood, Target
from consumers.flows.attacks.history import LONGEST_MS, PANE_MS
from consumers.flows.attacks.incident import Incident, Track
from consumers.flows.attacks.rows import take
from consumers.flows.attacks.shapes import vector_name
from consumers.flows.attacks.traffic import Traffic, vectors_of
from consumers.flows.inventory.context import FlowContext

_SLIGHT = 0.04


def describe(
    incident: Incident,
    target: Target,
    floods: list[Flood],
    context: FlowContext,
    *,
    may_learn: bool,
    final: bool,
) -> dict[int, Vector]:
    """With `may_learn`, the incident also gains its new vectors and filters."""
    scene = target.scene
    longest_ms = max(flood.traffic.quantile(flood.traffic["duration_ms"], 0.9) for flood in floods)
    # Some partitions may be yet to send the newest seconds, so open panes look further back.
    back_ms = (1 if final else 2) * PANE_MS + int(min(longest_ms, LONGEST_MS))
    rows = scene.recent(incident.victim, scene.now_ms - back_ms)
    vectors = vectors_of(rows, target.ports)
    own = np.logical_or.reduce([target.is_part(rows, vectors, flood) for flood in floods])
    rows, vectors = take(rows, own), vectors[own]
    if not len(rows):  # What is left of it is a few records that are longer than most.
        rows = np.concatenate([flood.traffic.rows for flood in floods])
        vectors = vectors_of(rows, target.ports)
    fastest = Traffic(rows, measures.rate_weights(rows, scene.live_times_ms))
    panes = [pane for pane in scene.panes if pane.last_ms >= incident.since_ms]
    bps, pps = sum(flood.bps for flood in floods), sum(flood.pps for flood in floods)
    shown = {}
    for flood in floods:
        if may_learn and _needs_filter(flood, incident.tracks.get(flood.vector)):
            learned = _track(incident, target, flood, floods)
            is_slight = flood.bps < _SLIGHT * bps and flood.pps <= _SLIGHT * pps
            # A sliver of the attack is not worth the victim's ordinary traffic.
            if learned.shown.separable or not is_slight:
                incident.tracks[flood.vector] = learned
        if track := incident.tracks.get(flood.vector):
            part = fastest.where(vectors == flood.vector)
            sources = measures.count_sources(target, flood, panes)
            shown[flood.vector] = msgspec.structs.replace(
                track.shown,
                bps=round(max(part.bps - flood.usual_bps, 0)),
                pps=round(max(part.pps - flood.usual_pps, 0)),
                sources=sources.number
                if sources.is_whole
                else max(sources.number, incident.most_sources.get(flood.vector, 0)),
                source_as=measures.source_networks(flood.traffic, context),
                interfaces=measures.interfaces(flood.traffic, context),
            )
    return shown


def _needs_filter(flood: Flood, track: Track | None) -> bool:
    """A filter changes only if it must, since routers may be holding it."""
    if track is None:
        return True
    count = len(flood.traffic)
    missed = (1 - track.fingerprint.coverage(flood.traffic) - 1.2 * flood.stray) * count
    return missed >= max(0.04 * count, 4) or track.learned_from < min(40, count / 3)


def _track(incident: Incident, target: Target, flood: Flood, floods: list[Flood]) -> Track:
    ordinary = target.ordinary(incident.since_ms, floods)
    found = fingerprint.learn(
        flood.vector, flood.traffic, ordinary, min(flood.stray, 0.3), target.scene.has_ports
    )
    bps, share = fingerprint.collateral(found, ordinary)
    is_harmful = fingerprint.stops_connections(flood.vector, found, ordinary)
    shown = Vector(
        name=vector_name(flood.vector),
        bps=0,
        pps=0,
        sources=0,
        filter=found.text(incident.victim),
        collateral_bps=round(bps),
        collateral_share=round(share, 4),
        separable=share <= fingerprint.HARMLESS_SHARE and not is_harmful,
    )
    usual = flood.usual_bps, flood.usual_pps
    return Track(usual, found, len(flood.traffic), target.scene.now_ms, shown)
