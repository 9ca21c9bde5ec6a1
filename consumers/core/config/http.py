"""[http]: where metrics, health checks, the API and the live page are served."""

import os
import re
from pathlib import Path
from urllib.parse import urlsplit

from consumers.core.config.section import Section
from consumers.core.errors import ConfigError, printable
from consumers.core.units import DAY, SECOND, Duration

TOKEN_VARIABLE = "SKETCHWATCH_HTTP_TOKEN"
_LONGEST_TOKEN = 1024


class HttpConfig(Section, frozen=True, kw_only=True):
    """The token is no key of this section, so printing the settings cannot reveal it."""

    listen: str = "127.0.0.1:9464"
    advertise: str | None = None  # The URL at which other workers reach this one.
    allowed_hosts: tuple[str, ...] | str = ()  # In the environment, separated by commas.
    token_file: str | None = None
    collector: str | None = None  # Where routers send flows, in words for the live page.
    max_range: Duration = Duration(7 * DAY)
    query_timeout: Duration = Duration(20 * SECOND)

    def __post_init__(self) -> None:
        _, colon, port = self.listen.rpartition(":")
        if not colon or not port.isdecimal() or int(port) > 65535:
            raise ValueError(f'listen must be HOST:PORT, not "{self.listen}"')
        if self.advertise is not None and not is_base_url(self.advertise):
            raise ValueError(
                'advertise must be a URL with no path or password, such as "http://10.0.0.5:9464"'
            )
        for name in self.more_hosts:
            if not re.fullmatch(r"[\w.-]+", name):
                raise ValueError(f'allowed_hosts takes host names with no port, not "{name}"')
        if min(self.max_range, self.query_timeout) <= 0:
            raise ValueError("max_range and query_timeout must be more than 0s")

    @property
    def host(self) -> str:
        return self.listen.rpartition(":")[0].strip("[]") or "127.0.0.1"

    @property
    def port(self) -> int:
        return int(self.listen.rpartition(":")[2])

    @property
    def more_hosts(self) -> list[str]:
        names = self.allowed_hosts
        return [name.strip() for name in (names.split(",") if isinstance(names, str) else names)]

    def read_token(self) -> str | None:
        """The bearer token, from the environment or else from `token_file`."""
        origin, token = TOKEN_VARIABLE, os.environ.get(TOKEN_VARIABLE)
        if not token:
            if self.token_file is None:
                return None
            origin = f"the token file {printable(self.token_file)}"
            try:
                with Path(self.token_file).open(encoding="latin-1") as file:
                    token = file.read(2 * _LONGEST_TOKEN)
            except OSError as error:
                raise ConfigError(f"cannot read {origin}: {error.strerror}") from None
        if not re.fullmatch(f"[!-~]{{1,{_LONGEST_TOKEN}}}", token.strip()):
            raise ConfigError(
                f"{origin} must hold 1 to {_LONGEST_TOKEN} ASCII characters, with no spaces"
            )
        return token.strip()


def is_base_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return bool(
            re.fullmatch(r"https?://[\w.:\[\]-]+/?", url) and parts.hostname and parts.port != 0
        )
    except ValueError:
        return False
