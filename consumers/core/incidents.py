"""An attack in the words that the live page, `top` and `replay` share."""

from collections.abc import Sequence

from consumers.core.errors import printable
from consumers.core.messages.attacks import AttackAlert, Share, Vector
from consumers.core.messages.results import key_text
from consumers.core.screen import Figure, Incident, Label, VectorView
from consumers.core.units import SECOND, epoch_ms, with_prefix
from consumers.core.wording import clock, lasting, percent

_LONGEST_FILTER = 4000
_HARMLESS_SHARE = 0.01


def describe(alert: AttackAlert, today_ms: int) -> Incident:
    """Times on another day than that of `today_ms` have their date."""
    firing, since_ms = alert.state == "firing", epoch_ms(alert.since) // SECOND * SECOND
    figures = [
        Figure("peak", _rates(alert.peak_bps, alert.peak_pps)),
        Figure("since" if firing else "began", clock(since_ms, today_ms)),
        Figure("for" if firing else "lasted", lasting(alert.duration_seconds)),
    ]
    if firing:
        figures.insert(0, Figure("now", _rates(alert.bps, alert.pps), "bad"))
    vectors = [_vector(vector) for vector in alert.vectors]
    what = _listed(list(dict.fromkeys(vector.name for vector in vectors)))
    filters = [vector.filter for vector in vectors]
    return Incident(
        id=f"{alert.monitor}/{key_text(alert.key)}/{alert.since}",
        firing=firing,
        victim=printable(key_text(alert.key)),
        network=printable(alert.network or ""),
        what=what if alert.direction == "incoming" else f"{alert.direction} {what}",
        figures=figures,
        vectors=vectors,
        filter=filters[0] if len(filters) == 1 else " or ".join(f"({f})" for f in filters),
    )


def _vector(vector: Vector) -> VectorView:
    return VectorView(
        name=_title(vector.name),
        rates=_rates(vector.bps, vector.pps),
        sources=f"about {vector.sources:,} sources" if vector.sources > 1 else "1 source",
        filter=printable(vector.filter, _LONGEST_FILTER),
        collateral=_collateral(vector),
        source_as=_shares(vector.source_as),
        interfaces=_shares(vector.interfaces),
    )


def _title(name: str) -> str:
    words = printable(name).replace("syn_ack", "syn-ack").split("_")
    return " ".join(w if w in _PLAIN_WORDS else w.upper() for w in words)


_PLAIN_WORDS = {"amplification", "reflection", "flood", "fragment", "memcached", "chargen"}


def _collateral(vector: Vector) -> Label:
    share = percent(vector.collateral_share)
    dropped = f"about {with_prefix(vector.collateral_bps, 'bps')} of ordinary traffic ({share})"
    if not vector.separable:
        warning = "No filter tells this attack from ordinary traffic"
        return Label(f"{warning}: this one also drops {dropped}", "bad")
    if not vector.collateral_bps:
        return Label("No ordinary traffic was seen that this filter would drop", "good")
    is_harmless = vector.collateral_share <= _HARMLESS_SHARE
    return Label(f"Also drops {dropped}", "good" if is_harmless else "warning")


def _shares(shares: Sequence[Share]) -> list[Figure]:
    return [Figure(printable(share.name, 80), percent(share.share)) for share in shares]


def _rates(bps: float, pps: float) -> str:
    return f"{with_prefix(bps, 'bps')}, {with_prefix(pps, 'pps')}"


def _listed(names: Sequence[str]) -> str:
    if len(names) < 2:
        return names[0] if names else "attack"
    return f"{', '.join(names[:-1])} and {names[-1]}"
