"""Questions that one merger answers, on whichever worker holds it."""

import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from aiohttp import web

from consumers.core.monitor import Monitor
from consumers.runtime.worker_state import WorkerState
from consumers.web.cluster import Cluster
from consumers.web.errors import HttpError

M = TypeVar("M", bound=Monitor)
T = TypeVar("T")


class MergerAccess:
    """For one question, in a query's thread. The shard is locked only during each `look`."""

    def __init__(self, worker_state: WorkerState, monitor: Monitor, deadline_s: float) -> None:
        self._worker_state, self._monitor, self._deadline_s = worker_state, monitor, deadline_s
        (self._number,) = worker_state.shards_of(monitor)
        shard = worker_state.shards.get(self._number)
        if shard is None:
            raise self._away()
        self._shard, self.is_restoring = shard, shard.is_restoring

    def check_time(self) -> None:
        worker_state = self._worker_state
        if time.monotonic() > self._deadline_s:
            raise HttpError(
                504,
                f"the query took more than {worker_state.plan.settings.http.query_timeout}. "
                "Ask for a shorter range, or raise [http] query_timeout",
            )

    def look(self, function: Callable[[Any], Any]) -> Any:
        """What the function makes of the merger, or None if there is none yet."""
        worker_state, monitor = self._worker_state, self._monitor
        self.check_time()
        with self._shard.reading(monitor) as merger:
            if merger:
                return function(merger)
        # A shard that has just been closed has no merger either.
        if worker_state.shards.get(self._number) is not self._shard:
            raise self._away()
        if failure := self._shard.failure(monitor):
            raise HttpError(503, f"the monitor {monitor.name} has failed: {failure}")
        return None

    def _away(self) -> HttpError:
        return HttpError(503, f"shard {self._number} is recovering, or moving to another worker")


async def ask_here(
    worker_state: WorkerState, cluster: Cluster, monitor: Monitor, work: Callable[[MergerAccess], T]
) -> T:
    deadline_s = time.monotonic() + worker_state.plan.settings.http.query_timeout / 1000
    return await cluster.run_query(lambda: work(MergerAccess(worker_state, monitor, deadline_s)))


def asked_by_peer(request: web.Request, cluster: Cluster, monitors: Mapping[str, M]) -> M:
    """The monitor whose id is in the path of another worker's request."""
    cluster.check_group(request)
    for monitor in monitors.values():
        if monitor.id.hex() == request.match_info["id"]:
            return monitor
    raise HttpError(503, "it runs another config")
