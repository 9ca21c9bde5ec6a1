"""Responding: each vector's rates and filter, and whether a rule for that filter is safe."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np

from consumers.core.messages.attacks import Vector
from consumers.flows.attacks import fingerprint, measures, shapes
from consumers.flows.attacks.collateral import Collateral
from consumers.flows.attacks.groups import Target
from consumers.flows.attacks.history import LONGEST_MS, PANE_MS
from consumers.flows.attacks.incident import Incident, VectorState
from consumers.flows.attacks.rows import join
from consumers.flows.attacks.services import TO
from consumers.flows.attacks.signs import GroupVerdict
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic, load_of
from consumers.flows.inventory.context import FlowContext

_SETTLED_ROWS = 100  # A filter from fewer is learned again once there are three times as many.
_UNKNOWN = "Too little of the victim's past was seen to tell what it would drop"
_NOT_SURE = "It is too soon to be sure that this traffic is hostile"
_SURGE = "Nothing shows that this traffic is hostile"


@dataclass
class Flood:
    """The groups of one vector."""

    vector: int
    verdicts: Sequence[GroupVerdict]

    def __post_init__(self) -> None:
        self.groups = groups = [each.group for each in self.verdicts]
        self.now = _joined([group.now for group in groups])
        self.sample = Traffic.volume(self.now.rows)
        self.bps, self.pps = sum(g.bps for g in groups), sum(g.pps for g in groups)
        self.usual = sum(g.usual_bps for g in groups), sum(g.usual_pps for g in groups)

    @cached_property
    def stray(self) -> float:
        """The share of `sample` that is ordinary."""
        return min(load_of(*self.usual) * Limits.evidence_s / self.sample.load, 1)

    def narrowest(self, exported: set[str]) -> fingerprint.Fingerprint:
        """From the flows since it began, of which fewer are ordinary than of the whole minute's."""
        began_ms = measures.span(self.sample, self.stray)[0]
        since = self.sample.where(self.sample["time_ms"] - self.sample["idle_ms"] >= began_ms)
        stray = min(self.stray, load_of(*self.usual) / self.now.load)
        return fingerprint.narrowest(since, self.groups[0].kind, stray, exported)

    @property
    def is_sure(self) -> bool:
        return all(each.is_sure for each in self.verdicts)


def floods_of(verdicts: Sequence[GroupVerdict]) -> list[Flood]:
    """Largest first, and without those that are lost beside the others."""
    vectors = dict.fromkeys(each.group.vector for each in verdicts)
    floods = [Flood(v, [each for each in verdicts if each.group.vector == v]) for v in vectors]
    bps, pps = (
        Limits.least_share * sum(rates)
        for rates in ([f.bps for f in floods], [f.pps for f in floods])
    )
    floods = [flood for flood in floods if flood.bps > bps or flood.pps > pps]
    return sorted(floods, key=lambda flood: -load_of(flood.bps, flood.pps))


def measure(
    target: Target, floods: list[Flood], context: FlowContext, *, final: bool
) -> tuple[dict[int, Vector], bool]:
    """Each vector in the incident's fastest 10 seconds, and whether durations were guessed."""
    recent = target.recent
    rows = join([flood.now.rows for flood in floods])
    which = np.repeat([flood.vector for flood in floods], [len(flood.now) for flood in floods])
    rows, is_guessed = measures.dated(rows, lambda: recent.to(target.victim))
    longest_ms = Traffic.volume(rows).quantile(rows["duration_ms"], 0.9)
    # Some partitions may be yet to send the newest seconds, so open panes look further back.
    back_ms = (1 if final else 2) * PANE_MS + int(min(longest_ms, LONGEST_MS))
    is_recent = rows["time_ms"] >= min(recent.now_ms - back_ms, rows["time_ms"].max())
    last = Traffic.volume(rows).where(is_recent).rows
    times_ms = np.concatenate([pane.rows["time_ms"] for pane in recent.panes[-2:]])
    fastest, shown = Traffic(last, measures.rate_weights(last, times_ms)), {}
    for flood in floods:
        part, (shape, port) = (
            fastest.where(which[is_recent] == flood.vector),
            divmod(flood.vector, 1 << 16),
        )
        since_ms = flood.sample["time_ms"].min()
        shown[flood.vector] = Vector(
            name=shapes.vector_name(flood.vector),
            bps=round(max(part.bps - flood.usual[0], 0)),
            pps=round(max(part.pps - flood.usual[1], 0)),
            sources=measures.count_sources(
                flood.sample, [p for p in recent.panes if p.last_ms >= since_ms]
            ),
            filter="",
            source_as=measures.source_networks(flood.sample, context),
            interfaces=measures.interfaces(flood.sample, context),
            source_port=port if shape == shapes.REFLECTED else None,
        )
    return shown, is_guessed


def respond(
    incident: Incident, target: Target, floods: list[Flood], others: Sequence[GroupVerdict]
) -> None:
    """Give each flood a filter, and try it together with those that are safe so far.

    `others` are the victim's groups that are no part of the incident.
    """
    exported = set(filter(target.recent.exports, ("proto", "dst_port", "flags")))
    beside = _joined([each.group.now for each in others if each.ordinary])
    ports = [g.port for flood in floods for g in flood.groups if g.service & TO]
    collateral = Collateral(
        target.past.before(incident.since_ms), beside, ports, target.victim.is_ipv4
    )
    active = {flood.vector for flood in floods}
    safe = [
        s.fingerprint for v, s in incident.tracks.items() if v not in active and s.shown.separable
    ]
    for flood in floods:
        state = incident.tracks.get(flood.vector)
        if state and not _needs_filter(flood, state):
            found, learned_from = state.fingerprint, state.learned_from
            if state.shown.collateral_known and not collateral.is_known:  # It has since expired.
                safe += [found] * state.shown.separable
                continue
        else:
            found, learned_from = flood.narrowest(exported), len(flood.sample)
        collateral.excuse(found, all(each.is_unmistakable for each in flood.verdicts))
        found = collateral.narrowed(found, flood.sample)
        harms = collateral.harms([*safe, found]) if not incident.is_surge else [_SURGE]
        if not (harms or flood.is_sure):
            harms = [_NOT_SURE if collateral.is_known else _UNKNOWN]
        elif not (harms or collateral.is_known or all(each.is_plain for each in flood.verdicts)):
            harms = [_UNKNOWN]
        bps, share = collateral.dropped([found])
        shown = msgspec.structs.replace(
            state.shown if state else Vector(name="", bps=0, pps=0, sources=0, filter=""),
            filter=found.text(target.victim),
            collateral_bps=round(bps),
            collateral_share=round(share, 4),
            collateral_known=collateral.is_known,
            separable=not harms,
            harms=tuple(harms[:3]),
        )
        safe += [found] * shown.separable
        state = state or VectorState(flood.usual, found, learned_from, 0, shown)
        incident.tracks[flood.vector] = msgspec.structs.replace(
            state, fingerprint=found, learned_from=learned_from, shown=shown
        )


def _needs_filter(flood: Flood, state: VectorState) -> bool:
    """A filter changes only if it must, since routers may be holding it."""
    if not state.reasons:  # An earlier release made it, by frame sizes and with no test of harm.
        return True
    live = flood.now.where(flood.now.per_second > 0)
    missed = 1 - state.fingerprint.coverage(live) - load_of(*flood.usual) / live.load
    is_outgrown = missed >= max(2 * Limits.term_cost, Limits.unseen_repeats / len(live))
    return is_outgrown or state.learned_from < min(_SETTLED_ROWS, len(flood.sample) / 3)


def _joined(parts: Sequence[Traffic]) -> Traffic:
    rates = np.concatenate([np.empty(0), *(part.per_second for part in parts)])
    return Traffic(join([part.rows for part in parts]), rates)
