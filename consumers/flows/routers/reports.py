"""Lists of routers: as workers send them, combined, and in words."""

import zlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import msgspec

from consumers.core.errors import printable
from consumers.core.messages.routers import Router, RouterList
from consumers.core.units import DAY, HOUR, MINUTE, SECOND, Duration, epoch_ms

_VERSION = b"\x01"
_USUAL_FLUSH_MS = MINUTE  # The active timeout that routers are usually given.


def pack(listing: RouterList) -> bytes:
    return _VERSION + zlib.compress(msgspec.msgpack.encode(listing), 1)


def unpack(packed: bytes) -> RouterList | None:
    """None for the list of a release that this one cannot read."""
    if packed[:1] != _VERSION:
        return None
    try:
        return msgspec.msgpack.decode(zlib.decompress(packed[1:]), type=RouterList)
    except (zlib.error, msgspec.DecodeError):
        return None


def combine(listings: Sequence[RouterList]) -> RouterList:
    """One stream's list from those of its workers, each of which sees some partitions."""
    shares: dict[str | None, list[Router]] = defaultdict(list)
    for router in (router for listing in listings for router in listing.routers):
        shares[router.address].append(router)
    routers = [
        msgspec.structs.replace(
            max(parts, key=lambda part: epoch_ms(part.last_seen)),
            flows=sum(part.flows for part in parts),
            flows_per_second=round(sum(part.flows_per_second for part in parts), 3),
        )
        for parts in shares.values()
    ]
    missing = [set(listing.warnings) for listing in listings if listing.routers or listing.warnings]
    return RouterList(
        routers=busiest_first(routers),
        unlisted_flows=sum(listing.unlisted_flows for listing in listings),
        warnings=sorted(set.intersection(*missing)) if missing else [],
        unavailable=[],
        listening_since=latest(listing.listening_since for listing in listings),
    )


def latest(times: Iterable[str | None]) -> str | None:
    return max(filter(None, times), key=epoch_ms, default=None)


def silent_after_ms(grace_ms: int, pause_ms: int = 0) -> int:
    """Two flush periods, going by the stream's grace and by a router's own longest pause."""
    return 2 * max(_USUAL_FLUSH_MS, grace_ms, pause_ms)


def busiest_first(routers: Iterable[Router]) -> list[Router]:
    return sorted(routers, key=lambda r: (-r.flows_per_second, -r.flows, r.address or ""))


def roughly(ms: float) -> Duration:
    unit = next((unit for unit in (DAY, HOUR, MINUTE) if ms >= 2 * unit), SECOND)
    unit = MINUTE if unit == HOUR and ms < 15 * HOUR else unit  # Time zones have half hours.
    return Duration(round(ms / unit) * unit)


def title(router: Router) -> str:
    if router.address is None:
        return "an unnamed router"
    return f"router {router.address}" + (f" ({printable(router.name)})" if router.name else "")


def warnings_of(listing: RouterList) -> Iterator[tuple[Hashable, str]]:
    """Each warning, after something that stays the same while its figures change."""
    yield from ((text, text) for text in listing.warnings)
    for router in listing.routers:
        for warning in router.warnings:
            yield (router.address, warning.problem), f"{title(router)}: {warning.text}"
