"""What the monitors of a matrix stream share."""

from abc import abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta
from prometheus_client import Counter

from consumers.errors import printable
from consumers.formats.base import Format
from consumers.matrices.allocator import share_one_heap
from consumers.matrices.chunk import Chunk, Header
from consumers.matrices.collector import Collector
from consumers.matrices.format import MatrixChunks
from consumers.matrices.merger import MatrixMerger
from consumers.matrices.reader import MatrixReader
from consumers.matrices.work import Work
from consumers.metrics import Metrics
from consumers.monitors.base import Cost, Monitor, MonitorConfig
from consumers.stages.merger import Json, Merger, MergerContext
from consumers.units import DAY, MINUTE, SECOND, Duration, with_prefix

if TYPE_CHECKING:
    from rich.console import RenderableType

Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]


# Besides a sketch there are its factorisations, its snapshot and its result in base64.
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


class MatrixMonitor(Monitor):
    format_type = MatrixChunks
    reader_type = MatrixReader
    adjustable = ("timeout", "retention", "memory_mb")

    config: MatrixConfig

    def __init__(self, config: MatrixConfig, source: Format) -> None:
        super().__init__(config, source)
        self.memory = config.memory_mb * 10**6
        self._collector = Collector()
        share_one_heap()

    @abstractmethod
    def numbers(self, header: Header) -> float:
        """How many numbers the sketch of this chunk's matrix holds. May raise ValueError."""

    @abstractmethod
    def work(self, header: Header, saved: list[bytes]) -> Work:
        """New work for the matrix of this chunk, or else what `Work.save` gave."""

    @abstractmethod
    def guarantee(self) -> str: ...

    def digest(self, chunk: Chunk) -> bytes:
        """What the first pass needs of a chunk. This runs in the ingest stage."""
        return chunk.encode()

    def admit(self, header: Header) -> None:
        """Raise ValueError, before any memory is taken, for a matrix that cannot be sketched."""
        self.require_memory(8 * self.numbers(header), "a {:,} × {:,} matrix".format(*header.sides))

    def require_memory(self, nbytes: float, what: str = "it") -> None:
        if _COPIES * nbytes > self.memory:
            raise ValueError(
                f"{what} needs {with_prefix(_COPIES * nbytes, 'B')} to sketch, "
                f"and memory_mb is {self.config.memory_mb}"
            )

    def outcomes(self, metrics: Metrics) -> dict[str, Counter]:
        counter = metrics.counter("matrices", "Matrices that have ended.", "monitor", "outcome")
        return {
            name: counter.labels(self.name, name) for name in ("completed", "failed", "expired")
        }

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return MatrixMerger(self, context, saved)

    def cost(self) -> Cost:
        return Cost(self.memory, "matrix, at most", self.guarantee())

    def collect(self, message: Json, out_dir: Path | None) -> Json | None:
        window = f"-{message['window']['start']}" if "window" in message else ""
        return self._collector.collect(message, message["matrix"] + window, out_dir)

    def render(self, message: Json) -> "RenderableType":
        from rich.text import Text

        text = Text()
        text.append(message["monitor"], "bold")
        text.append(f"  {printable(message['matrix'])}")
        if window := message.get("window"):
            text.append(f"  {window['of']} {window['start']:,} to {window['end'] - 1:,}")
        if message["shape"]:
            text.append("  {:,} × {:,}".format(*message["shape"]))
        text.append(
            f"\n  {printable(message['summary'], 1200)}", "red" if "error" in message else ""
        )
        if values := message.get("coefficients"):
            more = f" and {len(values) - 8:,} more" if len(values) > 8 else ""
            text.append(f"\n  coefficients {', '.join(f'{x:.6g}' for x in values[:8])}{more}")
        if "file" in message:
            text.append(f"\n  saved as {printable(message['file'], 1000)}")
        return text
