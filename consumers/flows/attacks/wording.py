"""An attack in words: its alert's summary, and what the live page, `top` and `replay` show."""

from collections.abc import Sequence

from consumers.core.errors import printable
from consumers.core.messages.attacks import AttackAlert, Share, Vector
from consumers.core.messages.results import key_text
from consumers.core.screen import Figure, IncidentView, Label, VectorView
from consumers.core.units import MINUTE, SECOND, counted, epoch_ms, with_prefix
from consumers.core.wording import clock, lasting, percent

_LONGEST_FILTER = 4000
_STALE_MS = 2 * MINUTE
_HARMLESS_SHARE = 0.01
_SPELLINGS = {  # Other names are in capitals.
    **{name: name for name in ("fragment", "chargen", "portmap", "memcached")},
    **{name: name.title() for name in ("sentinel", "mitel", "steam", "plex", "jenkins")},
    **{n.lower(): n for n in ("NetBIOS", "IPsec", "mDNS", "CoAP", "DHDiscover", "BACnet")},
    "mssql": "MS SQL",
    "apple_remote_desktop": "Apple remote desktop",
    "ws_discovery": "WS-Discovery",
}


def describe(alert: AttackAlert, now_ms: int) -> IncidentView:
    """Times on another day than that of `now_ms` have their date."""
    firing, since_ms = alert.state == "firing", epoch_ms(alert.since) // SECOND * SECOND
    figures = [
        Figure("peak", _rates(alert.peak_bps, alert.peak_pps)),
        Figure("since" if firing else "began", clock(since_ms, now_ms)),
        Figure("for" if firing else "lasted", lasting(alert.duration_seconds)),
    ]
    if firing:
        # If records have stopped coming, the last rate must not pass for the present one.
        seen_ms = epoch_ms(alert.window_end) // SECOND * SECOND
        when = f"at {clock(seen_ms, now_ms)}" if now_ms - seen_ms > _STALE_MS else "now"
        rate = _rates(alert.bps, alert.pps)
        figures.insert(0, Figure(when, rate, "bad") if alert.pps else Figure(when, "paused"))
    vectors = [_vector(vector) for vector in alert.vectors]
    what = _listed(list(dict.fromkeys(vector.name for vector in vectors)))
    network = printable(alert.network or "")
    filters = [vector.filter for vector in vectors]
    return IncidentView(
        id=f"{alert.monitor}/{key_text(alert.key)}/{alert.since}",
        firing=firing,
        victim=printable(key_text(alert.key)),
        network=f"from {network}" if network and alert.direction == "outgoing" else network,
        what=what if alert.direction == "incoming" else f"{alert.direction} {what}",
        figures=figures,
        vectors=vectors,
        filter=filters[0] if len(filters) == 1 else " or ".join(f"({f})" for f in filters),
    )


def summary(alert: AttackAlert, ending: str = "") -> str:
    """`ending` is a sentence on why it ended, or on what is no longer known."""
    is_outgoing, is_over = alert.direction == "outgoing", alert.state == "resolved"
    who = key_text(alert.key) + (f" ({alert.network})" if alert.network and not is_outgoing else "")
    if alert.alert == "surge":
        what = f"{who} {'had' if is_over else 'has'} a surge of new traffic"
    else:
        names = _listed([_with_article(vector) for vector in alert.vectors])
        what = f"{who} {'was' if is_over else 'is'} under {names}"
    what += f" from {alert.network}" if is_outgoing else ""
    rates = [with_prefix(n, unit) for n, unit in ((alert.bps, "bps"), (alert.pps, "pps")) if n]
    if is_over:
        peak = f", with a peak of {_listed(rates)}" if rates else ""
        sentences = [f"{what} for {lasting(alert.duration_seconds)}{peak}"]
    else:
        most = max((vector.sources for vector in alert.vectors), default=0)
        figures = [*rates, _sources(most)] if rates and most else rates
        sentences = [f"{what}: {', '.join(figures) or 'paused'}"]
        unsafe = [_with_article(vector) for vector in alert.vectors if not vector.separable]
        if unsafe and alert.alert == "attack":
            names = _listed(unsafe) if len(alert.vectors) > 1 else "it"
            sentences.append(
                f"No filter is known to tell {names} from the victim's ordinary traffic"
            )
    if alert.rates_unsure:
        sentences.append("The rates are unsure")
    return ". ".join(filter(None, (*sentences, ending)))


def _with_article(vector: Vector) -> str:
    title = vector_title(vector.name)
    if vector.name.endswith("amplification"):
        is_unnamed = vector.name == "udp_amplification" and vector.source_port is not None
        return f"{title} from port {vector.source_port}" if is_unnamed else title
    return f"{'an' if title.startswith(('A', 'I', 'R')) else 'a'} {title}"


def _vector(vector: Vector) -> VectorView:
    return VectorView(
        name=vector_title(vector.name),
        rates=_rates(vector.bps, vector.pps) if vector.pps else "paused",
        sources=_sources(vector.sources),
        filter=printable(vector.filter, _LONGEST_FILTER),
        collateral=_collateral(vector),
        source_as=_shares(vector.source_as),
        interfaces=_shares(vector.interfaces),
    )


def vector_title(name: str) -> str:
    """Such as "NTP amplification" for ntp_amplification."""
    what, _, kind = printable(name).rpartition("_")
    return f"{_SPELLINGS.get(what, what.upper().replace('_', '-'))} {kind}".strip()


def _sources(count: int) -> str:
    return f"about {float(f'{count:.2g}'):,.0f} sources" if count > 1 else counted(count, "source")


def _collateral(vector: Vector) -> Label:
    share = percent(vector.collateral_share)
    dropped = f"about {with_prefix(vector.collateral_bps, 'bps')}"
    if not vector.separable:
        warning = "No filter tells this attack from ordinary traffic"
        return Label(f"{warning}: this one also drops {dropped} ({share})", "bad")
    if not vector.collateral_bps:
        return Label("No ordinary traffic was seen that this filter would drop", "good")
    is_harmless = vector.collateral_share <= _HARMLESS_SHARE
    return Label(
        f"Also drops {dropped} of ordinary traffic ({share})", "good" if is_harmless else "warning"
    )


def _shares(shares: Sequence[Share]) -> list[Figure]:
    return [Figure(printable(share.name, 80), percent(share.share)) for share in shares]


def _rates(bps: float, pps: float) -> str:
    return f"{with_prefix(bps, 'bps')}, {with_prefix(pps, 'pps')}"


def _listed(names: Sequence[str]) -> str:
    if len(names) < 2:
        return names[0] if names else "attack"
    return f"{', '.join(names[:-1])} and {names[-1]}"
