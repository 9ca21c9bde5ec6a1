"""What a worker will take, from its config. `benchmarks.service.memory` measures the constants."""

from typing import NamedTuple

from consumers.events.format import RecordFormat
from consumers.runtime.plan import Plan

_MB = 10**6
_PROCESS = 240 * _MB  # Python, the compiled kernels and the clients, idle.
_STREAM = 100 * _MB  # Fetched and decompressed messages, while a backlog is read.
_PARTITION = _MB // 10
_SHARD = 24 * _MB  # RocksDB's buffers and cache.
_SHARD_DISK = 64 * _MB  # Its logs, and files that wait to be compacted.


class Sizing(NamedTuple):
    """Bytes at most, for a worker that has every partition."""

    ingest: int
    merge: int
    both: int
    disk: int


def predict(plan: Plan, partitions: int) -> Sizing:
    shards = plan.settings.kafka.merge_partitions
    each = [monitor.footprint(partitions, shards) for monitor in plan.by_id.values()]
    ingest = len(plan.streams) * (_STREAM + partitions * _PARTITION) + sum(f.ingest for f in each)
    merge = shards * _SHARD + sum(f.merge for f in each)
    disk = shards * _SHARD_DISK + sum(f.disk for f in each)
    formats = (stream.format for stream in plan.streams.values())
    contexts = (source.context.nbytes for source in formats if isinstance(source, RecordFormat))
    process = _PROCESS + max(contexts, default=0)  # Streams share the networks and databases.
    return Sizing(process + ingest, process + merge, process + ingest + merge, disk)
