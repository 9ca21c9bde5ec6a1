"""Records as a router with an active timeout exports them, and a pipeline to read them."""

from consumers.core.units import SECOND, epoch_ms
from tests.support.pipeline import Pipeline
from tests.support.traffic import START_MS

STREAM = '[[streams]]\nname = "flows"\nformat = "goflow2"\ngrace = "1s"\n'
BY_HOST = 'kind = "heavy_hitters"\nkey = ["dst_addr"]\nweight = "bytes"'


def record(at_ms, length_ms, size, packets=1, **fields):
    """One that arrives `at_ms` after START_MS."""
    end_ns = int(START_MS + at_ms) * 10**6
    times = {"time_flow_start_ns": end_ns - int(length_ms) * 10**6, "time_flow_end_ns": end_ns}
    counts = {"bytes": int(size), "packets": int(packets)}
    return {"time_received_ns": end_ns, **times, "dst_addr": "192.0.2.10", **counts, **fields}


def steady(bps, timeout_s, seconds, phases_ms, **fields):
    """A flow of 1,000-byte packets for each phase. Together they carry `bps`."""
    size = bps / 8 * timeout_s / len(phases_ms)
    return [
        record(at_ms, timeout_s * SECOND, size, size / 1000, **fields)
        for phase_ms in phases_ms
        for at_ms in range(phase_ms, seconds * SECOND, timeout_s * SECOND)
    ]


def in_order(*lists):
    return sorted((r for own in lists for r in own), key=lambda r: r["time_received_ns"])


def monitors(**tables):
    return "".join(f'[[monitors]]\nname = "{name}"\n{table}\n' for name, table in tables.items())


def read(config, records, partitions=1):
    """A pipeline that has read a backlog of these records, and closed their windows."""
    pipeline = Pipeline(config, partitions)
    for partition in range(partitions):
        pipeline.append(in_order(records)[partition::partitions], partition)
    for _ in range(4):
        pipeline.run()
        pipeline.now_ms += 10 * SECOND
    return pipeline


def live(pipeline, records, seconds, step_s=1):
    """Send each record when it is due, for so many seconds. Yields after every step."""
    for _ in range(seconds // step_s):
        first_ns = pipeline.now_ms * 10**6
        due = [r for r in records if 0 <= r["time_received_ns"] - first_ns < step_s * 10**9]
        pipeline.now_ms += (step_s - 1) * SECOND
        for partition in range(count := len(pipeline.logs)):
            pipeline.append(due[partition::count], partition, pipeline.now_ms + SECOND)
        pipeline.run()
        yield (pipeline.now_ms - START_MS) // SECOND


def span_s(result):
    return [(epoch_ms(result[f"window_{edge}"]) - START_MS) / SECOND for edge in ("start", "end")]
