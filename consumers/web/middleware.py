"""What every request passes through: the Host check, the token, errors and security headers."""

import hmac
import logging
from collections.abc import Collection
from typing import Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from consumers.core.config.http import HttpConfig
from consumers.core.errors import printable
from consumers.core.logs import Throttle
from consumers.core.messages.api import Error
from consumers.core.moments import UTC, reader_zone, zone_named
from consumers.web.address import as_address
from consumers.web.errors import HttpError

log = logging.getLogger(__name__)

PROBES = ("/healthz", "/readyz")
ZONE_HEADER = "Sketchwatch-Timezone"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "sketchwatch",
    "X-Content-Type-Options": "nosniff",
}


def json_response(body: Any, status: int = 200) -> web.Response:
    data = msgspec.json.encode(body) + b"\n"
    return web.Response(body=data, status=status, content_type="application/json")


def guard(
    config: HttpConfig, token: str | None, on_loopback: bool, public: Collection[str]
) -> Middleware:
    """`public` are the paths that hold no data, and so need no token."""
    names = {"localhost", config.host, urlsplit(config.advertise or "").hostname or "localhost"}
    names = {name.lower().rstrip(".") for name in (*names, *config.more_hosts)}
    checks_host = on_loopback or bool(config.allowed_hosts)
    throttle = Throttle(log)

    def admit(request: web.Request) -> None:
        if request.path in PROBES:
            return
        if checks_host:
            _check_host(request.headers.get("Host", "localhost"), names)
        if token and request.path not in public:
            _check_token(request.headers.get("Authorization", ""), token)

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            admit(request)
            reader_zone.set(_zone(request.headers.get(ZONE_HEADER, "")))
            response = await handler(request)
        except HttpError as refusal:
            response = _error(refusal.status, str(refusal), refusal.parameter, refusal.position)
        except web.HTTPNotFound:
            response = _error(404, f"nothing at {printable(request.path)}. Try /api/v1/monitors")
        except web.HTTPMethodNotAllowed:
            response = _error(405, "the API is read-only; use GET")
        except Exception as error:
            throttle.warn("failure", "cannot answer %s: %r", printable(request.path), error)
            log.debug("the cause", exc_info=True)
            response = _error(500, "the worker failed to answer; its log has the cause")
        response.headers.update(_HEADERS)
        return response

    return middleware


def _zone(name: str) -> ZoneInfo:
    try:
        return zone_named(name) if name else UTC
    except ValueError as error:
        raise HttpError(400, f"{ZONE_HEADER}: {error}") from None


def _check_host(header: str, names: Collection[str]) -> None:
    """A web site can point its own name at this machine, but cannot pose as an address."""
    try:
        host = (urlsplit(f"//{header}").hostname or "").rstrip(".")
    except ValueError:
        host = ""
    if host not in names and not as_address(host):
        raise HttpError(
            403, f'this worker is not "{printable(header)}". Add the name to [http] allowed_hosts'
        )


def _check_token(header: str, token: str) -> None:
    scheme, _, given = header.partition(" ")
    if scheme.lower() != "bearer":
        raise HttpError(401, 'a token is required; send "Authorization: Bearer TOKEN"')
    if not hmac.compare_digest(given.strip().encode(errors="replace"), token.encode()):
        raise HttpError(401, "the token is wrong")


def _error(status: int, message: str, *place: Any) -> web.Response:
    response = json_response(Error(message, *place), status)
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    elif status == 405:
        response.headers["Allow"] = "GET, HEAD"
    elif status in (429, 503):
        response.headers["Retry-After"] = "2"
    return response
