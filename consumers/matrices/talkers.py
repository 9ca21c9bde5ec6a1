"""Who talks to whom? The graph of each window of a flow stream, sparsified."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from msgspec import Meta

from consumers.errors import ConfigError
from consumers.formats.base import RecordFormat
from consumers.formats.batch import Batch
from consumers.matrices import results
from consumers.matrices.monitor import Collector, Seed
from consumers.matrices.sparsifier import describe, guarantee
from consumers.monitors.windowed import Top, Window, WindowConfig, WindowMonitor
from consumers.stages.merger import Json, Merger, MergerContext, Output, View
from consumers.windows.merger import WindowMerger
from sketches._codec import Reader, Writer
from sketches._keys import NO_KEYS, Keys
from sketches._native import Array
from sketches.base import Sketch, plain
from sketches.matrices import _random
from sketches.matrices.graph import GraphSparsifier

if TYPE_CHECKING:
    from rich.console import RenderableType

_BYTES_PER_LINK = 58


class Links(Sketch):
    """The exact weight between pairs of keys, either way round, for up to `capacity` pairs.

    Beyond that it keeps the pairs with the least hashes: a uniform sample, whatever the order.
    """

    _KIND = "links"

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        # One pair more than the capacity is held. Its hash says what share of the pairs is kept.
        self.pairs, self.weights, self._hashes = NO_KEYS, np.empty(0), np.empty(0, np.uint64)

    @property
    def nbytes(self) -> int:
        return _BYTES_PER_LINK * self.capacity

    @property
    def share(self) -> float:
        """The chance that a pair is among the first `capacity`."""
        return float(self._hashes[-1]) / 2**64 if len(self._hashes) > self.capacity else 1.0

    def update(self, pairs: Keys, weights: Array) -> None:
        if not len(pairs):
            return
        first, second = (column.hashes for column in pairs.columns)
        real = np.flatnonzero((first != second) & (weights > 0))
        hashes = np.concatenate([self._hashes, _pair_hashes(pairs)[real]])
        distinct, where, which = np.unique(hashes, return_index=True, return_inverse=True)
        kept = slice(self.capacity + 1)
        origins = np.concatenate([np.arange(len(self._hashes)), ~real])[where[kept]]
        self.weights = np.bincount(which, np.append(self.weights, weights[real]))[kept].astype(
            float
        )
        self.pairs, self._hashes = self.pairs.gather(pairs, origins), distinct[kept]

    def _parameters(self) -> dict[str, Any]:
        return {"capacity": self.capacity}

    def _merge(self, other: Self) -> None:
        self.update(other.pairs, other.weights)

    def _write(self, out: Writer) -> None:
        out.integer(self.capacity)
        self.pairs.write(out)
        out.array(self.weights)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls(source.integer())
        sketch.pairs = Keys.read(source)
        sketch.weights = source.array(np.float64, len(sketch.pairs))
        if len(sketch.pairs):
            source.require(sketch.pairs.width == 2, "its keys are not pairs")
            sketch._hashes = _pair_hashes(sketch.pairs)
        return sketch


def _pair_hashes(pairs: Keys) -> Array:
    first, second = (column.hashes for column in pairs.columns)
    low = _random.bits(0, _random.ROWS, np.minimum(first, second))
    return _random.bits(0, _random.COLUMNS, low + np.maximum(first, second))


class TalkersConfig(WindowConfig, frozen=True, kw_only=True):
    key: tuple[str, ...] = ("src_addr", "dst_addr")
    delta: Annotated[float, Meta(gt=0, lt=1)] = 0.1
    max_edges: Annotated[int, Meta(ge=1, le=100_000)] = 50_000
    top: Top = 10
    seed: Seed = 0


class TalkersMonitor(WindowMonitor[Links]):
    config_type = TalkersConfig
    refuses = ("group_by", "max_groups")
    default_epsilon = 0.3
    config: TalkersConfig

    def __init__(self, config: TalkersConfig, source: RecordFormat) -> None:
        if len(config.key) != 2:
            raise ConfigError(
                'key must name the two ends of an edge, such as ["src_addr", "dst_addr"]'
            )
        super().__init__(config, source)
        self._collector = Collector()

    def new_sketch(self) -> Links:
        return Links(self.config.max_edges)

    def update(self, sketch: Links, batch: Batch) -> None:
        sketch.update(self.keys(batch), self.weights(batch))

    def report(self, window: Window[Links]) -> Json:
        """The heaviest links. The sparsifier is made only for a final result."""
        links = window.sketch
        items = []
        for row in np.argsort(-links.weights, kind="stable")[: window.top or self.config.top]:
            weight, ends = plain(links.weights[row]), links.pairs.value(row)
            key = dict(zip(("between", "and"), sorted(map(self._show, ends), key=str), strict=True))
            items.append({"key": key, "estimate": weight, "lower": weight, "upper": weight})
        return {"items": items, **(self._sparsify(links) if window.final else {})}

    def guarantee(self) -> str:
        promise = guarantee(self.epsilon, self.config.delta)
        return f"{promise}, for up to {self.config.max_edges:,} links"

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        def publish(output: Output) -> None:
            graph = output.message.get("graph")
            if graph is None:
                context.publish(output)
                return
            arrays = {
                "names": np.array(graph["names"], str),
                "edges": np.array([graph["sources"], graph["targets"]], np.int64).T,
                "weights": np.array(graph["weights"], float),
            }
            for key, part in results.split(output.key, _without_graph(output.message), arrays):
                context.publish(Output(output.topic, key, part))

        return _Merger(self, replace(context, publish=publish), saved)

    def collect(self, message: Json, out_dir: Path | None) -> Json | None:
        return self._collector.collect(message, message.get("window_start", ""), out_dir)

    def render(self, message: Json) -> "RenderableType":
        from rich.console import Group
        from rich.text import Text

        lines = [message.get("summary"), message.get("file") and f"saved as {message['file']}"]
        return Group(super().render(message), *(Text(f"  {line}") for line in lines if line))

    def _show(self, value: Any) -> Any:
        field = self.config.key[0]
        return self.show((field,), (value,))[field]

    def _sparsify(self, links: Links) -> Json:
        config, count = self.config, min(len(links.pairs), links.capacity)
        sketch = GraphSparsifier(self.epsilon, config.delta, config.seed)
        columns = links.pairs.columns if count else ()
        ends = np.array([column.hashes[:count] for column in columns], np.uint64).reshape(2, count)
        nodes, where = np.unique(ends.view(np.int64), return_index=True)
        sketch.update(
            ends[0].view(np.int64), ends[1].view(np.int64), links.weights[:count] / links.share
        )
        graph = sketch.result()
        counts = "edges", len(graph.edges), round(count / links.share)
        fields = describe(*counts, graph.lowest, graph.highest, self.epsilon, config.delta)
        if links.share < 1:
            fields |= {"vacuous": True, "confidence": 0, "lowest": None, "highest": None}
            fields["summary"] = (
                f"{len(graph.edges):,} of about {fields['out_of']:,} edges; that is over "
                "max_edges, so all come from a uniform sample and no bound holds"
            )
        sources, targets = np.searchsorted(nodes, graph.edges).T.tolist()
        values = (columns[at // count].value(at % count) for at in where.tolist())
        names = [str(self._show(value)) for value in values]
        lists = {"names": names, "sources": sources, "targets": targets}
        return fields | {"nodes": len(names), "graph": lists | {"weights": graph.weights.tolist()}}


class _Merger(WindowMerger):
    """Keeps the graph, which the API serves with stored windows, off the live page."""

    def view(self) -> View:
        view = super().view()
        view.latest = view.latest and _without_graph(view.latest)
        return view


def _without_graph(result: Json) -> Json:
    return {name: value for name, value in result.items() if name != "graph"}
