"""Whose a victim is, by the named networks."""

import numpy as np

from consumers.core.prefixes import Prefix
from consumers.flows.attacks.history import RecentFlows
from consumers.flows.attacks.rows import address, host_of, take, within
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic
from consumers.flows.inventory.context import FlowContext

_SOURCES_ASKED = 32


def narrowed(context: FlowContext, recent: RecentFlows, victim: Prefix) -> Prefix:
    """A subnet, or the named network within it that has nearly all of its flows."""
    if victim.is_host or not context.networks:
        return victim
    traffic = Traffic.volume(take(recent.live, within(victim, recent.live)))
    middle = host_of(traffic.rows[int(traffic.quantile(np.arange(len(traffic)), 0.5))])
    name = context.network_of(middle.network)
    for prefix in map(Prefix.of, context.prefixes(name) if name else ()):
        share = traffic.share(within(prefix, traffic.rows)) if victim.covers(prefix) else 0
        if share > 1 - Limits.even_half:
            return prefix
    return victim


def is_ours(context: FlowContext, victim: Prefix) -> bool:
    if not context.networks or context.network_of(victim.network):
        return True
    ours = (Prefix.of(p) for name in context.networks for p in context.prefixes(name))
    return not victim.is_host and any(map(victim.covers, ours))


def place(context: FlowContext, victim: Prefix, traffic: Traffic) -> tuple[str, str | None]:
    """The direction, and the named network that it is on or comes from."""
    if is_ours(context, victim):
        return "incoming", context.network_of(victim.network)
    rows = traffic.rows[:: max(len(traffic) // _SOURCES_ASKED, 1)]
    names = [context.network_of(address(row["src_high"], row["src_low"])) for row in rows]
    if len(inside := sorted(filter(None, names))) >= len(names) / 2:
        return "outgoing", max(inside, key=inside.count)
    return "transit", None
