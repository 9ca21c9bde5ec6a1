"""/api/v1/usage: reports, series and present rates of links and networks."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from aiohttp import web

from consumers.core.errors import printable, suggest
from consumers.core.messages.usage import PresentUsage, UsageReport, UsageSeries
from consumers.core.units import DAY, now_ms
from consumers.events.explorer.question import QueryError
from consumers.events.explorer.writing import csv_text
from consumers.flows.usage import billing, present
from consumers.flows.usage.live import LiveRates
from consumers.flows.usage.monitor import UsageMonitor
from consumers.flows.usage.question import RANGE, SUBJECT, UsageQuestion, this_month
from consumers.flows.usage.table import STEP_MS
from consumers.runtime.worker_state import WorkerState
from consumers.web.cluster import Cluster
from consumers.web.errors import HttpError
from consumers.web.mergers import MergerAccess, ask_here, asked_by_peer
from consumers.web.middleware import json_response
from consumers.web.openapi import ApiRoute
from consumers.web.time_range import check_names

_OF_ALL = SUBJECT | {"monitor": "Which usage monitor, if the config has several"}


def _report(monitor: UsageMonitor, question: UsageQuestion, merger: MergerAccess) -> UsageReport:
    if question.start_ms is None and question.end_ms is None:
        start_ms, end_ms = this_month(now_ms(), question.zone)
        question = replace(question, start_ms=start_ms, end_ms=end_ms)
    limit = monitor.config.full_above
    return billing.report(question, monitor.catalog, limit, merger.look, merger.is_restoring)


def _series(monitor: UsageMonitor, question: UsageQuestion, merger: MergerAccess) -> UsageSeries:
    end_ms = question.end_ms or -(-now_ms() // STEP_MS) * STEP_MS
    question = replace(question, start_ms=question.start_ms or max(end_ms - DAY, 0), end_ms=end_ms)
    return billing.series(question, monitor.catalog, merger.look, merger.is_restoring)


def _now(monitor: UsageMonitor, question: UsageQuestion, merger: MergerAccess) -> PresentUsage:
    def rates(live: LiveRates, is_quiet: bool) -> PresentUsage:
        return present.present(live, question, monitor.catalog, monitor.config.full_above, is_quiet)

    found = merger.look(lambda own: rates(own.live, own.is_quiet))
    return found or rates(LiveRates(monitor.catalog), True)


class _Answer(NamedTuple):
    path: str
    work: Callable[[UsageMonitor, UsageQuestion, MergerAccess], Any]
    summary: str
    kind: type[Any]
    parameters: Mapping[str, str]


_ANSWERS = (
    _Answer(
        "usage",
        _report,
        "Totals and 95th percentiles. By default, of this month",
        UsageReport,
        _OF_ALL | RANGE | {"format": "json or csv"},
    ),
    _Answer(
        "usage/series",
        _series,
        "One link or network, in five-minute steps. By default, the last day",
        UsageSeries,
        _OF_ALL | RANGE,
    ),
    _Answer("usage/now", _now, "The present rates, fullest first", PresentUsage, _OF_ALL),
)


class Usage:
    def __init__(self, worker_state: WorkerState, cluster: Cluster) -> None:
        self._worker_state, self._cluster = worker_state, cluster

    @property
    def _monitors(self) -> dict[str, UsageMonitor]:
        return self._worker_state.plan.of_kind(UsageMonitor)

    def routes(self) -> list[ApiRoute]:
        return [
            ApiRoute(f"/api/v1/{a.path}", partial(self._ask, a), a.summary, a.kind, a.parameters)
            for a in _ANSWERS
        ]

    def internal_routes(self) -> list[web.RouteDef]:
        return [
            web.get(f"/internal/monitors/{{id}}/{answer.path}", partial(self._ask_here, answer))
            for answer in _ANSWERS
        ]

    async def _ask(self, answer: _Answer, request: web.Request) -> web.Response:
        check_names(request.query, answer.parameters)
        monitor, form = self._chosen(request.query.get("monitor")), request.query.get("format")
        if form not in (None, "", "json", "csv"):
            problem = f'"format" must be json or csv, not "{printable(form, 60)}"'
            raise HttpError(400, problem, "format")
        question, path = _read(request), f"/internal/monitors/{monitor.id.hex()}/{answer.path}"
        found = await self._cluster.ask_owner(monitor, path, answer.kind, question.parameters())
        found = found or await self._work_out(answer, monitor, question)
        if form == "csv":
            return web.Response(
                text=csv_text(billing.table_of(found, question.zone)), content_type="text/csv"
            )
        return json_response(found)

    async def _ask_here(self, answer: _Answer, request: web.Request) -> web.Response:
        monitor = asked_by_peer(request, self._cluster, self._monitors)
        return json_response(await self._work_out(answer, monitor, _read(request)))

    async def _work_out(self, answer: _Answer, monitor: UsageMonitor, asked: UsageQuestion) -> Any:
        work = partial(answer.work, monitor, asked)
        try:
            return await ask_here(self._worker_state, self._cluster, monitor, work)
        except QueryError as error:
            raise HttpError(400, str(error), error.parameter) from None

    def _chosen(self, name: str | None) -> UsageMonitor:
        if not self._monitors:
            raise HttpError(404, 'this config keeps no usage. Add a monitor with kind = "usage"')
        if name and name not in self._monitors:
            hint = suggest(name[:100], self._monitors)
            raise HttpError(404, f'no usage monitor "{printable(name)}". {hint}', "monitor")
        return self._monitors[name or next(iter(self._monitors))]


def _read(request: web.Request) -> UsageQuestion:
    try:
        return UsageQuestion.read(request.query, now_ms())
    except QueryError as error:
        raise HttpError(400, str(error), error.parameter) from None
