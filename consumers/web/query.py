"""The explorer's routes. A query runs on the worker that holds the explorer's shard."""

import asyncio
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from aiohttp import web

from consumers.core.allocator import release_free_memory
from consumers.core.errors import printable, suggest
from consumers.core.messages.explanations import Explanation
from consumers.core.messages.query import ComposedFilter, QueryFields, QueryResult
from consumers.core.units import now_ms
from consumers.events.explorer import fields
from consumers.events.explorer.explain.explanation import Explain
from consumers.events.explorer.merger import ExplorerMerger
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.query import Query
from consumers.events.explorer.question import (
    COMPARISON_PARAMETERS,
    PARAMETERS,
    Comparison,
    Expired,
    QueryError,
    Question,
)
from consumers.events.explorer.terms import Terms
from consumers.events.explorer.writing import as_csv, as_spreadsheet
from consumers.events.filters import FilterError
from consumers.events.filters.composing import both, without
from consumers.runtime.worker_state import WorkerState
from consumers.web.cluster import Cluster
from consumers.web.errors import HttpError
from consumers.web.mergers import MergerAccess, asked_by_peer
from consumers.web.middleware import json_response
from consumers.web.openapi import ApiRoute
from consumers.web.time_range import check_names

_MONITOR = {"monitor": "Which explorer, if there are several"}
_PARAMETERS = PARAMETERS | {"format": "json (the default), csv or spreadsheet"} | _MONITOR
_EXPLAINING = COMPARISON_PARAMETERS | _MONITOR
_COMPOSING = {"where": "A filter", "and": "One to add", "not": "One to leave out"} | _MONITOR
_MAX_QUERIES = 16

T = TypeVar("T")


class Explorer:
    def __init__(self, worker_state: WorkerState, cluster: Cluster) -> None:
        self._worker_state, self._cluster = worker_state, cluster
        self._timeout = worker_state.plan.settings.http.query_timeout
        # One at a time: that bounds their memory, and what they take from ingest and merge.
        self._thread = ThreadPoolExecutor(1, "explorer")
        self._queries = 0

    @property
    def _monitors(self) -> dict[str, ExplorerMonitor]:
        return self._worker_state.plan.of_kind(ExplorerMonitor)

    def routes(self) -> list[ApiRoute]:
        summary = "Sums over any range, filter and groups, from the explorer's samples"
        return [
            ApiRoute("/api/v1/query", self._query, summary, QueryResult, _PARAMETERS),
            ApiRoute(
                "/api/v1/query/fields", self._fields, "What can be asked", QueryFields, _MONITOR
            ),
            ApiRoute(
                "/api/v1/query/filter", self._filter, "Joins filters", ComposedFilter, _COMPOSING
            ),
            ApiRoute("/api/v1/explain", self._explain, "What changed", Explanation, _EXPLAINING),
        ]

    def internal_routes(self) -> list[web.RouteDef]:
        return [web.get("/internal/monitors/{id}/{what:query|explain}", self._own)]

    async def _fields(self, request: web.Request) -> web.Response:
        check_names(request.query, _MONITOR)
        return json_response(fields.describe(self._chosen(request), list(self._monitors)))

    async def _filter(self, request: web.Request) -> web.Response:
        check_names(request.query, _COMPOSING)
        monitor, given = self._chosen(request), request.query
        where, more, unwanted = (given.get(name, "") for name in ("where", "and", "not"))

        def compose() -> str:
            for text in (where, more, unwanted):
                Terms(monitor, Question(text))
            return without(both(where, more), unwanted)

        return json_response(ComposedFilter(await _checked(compose)))

    async def _query(self, request: web.Request) -> web.Response:
        check_names(request.query, _PARAMETERS)
        monitor, form = self._chosen(request), request.query.get("format") or "json"
        if form not in ("json", "csv", "spreadsheet"):
            problem = f'"format" must be json or csv, or spreadsheet, not "{printable(form, 60)}"'
            raise HttpError(400, problem, "format")
        question, query = await _checked(lambda: _read(monitor, request.query))
        path = f"/internal/monitors/{monitor.id.hex()}/query"
        result = await self._cluster.ask_owner(monitor, path, QueryResult, question.parameters())
        result = result or await self._answer(monitor, query)
        if form == "json":
            return json_response(result)
        # CSV has no place for these.
        headers = {"Sketchwatch-Warnings": ascii("; ".join(result.warnings))[1:-1]}
        write = as_csv if form == "csv" else partial(as_spreadsheet, zone=question.zone)
        text = await asyncio.to_thread(write, result)
        headers = headers if result.warnings else {}
        return web.Response(text=text, content_type="text/csv", headers=headers)

    async def _explain(self, request: web.Request) -> web.Response:
        check_names(request.query, _EXPLAINING)
        monitor = self._chosen(request)
        asked, explain = await _checked(lambda: _read_comparison(monitor, request.query))
        path = f"/internal/monitors/{monitor.id.hex()}/explain"
        found = await self._cluster.ask_owner(monitor, path, Explanation, asked.parameters())
        return json_response(found or await self._answer(monitor, explain))

    async def _own(self, request: web.Request) -> web.Response:
        monitor = asked_by_peer(request, self._cluster, self._monitors)
        self._cluster.check_merges()
        read = _read if request.match_info["what"] == "query" else _read_comparison
        _, asking = await _checked(lambda: read(monitor, request.query))
        return json_response(await self._answer(monitor, asking))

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

    async def _answer(self, monitor: ExplorerMonitor, query: Query | Explain) -> Any:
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

    def _run(self, monitor: ExplorerMonitor, query: Query | Explain, deadline_s: float) -> Any:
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
    question = Question.read(parameters, present_ms).until(present_ms)
    return question, Query(monitor, question)


def _read_comparison(
    monitor: ExplorerMonitor, parameters: Mapping[str, str]
) -> tuple[Comparison, Explain]:
    present_ms = now_ms()
    asked = Comparison.read(parameters, present_ms)
    asked = replace(asked, question=asked.question.until(present_ms))
    return asked, Explain(monitor, asked)


async def _checked(read: Callable[[], T]) -> T:
    """In a thread, since a long filter takes a while to compile."""
    try:
        return await asyncio.to_thread(read)
    except QueryError as error:
        raise _refusal(error) from None
    except FilterError as error:  # Its parts were sound, so it is too long.
        raise HttpError(400, f'"where": {error}', "where") from None


def _refusal(error: QueryError) -> HttpError:
    status = 410 if isinstance(error, Expired) else 400
    return HttpError(status, str(error), error.parameter, error.position)
