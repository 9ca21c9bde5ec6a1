"""Asks a worker over HTTP."""

import http.client
from contextlib import closing
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec

from consumers.core.config.http import TOKEN_VARIABLE, is_base_url
from consumers.core.errors import UserError, printable
from consumers.core.messages.api import cause_in
from consumers.core.screen import Screen

_TIMEOUT_S = 10
_MAX_BYTES = 32 << 20

T = TypeVar("T")


class Client:
    """It uses no proxy and follows no redirect, so the token goes to the named worker alone."""

    def __init__(self, url: str, token: str | None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        if not is_base_url(self.url):
            raise UserError("--url takes a URL with no path or password, such as http://host:9464")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def screen(self, open_windows: bool) -> Screen:
        body = self.get("/live.json?open=1" if open_windows else "/live.json")
        try:
            return msgspec.json.decode(body, type=Screen)
        except msgspec.DecodeError:
            raise self._not_a_worker() from None

    def ask(self, path: str, kind: type[T], query_timeout_ms: int) -> T:
        """The answer to a question that may take as long as a query may."""
        body = self.get(path, timeout_s=query_timeout_ms / 1000 + 10)
        try:
            return msgspec.json.decode(body, type=kind)
        except msgspec.DecodeError:
            raise UserError(f"{self.url} is not a sketchwatch worker of this release") from None

    def get(
        self, path: str, accept: tuple[int, ...] = (200,), timeout_s: float = _TIMEOUT_S
    ) -> bytes:
        """The body of the answer. Raises UserError unless its status is one to accept."""
        parts = urlsplit(self.url)
        connect = (
            http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        )
        try:
            with closing(connect(parts.netloc, timeout=timeout_s)) as connection:
                connection.request("GET", path, headers=self._headers)
                response = connection.getresponse()
                body = response.read(_MAX_BYTES)
            if response.status in accept:
                return body
            cause = cause_in(body)
        except TimeoutError:
            raise UserError(f"{self.url} has not answered for {timeout_s:g}s") from None
        except (OSError, UnicodeError) as error:
            cause = printable(getattr(error, "strerror", None) or error)
            raise UserError(
                f"cannot reach {self.url}: {cause}. Is a worker running there?"
            ) from None
        except (http.client.HTTPException, msgspec.DecodeError):
            raise self._not_a_worker() from None
        if response.status == 401:
            cause = "the token is wrong" if self._headers else f"set {TOKEN_VARIABLE} to its token"
        raise UserError(f"{self.url} refused: {cause}")

    def _not_a_worker(self) -> UserError:
        return UserError(f"{self.url} is not a sketchwatch worker of this release")
