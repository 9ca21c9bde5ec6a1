"""The routers that the config lists, which are shown whether or not they are heard."""

from collections.abc import Sequence

import msgspec
import numpy as np

from consumers.core.messages.routers import Router, RouterList, RouterWarning
from consumers.core.units import SECOND, epoch_ms, iso_time
from consumers.core.wording import roughly
from consumers.flows.collectors.sampling import Sampling
from consumers.flows.format import Flows
from consumers.flows.inventory.routers import KnownRouter
from consumers.flows.routers import reports
from sketches.extension import Column

NEVER_SEEN = iso_time(0)


def with_listed(listing: RouterList, sources: Sequence[Flows], now_ms: int) -> RouterList:
    """The list of all these streams, with every listed router and whether it is heard.

    A router is heard if any of its addresses is, on any stream.
    """
    if not sources:
        return listing
    source = sources[0]
    names = [source.context.router_name(r.address) if r.address else None for r in listing.routers]
    heard = {n for n, r in zip(names, listing.routers, strict=True) if not _is_quiet(r, now_ms)}
    routers = [
        _judged(router, name, name in heard, now_ms)
        for name, router in zip(names, listing.routers, strict=True)
    ]
    usual_s = max(reports.silent_after_ms(own.grace_ms) for own in sources) / SECOND
    wait_s = max([usual_s, *(router.silent_after_seconds for router in routers)])
    waited_ms = now_ms - epoch_ms(listing.listening_since) if listing.listening_since else 0
    for known in source.context.routers:
        if known.name not in names:
            router = _unheard(known, source, wait_s)
            if waited_ms > wait_s * SECOND:
                router.warnings.append(_not_heard(f"in the {roughly(waited_ms)} since the start"))
            routers.append(router)
    return msgspec.structs.replace(listing, routers=routers)


def _is_quiet(router: Router, now_ms: int) -> bool:
    # A worker of an earlier release gives no limit.
    limit_ms = router.silent_after_seconds * SECOND or reports.silent_after_ms(0)
    return now_ms - epoch_ms(router.last_seen) > limit_ms


def _judged(router: Router, name: str | None, is_heard: bool, now_ms: int) -> Router:
    if name is None:
        return msgspec.structs.replace(router, heard=not _is_quiet(router, now_ms))
    quiet = f"for {roughly(now_ms - epoch_ms(router.last_seen))}"
    warnings = router.warnings if is_heard else [_not_heard(quiet), *router.warnings]
    return msgspec.structs.replace(router, name=name, heard=is_heard, warnings=warnings)


def _unheard(known: KnownRouter, source: Flows, wait_s: float) -> Router:
    rates = Sampling(source.stream).rates(np.zeros(1, np.uint64), Column.of([known.address]))
    return Router(
        stream=source.stream.name,
        address=str(known.address),
        name=known.name,
        flows=0,
        flows_per_second=0.0,
        last_seen=NEVER_SEEN,
        sampling_rate=max(int(rates[0]), 1),
        stated_sampling_rate=None,
        clock_offset_seconds=None,
        warnings=[],
        heard=False,
        silent_after_seconds=wait_s,
    )


def _not_heard(when: str) -> RouterWarning:
    return RouterWarning(
        "not_heard",
        f"it has not been heard {when}. Check its export, and that its flows have this address",
    )
