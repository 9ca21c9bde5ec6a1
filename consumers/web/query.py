"""The explorer's routes. A query runs on the worker that holds the explorer's shard."""

import asyncio
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from aiohttp import web

from consumers.core.allocator import release_free_memory
from consumers.core.errors import printable, suggest
from consumers.core.messages.query import QueryFields, QueryResult
from consumers.core.units import HOUR, iso_time, now_ms
from consumers.events.explorer import fields
from consumers.events.explorer.merger import ExplorerMerger
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.query import Query
from consumers.events.explorer.question import PARAMETERS, Expired, QueryError, Question
from consumers.events.explorer.writing import as_csv
from consumers.runtime.worker_state import WorkerState
from consumers.web.cluster import Cluster
from consumers.web.errors import HttpError
from consumers.web.mergers import MergerAccess, asked_by_peer
from consumers.web.middleware import json_response
from consumers.web.openapi import ApiRoute
from consumers.web.time_range import check_names

_MONITOR = {"monitor": "Which explorer, if there are several"}
_PARAMETERS = PARAMETERS | {"format": "json (the default) or csv"} | _MONITOR
_MAX_QUERIES = 16


class Explorer:
    def __init__(self, worker_state: WorkerState, cluster: Cluster) -> None:
        self._worker_state, self._cluster = worker_state, cluster
        self._monitors = worker_state.plan.of_kind(ExplorerMonitor)
        self._timeout = worker_state.plan.settings.http.query_timeout
        # One at a time: that bounds their memory, and what they take from ingest and merge.
        self._thread = ThreadPoolExecutor(1, "explorer")
        self._queries = 0

    def routes(self) -> list[ApiRoute]:
        summary = "Sums over any range, filter and groups, from the explorer's samples"
        return [
            ApiRoute("/api/v1/query", self._query, summary, QueryResult, _PARAMETERS),
            ApiRoute(
                "/api/v1/query/fields", self._fields, "What can be asked", QueryFields, _MONITOR
            ),
        ]

    def internal_routes(self) -> list[web.RouteDef]:
        return [web.get("/internal/monitors/{id}/query", self._own_query)]

    async def _fields(self, request: web.Request) -> web.Response:
        check_names(request.query, _MONITOR)
        return json_response(fields.describe(self._chosen(request), list(self._monitors)))

    async def _query(self, request: web.Request) -> web.Response:
        check_names(request.query, _PARAMETERS)
        monitor, form = self._chosen(request), request.query.get("format") or "json"
        if form not in ("json", "csv"):
            problem = f'"format" must be json or csv, not "{printable(form, 60)}"'
            raise HttpError(400, problem, "format")
        question, query = await asyncio.to_thread(_read, monitor, request.query)
        given = {name: text for name, text in request.query.items() if name in PARAMETERS}
        # Times that do not depend on the other worker's clock.
        given |= {"start": iso_time(question.start_ms or 0), "end": iso_time(question.end_ms or 0)}
        path = f"/internal/monitors/{monitor.id.hex()}/query"
        result = await self._cluster.ask_owner(monitor, path, QueryResult, given)
        result = result or await self._answer(monitor, query)
        if form == "json":
            return json_response(result)
        # CSV has no place for these.
        headers = {"Sketchwatch-Warnings": ascii("; ".join(result.warnings))[1:-1]}
        text = await asyncio.to_thread(as_csv, result)
        headers = headers if result.warnings else {}
        return web.Response(text=text, content_type="text/csv", headers=headers)

    async def _own_query(self, request: web.Request) -> web.Response:
        monitor = asked_by_peer(request, self._cluster, self._monitors)
        self._cluster.check_merges()
        _, query = await asyncio.to_thread(_read, monitor, request.query)
        return json_response(await self._answer(monitor, query))

    def _chosen(self, request: web.Request) -> ExplorerMonitor:
        name = request.query.get("monitor") or next(iter(self._monitors), "")
        if not self._monitors:
            raise HttpError(
                404, 'this config has no explorer. Add a monitor with kind = "explorer"'
            )
        if name not in self._monitors:
            hint = suggest(name[:100], self._monitors)
            raise HttpError(404, f'no explorer "{printable(name)}". {hint}', "monitor")
        return self._monitors[name]

    async def _answer(self, monitor: ExplorerMonitor, query: Query) -> QueryResult:
        if self._queries >= _MAX_QUERIES:
            raise HttpError(429, f"{_MAX_QUERIES} queries are under way already; ask again shortly")
        self._queries += 1
        deadline_s = time.monotonic() + self._timeout / 1000
        try:
            return await asyncio.wrap_future(
                self._thread.submit(self._run, monitor, query, deadline_s)
            )
        except QueryError as error:
            raise _refusal(error) from None
        finally:
            self._queries -= 1

    def _run(self, monitor: ExplorerMonitor, query: Query, deadline_s: float) -> QueryResult:
        merger = MergerAccess(self._worker_state, monitor, deadline_s)

        def look(function: Callable[[ExplorerMerger], Any]) -> Any:
            if merger.is_restoring and query.missing:
                raise HttpError(
                    503, "the history of that range is being restored; ask again shortly"
                )
            return merger.look(function)

        result = query.run(look, check_time=merger.check_time)
        release_free_memory()
        look(lambda _: None)
        return result


def _read(monitor: ExplorerMonitor, parameters: Mapping[str, str]) -> tuple[Question, Query]:
    present_ms = now_ms()
    try:
        question = Question.read(parameters, present_ms)
        # Rates are worked out from the range, so it must not reach into the future.
        end_ms = present_ms if question.end_ms is None else min(question.end_ms, present_ms)
        start_ms = max(end_ms - HOUR, 0) if question.start_ms is None else question.start_ms
        if start_ms >= end_ms:
            problem = f"that range is in the future: it is now {iso_time(present_ms)}"
            raise QueryError(problem if end_ms else "that range is empty", "start")
        question = replace(question, start_ms=start_ms, end_ms=end_ms)
        return question, Query(monitor, question)
    except QueryError as error:
        raise _refusal(error) from None


def _refusal(error: QueryError) -> HttpError:
    status = 410 if isinstance(error, Expired) else 400
    return HttpError(status, str(error), error.parameter, error.position)
