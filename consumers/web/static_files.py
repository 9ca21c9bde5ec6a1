"""The page's own files. They hold no data, so they need no token."""

from importlib import resources
from pathlib import PurePath

from aiohttp import web

_FOLDER = resources.files("consumers.web").joinpath("static")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_NAMES = sorted(file.name for file in _FOLDER.iterdir() if PurePath(file.name).suffix in _TYPES)
_PAGES = "explore", "incidents", "report"
# The file behind each path.
PATHS = {"/": "index.html"} | {f"/{page}": f"{page}.html" for page in _PAGES}
PATHS |= {"/links": "usage.html", "/customers": "usage.html"}
PATHS |= {f"/{name}": name for name in _NAMES if not name.endswith(".html")}


def routes() -> list[web.RouteDef]:
    return [web.get(path, _file) for path in PATHS]


async def _file(request: web.Request) -> web.Response:
    name = PATHS[request.path]
    body, content_type = _FOLDER.joinpath(name).read_bytes(), _TYPES[PurePath(name).suffix]
    return web.Response(body=body, content_type=content_type, charset="utf-8")
