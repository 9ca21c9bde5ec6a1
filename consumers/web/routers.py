"""/api/v1/routers: every ingest worker's routers, as the merge stage has heard of them."""

import asyncio

import msgspec
from aiohttp import web

from consumers.core.messages.routers import RouterList
from consumers.core.units import now_ms
from consumers.flows.format import Flows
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
        self._streams = [
            s for s in worker_state.plan.streams.values() if isinstance(s.format, Flows)
        ]

    def routes(self) -> list[ApiRoute]:
        return [
            ApiRoute("/api/v1/routers", self._answer, "The routers that export flows", RouterList)
        ]

    def internal_routes(self) -> list[web.RouteDef]:
        return [web.get(_INTERNAL + "/{id:[0-9a-f]{16}}", self._own_statuses)]

    async def listing(self) -> RouterList:
        parts = await asyncio.gather(*map(self._of_stream, self._streams))
        return RouterList(
            routers=reports.busiest_first(router for part in parts for router in part.routers),
            unlisted_flows=sum(part.unlisted_flows for part in parts),
            warnings=[text for part in parts for text in part.warnings],
            unavailable=[text for part in parts for text in part.unavailable],
        )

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
        listing = await asyncio.to_thread(self._combine, stream, heard)
        if listing is None and not problems:
            problems.append("no ingest worker has reported lately")
        listing = listing or reports.combine([])
        return msgspec.structs.replace(
            listing,
            warnings=[f"{stream.name}: {text}" for text in listing.warnings],
            unavailable=[f"{stream.name}: {text}" for text in problems],
        )

    def _combine(self, stream: Stream, heard: dict[str, bytes]) -> RouterList | None:
        listings = {sender: reports.unpack(body) for sender, body in heard.items()}
        if own := self._worker_state.metrics.collector(RouterViews).by_stream.get(stream.name):
            listings[own.sender] = own.listing(now_ms())
        known = list(filter(None, listings.values()))
        return reports.combine(known) if known else None
