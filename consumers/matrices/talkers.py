"""Who talks to whom? The graph of each window of a flow stream, sparsified."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from msgspec import Meta

from consumers.config.section import Probability
from consumers.errors import ConfigError
from consumers.formats.base import RecordFormat
from consumers.formats.batch import Batch
from consumers.matrices import results
from consumers.matrices.collector import Collector
from consumers.matrices.links import Links
from consumers.matrices.monitor import Seed
from consumers.matrices.sparsifier import describe, guarantee
from consumers.monitors.config import Top, WindowConfig
from consumers.monitors.windowed import Window, WindowMonitor
from consumers.stages.merger import Json, Merger, MergerContext, Output, View
from consumers.windows.merger import WindowMerger
from sketches.base import plain
from sketches.matrices.graph import GraphSparsifier

if TYPE_CHECKING:
    from rich.console import RenderableType


class TalkersConfig(WindowConfig, frozen=True, kw_only=True):
    key: tuple[str, ...] = ("src_addr", "dst_addr")
    delta: Probability = 0.1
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
        for row in np.argsort(-links.weights, kind="stable")[: window.top]:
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
