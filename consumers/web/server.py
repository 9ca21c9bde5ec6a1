"""The HTTP server. It has its own thread, so it answers during recovery and broker outages."""

import asyncio
import logging
import socket
import threading

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from consumers.board import Board
from consumers.errors import UserError
from consumers.web.estimates import EstimateCollector

log = logging.getLogger(__name__)


class WebServer:
    def __init__(self, board: Board) -> None:
        self._board = board
        board.metrics.registry.register(EstimateCollector(board))

    def start(self) -> None:
        config = self._board.plan.settings.http
        family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
        try:
            listener = socket.create_server((config.host, config.port), family=family)
        except OSError as error:
            raise UserError(
                f"cannot listen on {config.listen}: {error.strerror}. Choose another with --listen"
            ) from None
        host = f"[{config.host}]" if ":" in config.host else config.host
        self._board.url = f"http://{host}:{listener.getsockname()[1]}"
        log.info("serving %s", self._board.url)
        threading.Thread(target=lambda: asyncio.run(self._serve(listener)), daemon=True).start()

    async def _serve(self, listener: socket.socket) -> None:
        app = web.Application()
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        runner = web.AppRunner(app, access_log=None)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        await asyncio.Event().wait()

    async def _metrics(self, _: web.Request) -> web.Response:
        body = await asyncio.to_thread(generate_latest, self._board.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _health(self, _: web.Request) -> web.Response:
        pulses = self._board.pulses.items()
        return _verdict([f"{name} has stalled" for name, pulse in pulses if pulse.stalled])

    async def _readiness(self, _: web.Request) -> web.Response:
        pulses = self._board.pulses.items()
        return _verdict(
            [f"{name} waits for {p.waiting_for}" for name, p in pulses if p.waiting_for]
        )


def _verdict(problems: list[str]) -> web.Response:
    return web.Response(text="\n".join(problems or ["ok"]) + "\n", status=503 if problems else 200)
