"""The names that a config can use. A new format or kind of monitor is one line here.

Each is loaded on first use, so that watching flows imports neither scipy nor an HTML parser.
"""

from pkgutil import resolve_name

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, printable, suggest
from consumers.core.format import Format
from consumers.core.monitor import Monitor
from consumers.events.format import RecordFormat
from consumers.events.json_and_csv import Events
from consumers.events.where import Where
from consumers.flows.collectors import recognition
from consumers.flows.format import Flows
from consumers.flows.inventory.context import FlowContext
from consumers.flows.inventory.inventory import Inventory

FORMATS = {
    "auto": "consumers.flows.open_formats:AnyFlows",
    "goflow2": "consumers.flows.format:Goflow2",
    "goflow2-protobuf": "consumers.flows.format:Goflow2Protobuf",
    "nfdump": "consumers.flows.format:Nfdump",
    "pmacct": "consumers.flows.format:Pmacct",
    "flows": "consumers.flows.open_formats:MappedFlows",
    "json": "consumers.events.json_and_csv:JsonEvents",
    "csv": "consumers.events.json_and_csv:CsvEvents",
    "documents": "consumers.documents.format:Documents",
    "matrix": "consumers.matrices.format:MatrixChunks",
}
KINDS = {
    "heavy_hitters": "consumers.events.kinds.heavy_hitters:HeavyHittersMonitor",
    "distinct": "consumers.events.kinds.distinct:DistinctMonitor",
    "f2": "consumers.events.kinds.f2:F2Monitor",
    "l2_heavy_hitters": "consumers.events.kinds.l2_heavy_hitters:L2HeavyHittersMonitor",
    "spread": "consumers.events.kinds.spread:SpreadMonitor",
    "prefixes": "consumers.events.kinds.prefixes:PrefixesMonitor",
    "changes": "consumers.events.kinds.changes:ChangesMonitor",
    "majority": "consumers.events.kinds.majority:MajorityMonitor",
    "sample": "consumers.events.kinds.sample:SampleMonitor",
    "count": "consumers.events.kinds.count:CountMonitor",
    "attacks": "consumers.flows.attacks.monitor:AttacksMonitor",
    "usage": "consumers.flows.usage.monitor:UsageMonitor",
    "explorer": "consumers.events.explorer.monitor:ExplorerMonitor",
    "duplicates": "consumers.documents.monitor:DuplicatesMonitor",
    "product": "consumers.matrices.product:ProductMonitor",
    "frequent_directions": "consumers.matrices.frequent_directions:FrequentDirectionsMonitor",
    "cur": "consumers.matrices.cur:CurMonitor",
    "least_squares": "consumers.matrices.least_squares:LeastSquaresMonitor",
    "sparsifier": "consumers.matrices.sparsifier:SparsifierMonitor",
}
_KINDS_FOR_FLOWS = {"sparsifier": "consumers.flows.graph.monitor:FlowSparsifierMonitor"}


def open_format(
    stream: StreamConfig, inventory: Inventory | None = None, *, strict: bool = True
) -> Format:
    """Without `strict`, for a monitor from another worker's config, any name is accepted."""
    if stream.format not in FORMATS:
        hint = suggest(stream.format, FORMATS)
        raise ConfigError(f'unknown format "{printable(stream.format)}". {hint}')
    kind = resolve_name(FORMATS[stream.format])
    source: Format = kind(stream, recognition) if issubclass(kind, Events) else kind(stream)
    if isinstance(source, Flows) and inventory:
        source.context = FlowContext(inventory, strict=strict)
    if stream.where:
        if not isinstance(source, RecordFormat):
            raise ConfigError(f'"where" is for flows and events, not for {stream.format}')
        source.context.where = Where(stream.where, source)
    return source


def monitor_type(kind: object, source: Format) -> type[Monitor]:
    kinds = KINDS | _KINDS_FOR_FLOWS if isinstance(source, Flows) else KINDS
    if not isinstance(kind, str) or kind not in kinds:
        problem = (
            'the key "kind" is required' if kind is None else f'unknown kind "{printable(kind)}"'
        )
        raise ConfigError(f"{problem}. {suggest(str(kind or ''), kinds)}")
    found: type[Monitor] = resolve_name(kinds[kind])
    return found
