"""[kafka]: the cluster, and the service's own topics in it."""

from typing import Annotated, Any

from msgspec import Meta, field

from consumers.core.config.client import client_settings
from consumers.core.config.section import Section, TopicName, check_choice
from consumers.core.config.security import SecurityConfig
from consumers.core.units import SECOND, Duration

SMALLEST_MESSAGE_LIMIT = 1_000_000
_CODECS = ("none", "gzip", "snappy", "lz4", "zstd")


def value_bytes(limit: int) -> int:
    """The largest value to send: the key, the batch's header and the codec need room too."""
    return limit * 49 // 50


class KafkaConfig(Section, frozen=True, kw_only=True):
    bootstrap: str = "127.0.0.1:9092"
    prefix: TopicName = "sketchwatch"
    replication_factor: Annotated[int, Meta(ge=1, le=100)] | None = None
    merge_partitions: Annotated[int, Meta(ge=1, le=1024)] = 4
    partials_retention_mb: Annotated[int, Meta(ge=8)] = 512
    max_message_bytes: Annotated[int, Meta(ge=SMALLEST_MESSAGE_LIMIT, le=16 << 20)] = 16 << 20
    session_timeout: Duration = Duration(8 * SECOND)
    compression: str | None = None
    rack: str | None = None
    client: dict[str, Any] = field(default_factory=dict)
    security: SecurityConfig = field(default_factory=SecurityConfig)

    def __post_init__(self) -> None:
        for server in self.servers:
            host, _, port = server.rpartition(":")
            if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
                raise ValueError(f'bootstrap must be HOST:PORT[,HOST:PORT...], not "{server}"')
        if not SECOND <= self.session_timeout <= 1800 * SECOND:
            raise ValueError("session_timeout must be between 1s and 30m")
        if self.compression is not None:
            check_choice("compression", self.compression, _CODECS)
        client_settings(self.client)

    @property
    def client_settings(self) -> dict[str, str]:
        return client_settings(self.client) | ({"client.rack": self.rack} if self.rack else {})

    @property
    def servers(self) -> list[str]:
        servers = [server.strip() for server in self.bootstrap.split(",")]
        return [server if ":" in server else f"{server}:9092" for server in servers]

    @property
    def value_bytes(self) -> int:
        # A broker also refuses a message that is larger than a segment.
        return value_bytes(min(self.max_message_bytes, self.segment_bytes))

    @property
    def segment_bytes(self) -> int:
        return min((self.partials_retention_mb << 20) // 8, 64 << 20)

    def topic(self, name: str) -> str:
        return f"{self.prefix}.{name}"

    def ingest_group(self, stream: str) -> str:
        return f"{self.prefix}.ingest.{stream}"

    @property
    def merge_group(self) -> str:
        return f"{self.prefix}.merge"
