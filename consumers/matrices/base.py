"""What the reader and the merger need of a matrix monitor."""

from abc import abstractmethod
from typing import Annotated, ClassVar

from msgspec import Meta
from prometheus_client import Counter

from consumers.core.messages.matrices import MatrixResult
from consumers.core.metrics import Metrics
from consumers.core.monitor import Monitor, MonitorConfig
from consumers.core.units import DAY, MINUTE, SECOND, Duration, with_prefix
from consumers.matrices.chunk import Chunk, ChunkHeader
from consumers.matrices.work import Work

Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]


# Peak memory as a multiple of the sketch's size. It covers the factorisations, the snapshot and the
# result in base64.
_COPIES = 5


class MatrixConfig(MonitorConfig, frozen=True, kw_only=True):
    seed: Seed = 0
    window_size: Annotated[int, Meta(ge=1, le=10**12)] = 10_000
    timeout: Duration = Duration(10 * MINUTE)
    retention: Duration = Duration(7 * DAY)
    memory_mb: Annotated[int, Meta(ge=1, le=16_384)] = 1024

    def __post_init__(self) -> None:
        if min(self.timeout, self.retention) < SECOND:
            raise ValueError("timeout and retention must be at least 1s")


class MatrixMethod(Monitor):
    result_type: ClassVar[type[MatrixResult]]
    config: MatrixConfig

    @property
    def memory(self) -> int:
        return self.config.memory_mb * 10**6

    @abstractmethod
    def numbers(self, header: ChunkHeader) -> float:
        """How many numbers the sketch of this chunk's matrix holds. May raise ValueError."""

    @abstractmethod
    def work(self, header: ChunkHeader, saved: list[bytes]) -> Work:
        """New work for the matrix of this chunk, or else what `Work.save` gave."""

    @abstractmethod
    def guarantee(self) -> str: ...

    def digest(self, chunk: Chunk) -> bytes:
        """What the first pass needs of a chunk. This runs in the ingest stage."""
        return chunk.encode()

    def admit(self, header: ChunkHeader) -> None:
        """Raise ValueError, before any memory is taken, for a matrix that cannot be sketched."""
        self.require_memory(8 * self.numbers(header), "a {:,} × {:,} matrix".format(*header.sides))

    def require_memory(self, nbytes: float, what: str = "it") -> None:
        if _COPIES * nbytes > self.memory:
            hint = (
                ""
                if getattr(self.config, "sparse", True)
                else ". If it is sparse, set sparse = true"
            )
            raise ValueError(
                f"{what} needs {with_prefix(_COPIES * nbytes, 'B')} to sketch, "
                f"and memory_mb is {self.config.memory_mb}{hint}"
            )

    def outcomes(self, metrics: Metrics) -> dict[str, Counter]:
        counter = metrics.counter("matrices", "Matrices that have ended.", "monitor", "outcome")
        return {
            name: counter.labels(self.name, name) for name in ("completed", "failed", "expired")
        }

    def sample_bytes(self, dense_numbers: int) -> int:
        """What a sparse sample may take: as much as the dense one, or half of what is allowed."""
        return min(8 * dense_numbers, self.memory // (2 * _COPIES))
