"""The routes of the JSON API, and those by which workers ask each other."""

from typing import cast

import msgspec
from aiohttp import web

from consumers.core.errors import printable, suggest
from consumers.core.messages.api import (
    AlertList,
    MonitorList,
    MonitorState,
    ResultsPage,
)
from consumers.core.messages.results import WindowResult
from consumers.core.monitor import Monitor
from consumers.core.units import iso_time, now_ms
from consumers.runtime.plan import Plan
from consumers.runtime.worker_state import WorkerState
from consumers.web.cluster import Cluster, Past
from consumers.web.errors import HttpError
from consumers.web.health import Health
from consumers.web.middleware import json_response
from consumers.web.openapi import ApiRoute
from consumers.web.time_range import TimeRange, check_names, read_time_range

_TIMES = {"start": "RFC 3339, seconds since 1970, or such as -90m", "end": "By default, now"}
_RANGE = _TIMES | {"top": "How many items to list, from 1 to 1000. By default, the monitor's own"}
_RESULTS = _TIMES | {"limit": "How many results a page may have: 100 by default, 1000 at most"}
_PAGES = "The final results of the windows that start in the range, oldest first, in up to 4 MB."
_STATUS = (
    "`workers` has the worker that was asked, then the others that hold shards. `unavailable` maps "
    "each monitor that cannot be answered for to the reason. Of a worker: `url` is its advertised "
    "URL, and `shards` the partitions of the partials topic that it holds. `problems` says why it "
    "is stalled, not ready or paused. `records_per_second` is over about five seconds, and null in "
    "its first. `lag_messages` are not yet read by ingest, and `merge_lag_messages` by merge. "
    "`memory_bytes` is resident memory, and null on systems other than Linux. `since_start` and "
    "`last_minute` count records, rejected and late records, lost messages and Kafka errors."
)


class Status(msgspec.Struct):
    workers: list[Health]
    unavailable: dict[str, str]


class Api:
    def __init__(self, worker_state: WorkerState, cluster: Cluster) -> None:
        self._worker_state, self._cluster = worker_state, cluster

    @property
    def _plan(self) -> Plan:
        return self._worker_state.plan

    def routes(self) -> list[ApiRoute]:
        one = "/api/v1/monitors/{name}"
        return [
            ApiRoute("/api/v1/monitors", self._monitors, "All monitors", MonitorList),
            ApiRoute(one, self._monitor, "A monitor's newest results", MonitorState),
            ApiRoute(f"{one}/range", self._past, "One result for a range", WindowResult, _RANGE),
            ApiRoute(f"{one}/results", self._past, "Each window", ResultsPage, _RESULTS, _PAGES),
            ApiRoute("/api/v1/alerts", self._alerts, "The alerts that are firing", AlertList),
            ApiRoute(
                "/api/v1/status", self._status, "The workers' health", Status, details=_STATUS
            ),
        ]

    def internal_routes(self) -> list[web.RouteDef]:
        return [
            web.get("/internal/report", self._own_report),
            web.get("/internal/monitors/{id}/{what:range|results}", self._own_past),
        ]

    async def _monitors(self, request: web.Request) -> web.Response:
        check_names(request.query, ())
        return json_response(MonitorList([m.info() for m in self._plan.monitors.values()]))

    async def _monitor(self, request: web.Request) -> web.Response:
        check_names(request.query, ())
        monitor = self._named(request)
        survey = await self._cluster.survey([monitor])
        if reason := survey.missing.get(monitor.name):
            raise HttpError(503, f'monitor "{monitor.name}": {reason}')
        part = survey.parts[monitor.name][0]
        return json_response(
            MonitorState(
                **msgspec.structs.asdict(monitor.info()),
                latest=part.latest,
                current=part.current,
                watermark=None if part.watermark_ms is None else iso_time(part.watermark_ms),
                recent=survey.recent(monitor.name),
                alerts=survey.alerts,
            )
        )

    async def _past(self, request: web.Request) -> web.Response:
        config = self._named(request).config
        if not (monitor := self._plan.windowed.get(config.name)):
            kind = config.kind
            hint = ". Ask /api/v1/query" if kind == "explorer" else ""
            raise HttpError(400, f"a monitor of the kind {kind} has no windows{hint}")
        what, question = self._question(request)
        return json_response(await self._cluster.past(what, monitor, question))

    async def _alerts(self, request: web.Request) -> web.Response:
        check_names(request.query, ())
        self._cluster.check_merges()
        survey = await self._cluster.survey(self._plan.monitors.values())
        if not survey.missing:
            return json_response(AlertList(survey.alerts))
        # Not 200: a script must never take "could not ask" for "nothing is firing".
        error = "not every monitor could be asked, so more alerts may be firing"
        return json_response(AlertList(survey.alerts, error, survey.missing), 503)

    async def _status(self, request: web.Request) -> web.Response:
        check_names(request.query, ())
        survey = await self._cluster.survey(self._plan.monitors.values())
        return json_response(Status(survey.workers, survey.missing))

    async def _own_report(self, request: web.Request) -> web.Response:
        self._cluster.check_group(request)
        names = request.query.getall("monitor", list(self._plan.monitors))
        return json_response(await self._cluster.own_report(names))

    async def _own_past(self, request: web.Request) -> web.Response:
        self._cluster.check_group(request)
        for monitor in self._plan.windowed.values():
            if monitor.id.hex() == request.match_info["id"]:
                what, question = self._question(request)
                return json_response(await self._cluster.own_past(what, monitor, question))
        raise HttpError(503, "it runs another config")

    def _named(self, request: web.Request) -> Monitor:
        name, monitors = request.match_info["name"], self._plan.monitors
        if name not in monitors:
            raise HttpError(404, f'no monitor "{printable(name)}". {suggest(name[:100], monitors)}')
        return monitors[name]

    def _question(self, request: web.Request) -> tuple[Past, TimeRange]:
        what = cast(Past, request.path.rpartition("/")[2])
        check_names(request.query, _RANGE if what == "range" else _RESULTS)
        return what, read_time_range(request.query, now_ms(), self._plan.settings.http.max_range)
