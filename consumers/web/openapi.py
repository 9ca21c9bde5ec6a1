"""The API's description of itself, and the JSON Schema of each published message."""

import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from consumers.core.errors import printable, suggest
from consumers.core.messages import MESSAGES
from consumers.core.messages.api import Error
from consumers.core.messages.common import Json
from consumers.web.errors import HttpError
from consumers.web.middleware import json_response

_DIALECT = "https://json-schema.org/draft/2020-12/schema"


class ApiRoute(NamedTuple):
    path: str
    handler: Handler
    summary: str
    answer: Any  # The type of its JSON.
    parameters: Mapping[str, str] = {}  # What each query parameter means.
    details: str = ""


def serve(routes: Sequence[ApiRoute]) -> list[web.RouteDef]:
    """The routes, together with those that describe them."""

    async def description(_: web.Request) -> web.Response:
        return json_response(_describe(everything))

    everything = [
        *routes,
        ApiRoute("/api/v1/schemas", _names, "The names of the published messages", dict[str, Any]),
        ApiRoute("/api/v1/schemas/{name}", _schema, "One message's JSON Schema", dict[str, Any]),
        ApiRoute("/api/v1/openapi.json", description, "This description", dict[str, Any]),
    ]
    return [web.get(route.path, route.handler) for route in everything]


async def _names(_: web.Request) -> web.Response:
    return json_response({"schemas": list(MESSAGES)})


async def _schema(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    if name not in MESSAGES:
        raise HttpError(404, f'no message "{printable(name)}". {suggest(name[:100], MESSAGES)}')
    return json_response({"$schema": _DIALECT, **msgspec.json.schema(MESSAGES[name])})


def _describe(routes: Sequence[ApiRoute]) -> Json:
    (error, *answers), components = msgspec.json.schema_components(
        [Error, *(route.answer for route in routes)], ref_template="#/components/schemas/{name}"
    )

    def response(description: str, schema: Json) -> Json:
        return {"description": description, "content": {"application/json": {"schema": schema}}}

    def operation(route: ApiRoute, answer: Json) -> Json:
        places = [
            {"name": n, "in": "path", "required": True} for n in re.findall("{(.*?)}", route.path)
        ]
        places += [
            {"name": n, "in": "query", "description": d} for n, d in route.parameters.items()
        ]
        return {
            "summary": route.summary,
            **({"description": route.details} if route.details else {}),
            "parameters": [place | {"schema": {"type": "string"}} for place in places],
            "responses": {"200": response("OK", answer), "default": response("Refused", error)},
        }

    return {
        "openapi": "3.1.0",
        "info": {"title": "sketchwatch", "version": version("sketchwatch")},
        "security": [{"token": []}, {}],
        "paths": {r.path: {"get": operation(r, a)} for r, a in zip(routes, answers, strict=True)},
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
