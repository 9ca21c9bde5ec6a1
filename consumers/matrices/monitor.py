"""What the monitors of a matrix stream share."""

import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from msgspec import Meta
from prometheus_client import Counter

from consumers.errors import UserError, printable
from consumers.formats.base import Format
from consumers.matrices.allocator import share_one_heap
from consumers.matrices.chunk import Chunk, Header
from consumers.matrices.format import MatrixChunks
from consumers.matrices.merger import MatrixMerger
from consumers.matrices.reader import MatrixReader
from consumers.matrices.results import ResultReader
from consumers.metrics import Metrics
from consumers.monitors.base import Cost, Monitor, MonitorConfig
from consumers.stages.merger import Json, Merger, MergerContext
from consumers.units import DAY, MINUTE, SECOND, Duration, with_prefix
from sketches._native import Array

if TYPE_CHECKING:
    from rich.console import RenderableType

Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Outcome = tuple[Json, dict[str, Array]]  # A result's own fields, with a `summary`, and its arrays.

# Besides a sketch there are its factorisations, its snapshot and its result in base64.
_COPIES = 5
NO_BETTER = "a bound no better than the zero matrix"


class MatrixConfig(MonitorConfig, frozen=True, kw_only=True):
    seed: Seed = 0
    window_size: Annotated[int, Meta(ge=1, le=10**12)] = 10_000
    timeout: Duration = Duration(10 * MINUTE)
    retention: Duration = Duration(7 * DAY)
    memory_mb: Annotated[int, Meta(ge=1, le=16_384)] = 1024

    def __post_init__(self) -> None:
        if min(self.timeout, self.retention) < SECOND:
            raise ValueError("timeout and retention must be at least 1s")


class Work(ABC):
    """A monitor's computation on one matrix. It raises ValueError if the matrix is at fault."""

    sketch: Any

    @property
    def nbytes(self) -> int:
        return int(self.sketch.nbytes)

    @abstractmethod
    def take(self, digest: bytes) -> None:
        """The first pass: add what `MatrixMonitor.digest` made of a chunk."""

    def end_pass(self, entries: int) -> bool:
        """All chunks, which hold this many values, have been given. True to get them again."""
        return False

    def retake(self, chunk: Chunk) -> None:
        """A later pass."""
        self.sketch.update(chunk.values, chunk.header.row, chunk.header.column)

    def save(self) -> list[bytes]:
        return [self.sketch.to_bytes()]

    @abstractmethod
    def result(self) -> Outcome: ...


class Collector:
    """For `replay`: puts results together, and writes their arrays to files."""

    def __init__(self) -> None:
        self._reader = ResultReader()
        self._names: set[str] = set()

    def collect(self, message: Json, name: str, out_dir: Path | None) -> Json | None:
        result = self._reader.add(message)
        if result is None or not result.npz or out_dir is None:
            return result and result.message
        # The producer chooses the name, so it must not be able to choose the folder.
        stem = unique = re.sub(r"[^A-Za-z0-9_.-]", "_", f"{message['monitor']}-{name}")[:200]
        copy = 1
        while unique.lower() in self._names:
            copy += 1
            unique = f"{stem}-{copy}"
        self._names.add(unique.lower())
        path = out_dir / f"{unique}.npz"
        try:
            path.write_bytes(result.npz)
        except OSError as error:
            raise UserError(f"cannot write {printable(path)}: {error.strerror}") from None
        return {**result.message, "file": str(path.absolute())}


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


def share(part: float, whole: float) -> str:
    percent = 100 * part / whole if whole else 0
    if percent < 0.001:  # What is left is rounding, which depends on the order of the chunks.
        return "0%"
    return f"{percent:.3g}%" if percent < 100 else f"{percent:,.0f}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
