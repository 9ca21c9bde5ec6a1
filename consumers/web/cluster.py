"""Answers for every monitor, whichever worker holds it.

Workers ask each other under /internal/. Those routes answer from local shards alone, so a request
is passed on at most once.
"""

import asyncio
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import aiohttp
import msgspec
from aiohttp import web

from consumers.core.errors import printable
from consumers.core.messages import Message
from consumers.core.messages.alerts import Alert
from consumers.core.messages.api import ResultsPage, cause_in
from consumers.core.messages.results import WindowResult
from consumers.core.monitor import Monitor
from consumers.events.monitor import WindowMonitor
from consumers.runtime.worker_state import WorkerState
from consumers.web.errors import HttpError
from consumers.web.health import Health, Meter, waiting
from consumers.web.history import WindowHistory
from consumers.web.report import Part, Reporter, WorkerReport
from consumers.web.time_range import TimeRange

T = TypeVar("T")
Past = Literal["range", "results"]

GROUP_HEADER = "Sketchwatch-Group"
_PEER_TIMEOUT_S = 4.0
_MAX_REPLY_BYTES = 64 << 20
_QUERY_THREADS, _MAX_QUERIES = 2, 16
_PASSED_ON = (400, 410, 429, 504)  # An owner's refusals that are about the question.


@dataclass
class ClusterView:
    """The present, as far as the workers could be asked."""

    workers: list[Health] = field(default_factory=list)  # This one comes first.
    parts: dict[str, list[Part]] = field(default_factory=dict)
    alerts: list[Alert] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)  # Why a monitor is not fully known.

    def recent(self, name: str) -> list[Message]:
        """A monitor's last outputs, taken in turn from the end of each shard's list."""
        aged = [
            (index - len(part.recent), message)
            for part in self.parts[name]
            for index, message in enumerate(part.recent)
        ]
        return [message for _, message in sorted(aged, key=lambda pair: pair[0])]


class Cluster:
    def __init__(
        self, worker_state: WorkerState, meter: Meter, session: aiohttp.ClientSession
    ) -> None:
        """`session` carries the token."""
        self._worker_state, self._session = worker_state, session
        self._reporter = Reporter(worker_state, meter)
        # Long queries have threads of their own, so that they cannot hold up /metrics or the page.
        self._query_threads = ThreadPoolExecutor(_QUERY_THREADS, "query")
        self._queries = 0

    def check_merges(self) -> None:
        """Refuse unless this worker is in the merge group, which is how it finds the others."""
        if self._worker_state.shard_count:
            return
        heartbeats = self._worker_state.heartbeats
        if not heartbeats or "start-up" in heartbeats:
            raise HttpError(
                503, "; ".join(["this worker is starting", *waiting(self._worker_state)])
            )
        raise HttpError(
            503, "this worker only ingests, and holds no results. Ask one with --role merge or all"
        )

    async def survey(self, monitors: Collection[Monitor]) -> ClusterView:
        worker_state, names = self._worker_state, [monitor.name for monitor in monitors]
        owners = {
            n: self._owner(n) for monitor in monitors for n in worker_state.shards_of(monitor)
        }
        peers = sorted({url for url in owners.values() if url != worker_state.url})
        asking = [self.own_report(names), *(self._report_of(url, names) for url in peers)]
        reports = dict(zip([worker_state.url, *peers], await asyncio.gather(*asking), strict=True))
        survey = ClusterView([r.health for r in reports.values() if isinstance(r, WorkerReport)])
        for monitor in monitors:
            survey.parts[monitor.name] = []
            try:
                self.check_merges()
            except HttpError as refusal:
                survey.missing[monitor.name] = str(refusal)
            for number in worker_state.shards_of(monitor):
                url = owners.get(number, worker_state.url)
                self._take(survey, monitor, number, url, reports[url])
        return survey

    async def own_report(self, names: Collection[str]) -> WorkerReport:
        return await asyncio.to_thread(self._reporter.report, names)

    async def past(self, what: Past, monitor: WindowMonitor[Any], question: TimeRange) -> Any:
        kind = WindowResult if what == "range" else ResultsPage
        path = f"/internal/monitors/{monitor.id.hex()}/{what}"
        answer = await self.ask_owner(monitor, path, kind, question.query())
        return answer or await self.own_past(what, monitor, question)

    async def ask_owner(
        self, monitor: Monitor, path: str, kind: type[T], query: dict[str, str] | None = None
    ) -> T | None:
        """The answer of the worker that has the monitor's home shard. None if that is this one.

        With a `query`, it may take as long as a query may.
        """
        self.check_merges()
        url = self._owner(self._worker_state.shards_of(monitor)[0])
        if url == self._worker_state.url:
            return None
        work_s = self._worker_state.plan.settings.http.query_timeout / 1000 if query else 0
        return await self._ask(url, path, query or {}, work_s + _PEER_TIMEOUT_S, kind)

    def check_group(self, request: web.Request) -> None:
        """An address can pass to a worker of another installation that has the same monitors."""
        if request.headers.get(GROUP_HEADER) != self._worker_state.plan.settings.kafka.merge_group:
            raise HttpError(503, "it belongs to another installation")

    async def own_past(self, what: Past, monitor: WindowMonitor[Any], question: TimeRange) -> Any:
        archive = WindowHistory(self._worker_state, monitor)
        work = archive.range if what == "range" else archive.results
        return await self.run_query(lambda: work(question))

    async def run_query(self, work: Callable[[], T]) -> T:
        """Read local shards in a thread, unless too many queries wait for one."""
        self.check_merges()
        if self._queries >= _MAX_QUERIES:
            raise HttpError(429, f"{_MAX_QUERIES} queries are under way already; ask again shortly")
        self._queries += 1
        try:
            return await asyncio.wrap_future(self._query_threads.submit(work))
        finally:
            self._queries -= 1

    def _owner(self, number: int) -> str:
        worker_state = self._worker_state
        return (
            worker_state.url
            if number in worker_state.shards
            else worker_state.owners.get(number, worker_state.url)
        )

    def _take(
        self,
        survey: ClusterView,
        monitor: Monitor,
        number: int,
        url: str,
        report: WorkerReport | str,
    ) -> None:
        if isinstance(report, str):
            survey.missing[monitor.name] = report
            return
        named = [p for p in report.parts if (p.monitor, p.shard) == (monitor.name, number)]
        # Monitors that serve only a rate rule have the same name and another id.
        survey.alerts += [alert for part in named for alert in part.alerts]
        if own := [part for part in named if part.id == monitor.id.hex()]:
            survey.parts[monitor.name] += own
        elif url != self._worker_state.url and number in report.health.shards:
            survey.missing[monitor.name] = f"the worker at {url} runs another config"
        else:
            survey.missing[monitor.name] = "its shard is recovering, or moving to another worker"

    async def _report_of(self, url: str, names: Collection[str]) -> WorkerReport | str:
        """The worker's report, or why there is none."""
        query = {"monitor": next(iter(names))} if len(names) == 1 else {}
        try:
            return await self._ask(url, "/internal/report", query, _PEER_TIMEOUT_S, WorkerReport)
        except HttpError as refusal:
            return str(refusal)

    async def _ask(
        self, url: str, path: str, query: dict[str, str], timeout_s: float, kind: type[T]
    ) -> T:
        worker = f"the worker at {printable(url)}"
        try:
            async with self._session.get(
                url + path,
                params=query,
                headers={GROUP_HEADER: self._worker_state.plan.settings.kafka.merge_group},
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(timeout_s, sock_connect=_PEER_TIMEOUT_S),
            ) as reply:
                body = bytearray()
                async for chunk in reply.content.iter_any():
                    body += chunk
                    if len(body) > _MAX_REPLY_BYTES:
                        raise HttpError(503, f"{worker} sent too long an answer")
            if reply.status == 200:
                return msgspec.json.decode(body, type=kind)
            cause = cause_in(body)
        except TimeoutError:
            raise HttpError(503, f"{worker} did not answer in time") from None
        except aiohttp.ClientError:
            raise HttpError(
                503, f"{worker} cannot be reached: it is down, or its [http] advertise is wrong"
            ) from None
        except msgspec.DecodeError:
            raise HttpError(503, f"{worker} does not answer as sketchwatch does") from None
        if reply.status in _PASSED_ON:
            raise HttpError(reply.status, cause)
        if reply.status == 401:
            cause = "all workers need the same token"
        raise HttpError(503, f"{worker} refused: {cause}")
