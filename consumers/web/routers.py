"""/api/v1/routers: every ingest worker's routers, as the merge stage has heard of them."""

import asyncio
from collections.abc import Iterator, Sequence

import msgspec
from aiohttp import web
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from consumers.core.messages.routers import RouterList
from consumers.core.units import iso_time, now_ms
from consumers.flows.format import Flows
from consumers.flows.listed_routers import with_listed
from consumers.flows.routers import reports
from consumers.flows.routers.collector import RouterViews
from consumers.runtime.plan import Stream
from consumers.runtime.worker_state import WorkerState
from consumers.web.cluster import Cluster
from consumers.web.errors import HttpError
from consumers.web.middleware import json_response
from consumers.web.openapi import ApiRoute
from consumers.web.time_range import check_names

_INTERNAL = "/internal/routers"


class Routers:
    def __init__(self, worker_state: WorkerState, cluster: Cluster) -> None:
        self._worker_state, self._cluster = worker_state, cluster
        self._started = iso_time(now_ms())

    def routes(self) -> list[ApiRoute]:
        return [
            ApiRoute("/api/v1/routers", self._answer, "The routers that export flows", RouterList)
        ]

    def internal_routes(self) -> list[web.RouteDef]:
        return [web.get(_INTERNAL + "/{id:[0-9a-f]{16}}", self._own_statuses)]

    async def listing(self) -> RouterList:
        streams = _flow_streams(self._worker_state)
        parts = await asyncio.gather(*map(self._of_stream, streams))
        listing = _joined(parts)
        listing.listening_since = listing.listening_since or self._started
        return with_listed(listing, list(streams.values()), now_ms())

    async def _answer(self, request: web.Request) -> web.Response:
        check_names(request.query, ())
        return json_response(await self.listing())

    async def _own_statuses(self, request: web.Request) -> web.Response:
        self._cluster.check_group(request)
        monitor_id = bytes.fromhex(request.match_info["id"])
        return json_response(self._worker_state.plan.statuses.by_sender(monitor_id))

    async def _of_stream(self, stream: Stream) -> RouterList:
        monitor, problems = stream.monitors[0], []
        heard = self._worker_state.plan.statuses.by_sender(monitor.id)
        try:
            path = f"{_INTERNAL}/{monitor.id.hex()}"
            heard |= await self._cluster.ask_owner(monitor, path, dict[str, bytes]) or {}
        except HttpError as refusal:
            problems.append(f"only this worker's flows are counted: {refusal}")
        listing = await asyncio.to_thread(_combine, self._worker_state, stream, heard)
        if listing is None and not problems:
            problems.append("no ingest worker has reported lately")
        listing = listing or reports.combine([])
        return msgspec.structs.replace(
            listing,
            warnings=[f"{stream.name}: {text}" for text in listing.warnings],
            unavailable=[f"{stream.name}: {text}" for text in problems],
        )


class HeardCollector(Collector):
    """A series for each router of the config, from a worker's start and in any role."""

    def __init__(self, worker_state: WorkerState) -> None:
        self._worker_state = worker_state

    def collect(self) -> Iterator[Metric]:
        family = GaugeMetricFamily(
            "sketchwatch_router_heard",
            "1 if a router of the config has sent a flow within two flush periods.",
            labels=("router", "name"),
        )
        sources = list(_flow_streams(self._worker_state).values())
        if sources and sources[0].context.routers:
            listing = with_listed(_heard_here(self._worker_state), sources, now_ms())
            heard = {router.name for router in listing.routers if router.heard}
            for known in sources[0].context.routers:
                family.add_metric((str(known.address), known.name), known.name in heard)
        yield family


def heard_addresses(worker_state: WorkerState) -> list[str]:
    """Of the routers whose flows this worker reads, or has been told of."""
    return [router.address for router in _heard_here(worker_state).routers if router.address]


def _heard_here(state: WorkerState) -> RouterList:
    parts = [
        _combine(state, stream, state.plan.statuses.by_sender(stream.monitors[0].id))
        for stream in _flow_streams(state)
    ]
    return _joined(list(filter(None, parts)))


def _flow_streams(worker_state: WorkerState) -> dict[Stream, Flows]:
    streams = worker_state.plan.streams.values()
    return {stream: stream.format for stream in streams if isinstance(stream.format, Flows)}


def _combine(state: WorkerState, stream: Stream, heard: dict[str, bytes]) -> RouterList | None:
    listings = {sender: reports.unpack(body) for sender, body in heard.items()}
    if own := state.metrics.collector(RouterViews).by_stream.get(stream.name):
        listings[own.sender] = own.listing(now_ms())
    known = list(filter(None, listings.values()))
    return reports.combine(known) if known else None


def _joined(parts: Sequence[RouterList]) -> RouterList:
    """The lists of several streams as one."""
    return RouterList(
        routers=reports.busiest_first(router for part in parts for router in part.routers),
        unlisted_flows=sum(part.unlisted_flows for part in parts),
        warnings=[text for part in parts for text in part.warnings],
        unavailable=[text for part in parts for text in part.unavailable],
        listening_since=reports.latest(part.listening_since for part in parts),
    )
