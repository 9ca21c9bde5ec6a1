"""[http]: where metrics, health checks, the API and the live page are served."""

from consumers.config.section import Section


class HttpConfig(Section, frozen=True, kw_only=True):
    listen: str = "127.0.0.1:9464"

    def __post_init__(self) -> None:
        _, colon, port = self.listen.rpartition(":")
        if not colon or not port.isdecimal() or int(port) > 65535:
            raise ValueError(f'listen must be HOST:PORT, not "{self.listen}"')

    @property
    def host(self) -> str:
        return self.listen.rpartition(":")[0].strip("[]") or "127.0.0.1"

    @property
    def port(self) -> int:
        return int(self.listen.rpartition(":")[2])
