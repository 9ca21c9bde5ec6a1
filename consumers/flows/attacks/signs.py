"""Judging: the signs of hostility, and the signs of ordinary use that can explain each.

A group is hostile if one sign of hostility is left that nothing explains. A sign gives a sentence
with its figures if it holds, and None if it does not.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from consumers.core.units import with_prefix
from consumers.flows.attacks import services as facts
from consumers.flows.attacks.features import Features
from consumers.flows.attacks.groups import Target, TrafficGroup
from consumers.flows.attacks.rows import among
from consumers.flows.attacks.shapes import (
    ACK,
    FRAGMENT,
    GRE,
    ICMP,
    OTHER,
    REFLECTORS,
    RST,
    SYN,
    SYN_ACK,
    UDP,
    UDP_PROTO,
)
from consumers.flows.attacks.thresholds import Limits

Sign = Callable[[Features], str | None]


# Signs of ordinary use.
def answered(f: Features) -> str | None:
    # A host that is flooded with pings answers them too.
    if f.kind == ICMP or f.reply_pps < Limits.answer_share * f.rate:
        return None
    return f"The victim asks for it or answers it, with {with_prefix(f.reply_pps, 'pps')}"


def like_its_past(f: Features) -> str | None:
    is_lopsided = f.kind in (SYN, SYN_ACK, RST) and f.is_still_serving
    if f.growth > Limits.most_growth or is_lopsided or f.is_unlike_past or not f.had_its_size:
        return None
    return (
        f"It has the ports and sizes that the victim usually gets, at {f.growth:.0f} times the rate"
    )


def real_tcp(f: Features) -> str | None:
    if f.kind == ACK:
        bare = f.sample.share(f.sizes <= facts.BARE_TCP)
        is_mixed = Limits.answer_share / 2 <= bare <= 1 - Limits.request_share
        if f.is_whole_connections or (is_mixed and f.data_pps):
            return "Its connections carry both data and acknowledgements"
    elif f.kind in (SYN, SYN_ACK, RST) and f.data_pps >= Limits.answer_share * f.rate:
        return f"Its handshakes complete, and bring {with_prefix(f.data_pps, 'pps')} of data"
    elif f.kind == SYN and _has_stack_sizes(f) and not f.is_still_serving:
        return (
            "Its SYNs have the sizes of real stacks, as when clients retry a service that is down"
        )
    return None


def fits_its_service(f: Features) -> str | None:
    is_download = f.is_answers and f.mostly(f.sample["dst_port"] >= facts.FIRST_CLIENT_PORT)
    is_download &= f.size >= facts.FULL and f.port not in REFLECTORS
    fits = False
    if f.kind == ICMP:
        fits = f.mostly(among(f.sizes, facts.PINGS))
    elif f.kind == SYN_ACK:
        fits = _has_stack_sizes(f)
    elif f.kind == ACK:
        is_usual = f.size >= facts.FULL or f.size == facts.TIMESTAMPED_ACK
        fits = is_download or (is_usual and not one_shot(f))
    elif f.kind == UDP and f.is_answers and f.port == facts.DNS:
        fits = f.sample.share(f.sizes < facts.SHORT) >= Limits.answer_share and f.has_mixed_sizes
    elif f.kind == UDP and f.port == facts.NTP:
        fits = facts.NTP_PACKET <= f.size <= facts.LONGEST_NTP
    elif f.kind == UDP and not (f.is_answers and f.port in REFLECTORS):
        is_request = not f.is_answers and f.size < facts.REQUEST_SIZES.get(f.port, -math.inf)
        is_stream = is_download or f.mostly(among(f.sizes, facts.MEDIA))
        is_download &= f.port in facts.DOWNLOAD_PORTS
        fits = is_request or is_download or (is_stream and not one_shot(f))
    return f"Its packets, of about {f.size} bytes, fit that service" if fits else None


def lasting(f: Features) -> str | None:
    if f.conversation_pps.least < Limits.slow_pps or not f.has_mixed_sizes or f.has_one_size:
        return None
    return "Its conversations last, and nothing shows that its packets are all alike"


def scan(f: Features) -> str | None:
    if f.target.victim.is_host or f.kind not in (SYN, ICMP) or f.sources > Limits.scanners:
        return None
    return (
        "A few sources that probe a whole prefix are scanning it" if f.size < facts.SHORT else None
    )


def _has_stack_sizes(f: Features) -> bool:
    _, shares = f.sample.shares(f.sizes)
    return f.mostly(among(f.sizes, facts.STACK_SYNS)) and shares[0] < Limits.one_size_share


# Signs of hostility.
def impossible(f: Features) -> str | None:
    if f.bogon_share >= Limits.bogon_share:
        return f"{f.bogon_share:.0%} of its packets come from addresses that cannot send any"
    if f.impossible_share <= 0.5:
        return None
    what = "a protocol" if f.kind == OTHER else "flags and a size"
    return f"{f.impossible_share:.0%} of its packets have {what} that no real stack sends"


def amplified(f: Features) -> str | None:
    is_used = f.port in facts.TUNNEL_PORTS or f.port in facts.POLLED_PORTS
    is_used &= f.port != facts.NTP or f.size <= facts.LONGEST_NTP
    if f.kind != UDP or not f.is_answers or f.port not in REFLECTORS or is_used:
        return None
    return f"These are answers{_of_size(f)}, which no real use brings in bulk"


def no_bulk(f: Features) -> str | None:
    if f.kind in (SYN, SYN_ACK, RST):
        return "It opens or resets connections that carry no data"
    if f.kind == ICMP:
        return f"It is ICMP{_of_size(f)}, which carries no bulk traffic"
    if f.kind != UDP or not f.is_answers or f.port not in facts.POLLED_PORTS or amplified(f):
        return None
    return f"These are answers{_of_size(f)}, which the victim was not seen to ask for"


def wrong_port(f: Features) -> str | None:
    if f.kind != UDP or not f.mostly(among(f.sample["dst_port"], facts.TCP_ONLY_PORTS)):
        return None
    if misaddressed(f):
        return None
    return f"It is UDP to port {f.sample.shares(f.sample['dst_port'])[0][0]}, which is for TCP"


def misaddressed(f: Features) -> str | None:
    ports = f.sample["dst_port"]
    if not f.is_answers or not f.mostly(among(ports, facts.SERVER_PORTS) & (ports != f.port)):
        return None
    said = f"These are answers to port {f.sample.shares(ports)[0][0]}, from which no client asks"
    return said if f.sources >= f.min_sources else None


def one_shot(f: Features, *, strictly: bool = False) -> str | None:
    is_bulky = not f.group.service or f.size >= facts.BULKY
    grounds = is_bulky or f.is_foreign if strictly else is_bulky + f.is_foreign
    if f.kind == ACK and f.mostly(
        (f.sample["seen"] >= Limits.least_samples) & (f.sizes > facts.SHORT)
    ):
        return None  # Short transfers, each of many packets with data.
    if f.conversations_per_source >= Limits.most_ports:
        return f"Its sources keep changing ports, over {f.conversations_per_source:,.0f} times each"
    is_slow = f.conversation_pps.most < Limits.slow_pps * Limits.suspect_times**grounds
    if not is_slow and f.conversations < Limits.most_conversations:
        return None
    return f"No conversation lasts: {f.samples:,} samples show {f.conversations:,.0f} or more"


def one_size(f: Features) -> str | None:
    if not f.has_one_size or f.sources < (f.min_sources if f.is_foreign else Limits.crowd):
        return None
    return (
        f"{f.one_size_share:.0%} of its packets have one size, from {f.sources:,} or more sources"
    )


def unmixed(f: Features) -> str | None:
    """Real servers and tunnels carry a mix of sizes, and a site has few of them."""
    is_tunnel = f.kind in (GRE, OTHER) or (f.kind == UDP and f.port in facts.TUNNEL_PORTS)
    if not (f.is_answers and f.kind == UDP) and f.kind not in (GRE, OTHER):
        return None
    if is_tunnel and f.group.proto != facts.ESP and f.sources >= Limits.vast_crowd:
        return f"It comes from {f.sources:,} or more sources, too many for tunnels"
    least = Limits.crowd if f.group.proto == facts.ESP else f.min_sources
    if (f.has_mixed_sizes and not (f.kind == GRE and f.has_one_mean)) or f.sources < least:
        return None
    return f"{f.sources:,} or more sources all send packets of about {f.size} bytes"


def foreign(f: Features) -> str | None:
    if not f.is_foreign or not (no_bulk(f) or one_shot(f)):
        return None
    if f.was_served:
        return "Its sizes or its sources are unlike those of that service's past"
    return "The victim has had next to no such traffic in the last hour"


def _of_size(f: Features) -> str:
    return f" of about {f.size} bytes" if f.size > 0 else ""


class Hostility(NamedTuple):
    sign: Sign
    explained_by: tuple[Sign, ...]
    # Whether it leaves no doubt even where nothing is known of the victim's past.
    is_plain: Callable[[Features], bool] = lambda _: True


_USUAL = (answered, like_its_past, real_tcp, fits_its_service, scan)
HOSTILITIES = (
    Hostility(impossible, (scan,)),
    Hostility(amplified, (answered,)),
    # A poller that was running before the monitor started gets answers of many sizes.
    Hostility(
        no_bulk,
        _USUAL,
        lambda f: (
            f.kind != UDP
            or f.was_watched
            or f.size >= facts.BULKY
            or not f.has_mixed_sizes
            or f.sources >= Limits.vast_crowd
        ),
    ),
    Hostility(misaddressed, (answered, like_its_past)),
    Hostility(wrong_port, (answered, like_its_past, lasting)),
    Hostility(one_shot, _USUAL, lambda f: f.is_answers or not f.group.service),
    Hostility(one_size, _USUAL, lambda f: f.is_answers),
    Hostility(
        unmixed,
        _USUAL,
        lambda f: f.is_answers or (f.has_one_size and f.sources >= Limits.vast_crowd),
    ),
    Hostility(foreign, (answered, real_tcp, scan), lambda _: False),
)


class GroupVerdict(NamedTuple):
    group: TrafficGroup
    samples: int
    hostile: Sequence[str] = ()  # The signs that nothing explains.
    ordinary: Sequence[str] = ()  # The signs of ordinary use, if no hostile one is left.
    is_sure: bool = False
    is_plain: bool = False
    is_unmistakable: bool = False  # No real traffic has its fingerprint, whatever the past holds.


def judge(target: Target, min_sources: int) -> list[GroupVerdict]:
    """Of each group that is far above its past."""
    features = [Features(target, group, min_sources) for group in target.groups]
    whole = [_judge(f) for f in features if f.kind != FRAGMENT]
    return whole + [_judge_fragments(f, whole) for f in features if f.kind == FRAGMENT]


def _judge(f: Features) -> GroupVerdict:
    if f.samples < Limits.least_samples:
        return GroupVerdict(f.group, f.samples)
    found = [(each, said) for each in HOSTILITIES if (said := each.sign(f))]
    ordinary = {
        sign: said
        for sign in (lasting, *_USUAL)
        if (found or sign is lasting) and (said := sign(f))
    }
    left = {each: said for each, said in found if ordinary.keys().isdisjoint(each.explained_by)}
    if not left:
        return GroupVerdict(f.group, f.samples, ordinary=list(ordinary.values()))
    # The quickest test of conversations is good enough for an alert, but not for a rule.
    is_hasty = not no_bulk(f) and not one_shot(f, strictly=True)
    firm = [each for each in left if not (is_hasty and each.sign in (one_shot, foreign))]
    is_plain = any(each.is_plain(f) for each in firm)
    is_sure = is_plain or (bool(firm) and f.has_past)
    is_unmistakable = any(each.sign is amplified for each in left) or f.impossible_share > 0.5
    return GroupVerdict(
        f.group, f.samples, list(left.values()), (), is_sure, is_plain, is_unmistakable
    )


def _judge_fragments(f: Features, others: list[GroupVerdict]) -> GroupVerdict:
    """Later fragments are what their first fragments are."""
    if f.samples < Limits.least_samples:
        return GroupVerdict(f.group, f.samples)
    now = f.target.now
    firsts = [
        each
        for each in others
        if each.group.proto in (f.group.proto, UDP_PROTO * (f.group.proto == facts.IPV6_FRAGMENT))
        and each.group.bps >= 8 * facts.BULKY * Limits.request_share * f.rate
        and each.group.bps >= 8 * facts.BULKY * each.group.pps
    ]
    if firsts and firsts[0].hostile:
        return firsts[0]._replace(
            group=f.group, samples=f.samples, hostile=["It is the rest of the flood's datagrams"]
        )
    senders = now.sources[(now["shape"] != FRAGMENT) & (now["size"] >= facts.BULKY)]
    if firsts or f.mostly(among(f.sample.sources, senders)) or like_its_past(f):
        return GroupVerdict(f.group, f.samples, ordinary=["Its fragments have their first parts"])
    return GroupVerdict(f.group, f.samples, ["Its fragments have no first parts"], (), True, True)
