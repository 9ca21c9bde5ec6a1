"""The HTTP server. It has its own thread, so it answers during recovery and broker outages."""

import asyncio
import logging
import socket
import threading

import aiohttp
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from consumers.core.config.http import TOKEN_VARIABLE
from consumers.runtime.worker_state import WorkerState
from consumers.web import address, health, openapi, static_files
from consumers.web.api import Api
from consumers.web.attack_metrics import AttackCollector
from consumers.web.cluster import Cluster
from consumers.web.incidents import Incidents
from consumers.web.live import Live
from consumers.web.middleware import guard
from consumers.web.name_metrics import NameCollector
from consumers.web.prometheus import EstimateCollector
from consumers.web.query import Explorer
from consumers.web.routers import HeardCollector, Routers
from consumers.web.usage import Usage
from consumers.web.usage_metrics import UsageCollector

log = logging.getLogger(__name__)


class WebServer:
    def __init__(self, worker_state: WorkerState) -> None:
        self._worker_state, self._config = worker_state, worker_state.plan.settings.http
        self._token = self._config.read_token()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        worker_state.metrics.registry.register(EstimateCollector(worker_state))
        worker_state.metrics.registry.register(AttackCollector(worker_state))
        worker_state.metrics.registry.register(NameCollector(worker_state))
        worker_state.metrics.registry.register(HeardCollector(worker_state))
        worker_state.metrics.registry.register(UsageCollector(worker_state))

    def start(self) -> None:
        worker_state, listener = self._worker_state, address.listen(self._config)
        host, port = listener.getsockname()[:2]
        worker_state.url = address.advertised(
            self._config, port, worker_state.plan.settings.kafka.servers[0]
        )
        log.info("serving %s", worker_state.url)
        bound = address.as_address(host)
        on_loopback = bool(bound and bound.is_loopback)
        if not on_loopback and not self._token:
            log.warning(
                "whoever reaches %s can read the results; set %s to require a token",
                self._config.listen,
                TOKEN_VARIABLE,
            )
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(listener, on_loopback)), name="web", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread:
            self._thread.join()

    async def _serve(self, listener: socket.socket, on_loopback: bool) -> None:
        worker_state, meter = self._worker_state, health.Meter(self._worker_state)
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        async with aiohttp.ClientSession(headers=headers) as session:
            cluster = Cluster(worker_state, meter, session)
            app = web.Application(
                middlewares=[guard(self._config, self._token, on_loopback, static_files.PATHS)]
            )
            api = Api(worker_state, cluster)
            explorer, incidents = Explorer(worker_state, cluster), Incidents(worker_state, cluster)
            usage, routers = Usage(worker_state, cluster), Routers(worker_state, cluster)
            parts = api, explorer, incidents, usage, routers
            app.add_routes(openapi.serve([route for part in parts for route in part.routes()]))
            app.add_routes(route for part in parts for route in part.internal_routes())
            app.router.add_get("/live.json", Live(worker_state, cluster).handle)
            app.router.add_get("/metrics", self._metrics)
            app.router.add_get("/healthz", self._health)
            app.router.add_get("/readyz", self._readiness)
            app.add_routes(static_files.routes())
            runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
            await runner.setup()
            await web.SockSite(runner, listener).start()
            while not self._stopping.is_set():
                meter.sample()
                await asyncio.sleep(0.25)
            await runner.cleanup()

    async def _metrics(self, _: web.Request) -> web.Response:
        body = await asyncio.to_thread(generate_latest, self._worker_state.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _health(self, _: web.Request) -> web.Response:
        return _verdict(health.stalled(self._worker_state))

    async def _readiness(self, _: web.Request) -> web.Response:
        return _verdict(health.waiting(self._worker_state))


def _verdict(problems: list[str]) -> web.Response:
    return web.Response(text="\n".join(problems or ["ok"]) + "\n", status=503 if problems else 200)
