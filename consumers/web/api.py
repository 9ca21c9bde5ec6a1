"""The routes of the JSON API, and those by which workers ask each other."""

from typing import Any, cast

from aiohttp import web

from consumers.board import Board
from consumers.errors import printable, suggest
from consumers.monitors.base import Monitor
from consumers.monitors.windowed import WindowMonitor
from consumers.stages.merger import Json
from consumers.units import iso_time, now_ms
from consumers.web.cluster import GROUP_HEADER, Cluster, Past
from consumers.web.guard import json_response
from consumers.web.questions import Question, check_names, read_question
from consumers.web.refusal import Refusal


class Api:
    def __init__(self, board: Board, cluster: Cluster) -> None:
        self._plan, self._cluster = board.plan, cluster

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/monitors", self._monitors),
            web.get("/api/v1/monitors/{name}", self._monitor),
            web.get("/api/v1/monitors/{name}/{what:range|results}", self._past),
            web.get("/api/v1/alerts", self._alerts),
            web.get("/api/v1/status", self._status),
            web.get("/internal/report", self._own_report),
            web.get("/internal/monitors/{id}/{what:range|results}", self._own_past),
        ]

    async def _monitors(self, request: web.Request) -> web.Response:
        check_names(request.query, ())
        return json_response({"monitors": list(map(_describe, self._plan.monitors.values()))})

    async def _monitor(self, request: web.Request) -> web.Response:
        check_names(request.query, ())
        monitor = self._named(request)
        survey = await self._cluster.survey([monitor])
        if reason := survey.missing.get(monitor.name):
            raise Refusal(503, f'monitor "{monitor.name}": {reason}')
        part = survey.parts[monitor.name][0]
        return json_response(
            {
                **_describe(monitor),
                "latest": part.latest,
                "current": part.current,
                "watermark": None if part.watermark_ms is None else iso_time(part.watermark_ms),
                "recent": survey.recent(monitor.name),
                "alerts": survey.alerts,
            }
        )

    async def _past(self, request: web.Request) -> web.Response:
        monitor = self._named(request)
        if not isinstance(monitor, WindowMonitor):
            raise Refusal(400, f"a monitor of the kind {monitor.config.kind} has no windows")
        what, question = self._question(request)
        return json_response(await self._cluster.past(what, monitor, question))

    async def _alerts(self, request: web.Request) -> web.Response:
        check_names(request.query, ())
        self._cluster.check_merges()
        survey = await self._cluster.survey(self._plan.monitors.values())
        if not survey.missing:
            return json_response({"alerts": survey.alerts})
        # Not 200: a script must never take "could not ask" for "nothing is firing".
        error = "not every monitor could be asked, so more alerts may be firing"
        body = {"error": error, "unavailable": survey.missing, "alerts": survey.alerts}
        return json_response(body, 503)

    async def _status(self, request: web.Request) -> web.Response:
        check_names(request.query, ())
        survey = await self._cluster.survey(self._plan.monitors.values())
        return json_response({"workers": survey.workers, "unavailable": survey.missing})

    async def _own_report(self, request: web.Request) -> web.Response:
        self._check_group(request)
        names = request.query.getall("monitor", list(self._plan.monitors))
        return json_response(await self._cluster.own_report(names))

    async def _own_past(self, request: web.Request) -> web.Response:
        self._check_group(request)
        for monitor in self._plan.monitors.values():
            if monitor.id.hex() == request.match_info["id"] and isinstance(monitor, WindowMonitor):
                what, question = self._question(request)
                return json_response(await self._cluster.own_past(what, monitor, question))
        raise Refusal(503, "it runs another config")

    def _check_group(self, request: web.Request) -> None:
        """An address can pass to a worker of another installation that has the same monitors."""
        if request.headers.get(GROUP_HEADER) != self._plan.settings.kafka.merge_group:
            raise Refusal(503, "it belongs to another installation")

    def _named(self, request: web.Request) -> Monitor:
        name, monitors = request.match_info["name"], self._plan.monitors
        if name not in monitors:
            raise Refusal(404, f'no monitor "{printable(name)}". {suggest(name[:100], monitors)}')
        return monitors[name]

    def _question(self, request: web.Request) -> tuple[Past, Question]:
        what = cast(Past, request.match_info["what"])
        check_names(request.query, ("start", "end", "top" if what == "range" else "limit"))
        return what, read_question(request.query, now_ms(), self._plan.settings.http.max_range)


def _describe(monitor: Monitor) -> Json:
    config = monitor.config
    described: dict[str, Any] = {
        "name": monitor.name,
        "kind": config.kind,
        "stream": config.stream,
        "guarantee": monitor.cost().guarantee,
    }
    if isinstance(monitor, WindowMonitor):
        described |= {
            "key": monitor.config.key,
            "weight": monitor.config.weight,
            "window_seconds": monitor.window_ms / 1000,
            "step_seconds": monitor.pane_ms / 1000,
            "retention_seconds": monitor.retention_ms / 1000,
        }
    return described
