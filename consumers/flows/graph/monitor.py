"""Who talks to whom? The graph of each window of a flow stream, sparsified."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from consumers.core.config.section import Probability
from consumers.core.errors import ConfigError
from consumers.core.merger import Output
from consumers.core.messages.common import Json
from consumers.core.messages.results import Entry, Graph, Report, WindowResult
from consumers.core.messages.sparsifiers import describe, guarantee
from consumers.events.config import Top, WindowConfig
from consumers.events.format import RecordFormat
from consumers.events.monitor import WindowMonitor
from consumers.events.window import Window
from consumers.flows.graph.sketch import EdgeSample
from consumers.formats import npz
from sketches.base import plain
from sketches.matrices.graph import GraphSparsifier


class FlowSparsifierConfig(WindowConfig, frozen=True, kw_only=True):
    key: tuple[str, ...] = ("src_addr", "dst_addr")
    delta: Probability = 0.1
    max_edges: Annotated[int, Meta(ge=1, le=100_000)] = 50_000
    top: Top = 10
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0


class FlowSparsifierMonitor(WindowMonitor[EdgeSample]):
    config_type = FlowSparsifierConfig
    question = "links between {key} by {weight}"
    refuses = ("group_by", "max_groups")
    default_epsilon = 0.3
    config: FlowSparsifierConfig

    def __init__(self, config: FlowSparsifierConfig, source: RecordFormat) -> None:
        if len(config.key) != 2:
            raise ConfigError(
                'key must name the two ends of an edge, such as ["src_addr", "dst_addr"]'
            )
        super().__init__(config, source)

    def new_sketch(self) -> EdgeSample:
        return EdgeSample(self.config.max_edges)

    def report(self, window: Window[EdgeSample]) -> Report:
        """The heaviest links. The sparsifier is made only for a final result."""
        links = window.sketch
        items = []
        for row in np.argsort(-links.weights, kind="stable")[: window.top]:
            weight, ends = plain(links.weights[row]), links.pairs.value(row)
            key = dict(zip(("between", "and"), sorted(map(self._show, ends), key=str), strict=True))
            items.append(Entry(key, weight, weight, weight))
        return Report(items=items, **(self._sparsify(links) if window.final else {}))

    def guarantee(self) -> str:
        promise = guarantee(self.epsilon, self.config.delta)
        return f"{promise}, for up to {self.config.max_edges:,} links"

    def outputs(self, key: str, result: WindowResult) -> Iterator[Output]:
        arrays = {}
        if graph := result.graph:
            arrays = {
                "names": np.array(graph.names, str),
                "edges": np.array([graph.sources, graph.targets], np.int64).T,
                "weights": np.array(graph.weights, float),
            }
        for part_key, part in npz.split(key, replace(result, graph=None), arrays):
            yield Output("estimates", part_key, part)

    def _show(self, value: Any) -> Any:
        field = self.config.key[0]
        return self.selection.show((field,), (value,))[field]

    def _sparsify(self, links: EdgeSample) -> Json:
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
        edges = Graph(names, sources, targets, graph.weights.tolist())
        return fields | {"nodes": len(names), "graph": edges}
