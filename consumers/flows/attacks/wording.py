"""An attack or a surge in words: its summary, and what the pages, `top` and `replay` show."""

from collections.abc import Sequence

from consumers.core.errors import printable
from consumers.core.messages.attacks import AttackAlert, Share, Vector
from consumers.core.messages.results import key_text
from consumers.core.screen import Figure, IncidentView, Label, Tone, VectorView
from consumers.core.units import MINUTE, SECOND, counted, epoch_ms, iso_time, with_prefix
from consumers.core.wording import clock, lasting, percent

_LONGEST_FILTER, _LONGEST_SENTENCE = 4000, 1000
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
_NEUTRAL_NAMES = {
    "ack": "TCP",
    "syn": "TCP SYN",
    "syn_ack": "TCP SYN-ACK",
    "rst": "TCP RST",
    "fragment": "IP fragments",
    "ip": "other IP protocols",
}
_SURGE = "This traffic is large and new, but is not known to be hostile. No filter is offered"
_NOT_SURE = "Ordinary use could look the same"
_END_UNKNOWN = "Its routers stopped sending flows, so it may have gone on"
_RATES_UNSURE = "The rates are unsure, and may be far off"
_UNSAFE = "This filter is not known to be safe"


def is_surge(alert: AttackAlert) -> bool:
    return alert.alert == "surge"


def is_paused(alert: AttackAlert) -> bool:
    return not (alert.bps or alert.pps)


def began_ms(alert: AttackAlert) -> int:
    """When its first flows began, which can be before any of them was exported."""
    return min(epoch_ms(time) for time in (alert.since, *(v.since for v in alert.vectors)) if time)


def ended_ms(alert: AttackAlert) -> int:
    return max(epoch_ms(alert.window_end), epoch_ms(alert.since))


def describe(alert: AttackAlert, now_ms: int) -> IncidentView:
    """Times on another day than that of `now_ms` have their date."""
    vectors = [_vector(alert, vector, now_ms) for vector in alert.vectors]
    names = list(dict.fromkeys(vector.name for vector in vectors))
    what = _listed(names) if names else alert.alert
    network, safe = printable(alert.network or ""), safe_filters(alert)
    which = "All vectors" if len(safe) == len(vectors) else "All safe filters"
    return IncidentView(
        id=f"{alert.monitor}/{key_text(alert.key)}/{alert.since}",
        firing=alert.state == "firing",
        victim=printable(key_text(alert.key)),
        network=f"from {network}" if network and alert.direction == "outgoing" else network,
        what=what if alert.direction == "incoming" else f"{alert.direction} {what}",
        figures=_figures(alert, now_ms),
        vectors=vectors,
        filter=any_of([printable(text, _LONGEST_FILTER) for text in safe]),
        filter_name=which if len(safe) > 1 else "",
        is_surge=is_surge(alert),
        reasons=_sentences(alert.reasons),
        caveats=_caveats(alert),
    )


def safe_filters(alert: AttackAlert) -> list[str]:
    return [vector.filter for vector in alert.vectors if vector.separable and not is_surge(alert)]


def any_of(filters: Sequence[str]) -> str:
    return filters[0] if len(filters) == 1 else " or ".join(f"({text})" for text in filters)


def summary(alert: AttackAlert, ending: str = "") -> str:
    """`ending` is a sentence on why it ended, or on what is no longer known."""
    is_outgoing, is_over = alert.direction == "outgoing", alert.state == "resolved"
    who = key_text(alert.key) + (f" ({alert.network})" if alert.network and not is_outgoing else "")
    if is_surge(alert):
        kinds = ", ".join(dict.fromkeys(name_of(alert, vector) for vector in alert.vectors))
        what = f"{who} {'had' if is_over else 'has'} a surge of new traffic"
        what += f" ({kinds})" if kinds else ""
    else:
        names = _listed([_with_article(vector) for vector in alert.vectors])
        what = f"{who} {'was' if is_over else 'is'} under {names}"
    what += f" from {alert.network}" if is_outgoing else ""
    rates = [with_prefix(n, unit) for n, unit in ((alert.bps, "bps"), (alert.pps, "pps")) if n]
    if is_over:
        peak = f", with a peak of {_listed(rates)}" if rates else ""
        at_least = "at least " if alert.end_unknown else ""
        sentences = [f"{what} for {at_least}{lasting(alert.duration_seconds)}{peak}"]
    else:
        most = max((vector.sources for vector in alert.vectors), default=0)
        figures = [*rates, _sources(most)] if rates and most else rates
        sentences = [f"{what}: {', '.join(figures) or 'paused'}"]
        unsafe = [_with_article(vector) for vector in alert.vectors if not vector.separable]
        if unsafe and not is_surge(alert):
            names = _listed(unsafe) if len(alert.vectors) > 1 else "it"
            sentences.append(
                f"No filter is known to tell {names} from the victim's ordinary traffic"
            )
    if alert.rates_unsure:
        sentences.append("The rates are unsure")
    ending = ending or (_END_UNKNOWN if alert.end_unknown else "")
    return ". ".join(filter(None, (*sentences, ending)))


def _with_article(vector: Vector) -> str:
    title = vector_title(vector.name)
    if vector.name.endswith("amplification"):
        is_unnamed = vector.name == "udp_amplification" and vector.source_port is not None
        return f"{title} from port {vector.source_port}" if is_unnamed else title
    return f"{'an' if title.startswith(('A', 'I', 'R')) else 'a'} {title}"


def _figures(alert: AttackAlert, now_ms: int) -> list[Figure]:
    firing, length = alert.state == "firing", lasting(alert.duration_seconds)
    figures = [
        Figure("peak", rates_text(alert.peak_bps, alert.peak_pps)),
        Figure("since" if firing else "began", _time(iso_time(began_ms(alert)), now_ms)),
        Figure(
            "for" if firing else "lasted", f"at least {length}" if alert.end_unknown else length
        ),
    ]
    if not firing:
        return figures
    # If records have stopped coming, the last rate must not pass for the present one.
    is_stale = now_ms - epoch_ms(alert.window_end) > _STALE_MS
    when = f"at {_time(alert.window_end, now_ms)}" if is_stale else "now"
    if is_paused(alert):
        return [Figure(when, "paused"), *figures]
    tone: Tone = "warning" if is_surge(alert) else "bad"
    return [Figure(when, rates_text(alert.bps, alert.pps), tone), *figures]


def _caveats(alert: AttackAlert) -> list[str]:
    applies = {
        _SURGE: is_surge(alert),
        _NOT_SURE: not alert.sure and not is_surge(alert),
        _END_UNKNOWN: alert.end_unknown,
        _RATES_UNSURE: alert.rates_unsure,
    }
    return _sentences([text for text, does in applies.items() if does])


def _vector(alert: AttackAlert, vector: Vector, now_ms: int) -> VectorView:
    is_quiet = not (vector.bps or vector.pps)
    shown = VectorView(
        name=name_of(alert, vector),
        rates="paused" if is_quiet else rates_text(vector.bps, vector.pps),
        sources=_sources(vector.sources),
        filter="",
        collateral=Label(""),
        source_as=_shares(vector.source_as),
        interfaces=_shares(vector.interfaces),
    )
    if vector.since:
        shown.times = f"since {_time(vector.since, now_ms)}"
        if vector.until and (is_quiet or alert.state == "resolved"):
            until = _time(vector.until, epoch_ms(vector.since))
            shown.times = f"{_time(vector.since, now_ms)} to {until}"
    if not is_surge(alert):
        shown.filter = printable(vector.filter, _LONGEST_FILTER)
        shown.collateral, shown.harms = collateral(vector), _sentences(vector.harms)
    return shown


def name_of(alert: AttackAlert, vector: Vector) -> str:
    """A surge's vectors are not called floods, since nothing says that they are hostile."""
    what, _, kind = vector.name.rpartition("_")
    port = "" if vector.source_port is None else f" from port {vector.source_port}"
    if not is_surge(alert):
        return vector_title(vector.name) + (port if vector.name == "udp_amplification" else "")
    if kind == "amplification":
        return f"UDP{port}" if port or what == "udp" else f"{_spelled(what)} answers"
    return _NEUTRAL_NAMES.get(what) or _spelled(what or kind)


def vector_title(name: str) -> str:
    """Such as "NTP amplification" for ntp_amplification."""
    what, _, kind = printable(name).rpartition("_")
    return f"{_spelled(what)} {kind}".strip()


def _spelled(what: str) -> str:
    return _SPELLINGS.get(what, printable(what).upper().replace("_", "-"))


def _sources(count: int) -> str:
    return f"about {float(f'{count:.2g}'):,.0f} sources" if count > 1 else counted(count, "source")


def collateral(vector: Vector) -> Label:
    """What else its filter would drop. A rate of 0 is never given as the measure of a harm."""
    share = percent(vector.collateral_share)
    dropped = f"about {with_prefix(vector.collateral_bps, 'bps')}"
    if not vector.collateral_known:
        unknown = "is unknown: too little of the victim's ordinary traffic has been seen"
        if vector.separable:
            return Label(f"What else this filter would drop {unknown}", "warning")
        return Label(f"{_UNSAFE}. What else it would drop {unknown}", "bad")
    if not vector.separable:
        if not vector.collateral_bps:
            return Label(_UNSAFE, "bad")
        warning = "No filter tells this attack from ordinary traffic"
        return Label(f"{warning}: this one also drops {dropped} ({share})", "bad")
    is_harmless = vector.collateral_share <= _HARMLESS_SHARE and not vector.harms
    tone: Tone = "good" if is_harmless else "warning"
    if not vector.collateral_bps:
        return Label("No ordinary traffic was seen that this filter would drop", tone)
    return Label(f"Also drops {dropped} of ordinary traffic ({share})", tone)


def _sentences(texts: Sequence[str]) -> list[str]:
    return [printable(text.removesuffix("."), _LONGEST_SENTENCE) + "." for text in texts]


def _time(time: str, now_ms: int) -> str:
    return clock(epoch_ms(time) // SECOND * SECOND, now_ms)


def _shares(shares: Sequence[Share]) -> list[Figure]:
    return [Figure(printable(share.name, 80), percent(share.share)) for share in shares]


def rates_text(bps: float, pps: float) -> str:
    """Some collectors count no packets, or no bytes."""
    rates = [with_prefix(n, unit) for n, unit in ((bps, "bps"), (pps, "pps")) if n]
    return ", ".join(rates) or "0 bps"


def _listed(names: Sequence[str]) -> str:
    if len(names) < 2:
        return names[0] if names else "attack"
    return f"{', '.join(names[:-1])} and {names[-1]}"
