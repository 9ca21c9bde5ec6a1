"""[kafka]: the cluster, and the service's own topics in it."""

from typing import Annotated

from msgspec import Meta, field

from consumers.config.section import Section, TopicName
from consumers.config.security import SecurityConfig
from consumers.units import SECOND, Duration


class KafkaConfig(Section, frozen=True, kw_only=True):
    bootstrap: str = "127.0.0.1:9092"
    prefix: TopicName = "sketchwatch"
    replication_factor: Annotated[int, Meta(ge=1, le=100)] | None = None
    merge_partitions: Annotated[int, Meta(ge=1, le=1024)] = 4
    partials_retention_mb: Annotated[int, Meta(ge=8)] = 512
    max_message_bytes: Annotated[int, Meta(ge=1_000_000, le=16 << 20)] = 16 << 20
    session_timeout: Duration = Duration(8 * SECOND)
    security: SecurityConfig = field(default_factory=SecurityConfig)

    def __post_init__(self) -> None:
        for server in self.servers:
            host, _, port = server.rpartition(":")
            if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
                raise ValueError(f'bootstrap must be HOST:PORT[,HOST:PORT...], not "{server}"')
        if not SECOND <= self.session_timeout <= 1800 * SECOND:
            raise ValueError("session_timeout must be between 1s and 30m")

    @property
    def servers(self) -> list[str]:
        servers = [server.strip() for server in self.bootstrap.split(",")]
        return [server if ":" in server else f"{server}:9092" for server in servers]

    @property
    def value_bytes(self) -> int:
        """The largest value to send: the key, the batch's header and the codec need room too."""
        return self.max_message_bytes * 49 // 50

    def topic(self, name: str) -> str:
        return f"{self.prefix}.{name}"

    def ingest_group(self, stream: str) -> str:
        return f"{self.prefix}.ingest.{stream}"

    @property
    def merge_group(self) -> str:
        return f"{self.prefix}.merge"
