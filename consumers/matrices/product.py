"""What is AB, or AAᵀ, roughly?"""

from typing import Annotated, Any

from msgspec import Meta

from consumers.core.messages.matrices import ProductResult
from consumers.core.units import counted
from consumers.matrices.base import MatrixConfig
from consumers.matrices.chunk import Chunk, ChunkHeader, Count, decode
from consumers.matrices.monitor import MatrixMonitor
from consumers.matrices.work import Outcome, Work, approximation_fields, share
from sketches.matrices.product import PROBES, ProductSketch, TwoPassProduct
from sketches.matrices.sparse_product import SparseProductSketch, TwoPassSparseProduct


class ProductConfig(MatrixConfig, frozen=True, kw_only=True):
    samples: Annotated[int, Meta(ge=1, le=100_000)] = 200
    optimal: bool = True
    split: Count | None = None
    sparse: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sparse and not self.optimal:
            raise ValueError("sparse = true always draws in the best way; leave optimal out")


class ProductMonitor(MatrixMonitor):
    config_type = ProductConfig
    result_type = ProductResult
    question = "matrix products in {stream}"
    config: ProductConfig

    def split(self, header: ChunkHeader) -> int | None:
        """How many of the rows are A's. The rest are Bᵀ's."""
        split, height = header.split or self.config.split, header.sides[0]
        if split is not None and split >= height:
            raise ValueError(f"split is {split}, which leaves none of its {height} rows for B")
        return split

    def max_bytes(self, height: int) -> int:
        # A full column takes twice its dense size and three numbers, and one must always fit.
        return self.sample_bytes(max(height * self.config.samples, 2 * height + 3))

    def numbers(self, header: ChunkHeader) -> float:
        height, width = header.sides
        self.split(header)
        if self.config.sparse:
            cut = 0 if header.is_whole("columns") else width * (PROBES + 3)
            return self.max_bytes(height) / 8 + height * PROBES + cut
        if header.is_whole("columns"):
            return height * (self.config.samples + PROBES)
        return height * (min(self.config.samples, width) + PROBES) + width * (PROBES + 2)

    def digest(self, chunk: Chunk) -> bytes:
        return chunk.encode() if chunk.header.is_whole("columns") else b""

    def work(self, header: ChunkHeader, saved: list[bytes]) -> Work:
        return _Product(self, header, saved)

    def guarantee(self) -> str:
        if self.config.sparse:
            return f"unbiased, from what fits the memory of {self.config.samples} dense columns"
        return f"E‖AB − CR‖F² at most ‖A‖F²‖B‖F² / {self.config.samples}"


class _Product(Work):
    """One pass while chunks are whole columns. Any other chunk makes it read the topic again."""

    def __init__(self, monitor: ProductMonitor, header: ChunkHeader, saved: list[bytes]) -> None:
        self._config, self._shape, self._split = monitor.config, header.sides, monitor.split(header)
        self._max_bytes = monitor.max_bytes(header.sides[0])
        self._mode = saved[1] if saved else b"whole" if header.is_whole("columns") else b"cut"
        if saved:
            self.sketch = self._kind().from_bytes(saved[0])
        else:
            self._start()

    def take(self, digest: bytes) -> None:
        if self._mode != b"whole":
            return
        if digest:
            chunk = decode(digest)
            self.sketch._add_stacked(chunk.values, chunk.header.column)
        else:
            self._mode = b"cut"
            self._start()

    def end_pass(self, entries: int) -> bool:
        if self._mode == b"cut":
            self._mode = b"reread"
            return True
        return self._mode == b"reread" and self.sketch.end_pass()

    def save(self) -> list[bytes]:
        return [*super().save(), self._mode]

    def result(self) -> Outcome:
        product = self.sketch.result()
        name = "AAᵀ" if self._split is None else "AB"
        summary = (
            f"{name} from {counted(len(product.indices), 'column')}, "
            f"Frobenius error about {share(product.error, product.norm)} of its norm; "
            f"bound on its mean {share(product.bound, product.norm)}"
        )
        advice = "Raise samples"
        advice += ", or use frequent_directions for a dense AAᵀ." if self._split is None else "."
        arrays = {"C": product.C, "R": product.R, "indices": product.indices}
        return approximation_fields(summary, product, advice), arrays

    def _kind(self) -> Any:
        if self._mode == b"whole":
            return SparseProductSketch if self._config.sparse else ProductSketch
        return TwoPassSparseProduct if self._config.sparse else TwoPassProduct

    def _start(self) -> None:
        config, height, split = self._config, self._shape[0], self._split
        keys = {"samples": config.samples, "optimal": config.optimal}
        if config.sparse:
            keys = {"max_bytes": self._max_bytes}
        sides: tuple[Any, int | None] = self._shape, split
        if self._mode == b"whole":
            sides = (height, None) if split is None else (split, height - split)
        self.sketch = self._kind()(*sides, seed=config.seed, **keys)
