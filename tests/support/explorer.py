"""An explorer on the in-process pipeline, and questions to it."""

import json

import numpy as np

from consumers.events.explorer.query import Query
from consumers.events.explorer.question import Question
from tests.support.pipeline import NOW_MS
from tests.support.traffic import START_MS


def config(keys="", stream='format = "goflow2"\ngrace = "0s"', more=""):
    return (
        f'[[streams]]\nname = "flows"\ntopic = "$TOPIC"\n{stream}\n'.replace("$TOPIC", "input")
        + f'[[monitors]]\nname = "explorer"\nkind = "explorer"\n{keys}\n{more}'
    )


def ask(pipeline, start_s=0, end_s=3600, budget=2_000_000, **parameters):
    """Times are seconds from START_MS."""
    monitor = pipeline.plan.monitors["explorer"]
    times = {"start": START_MS + round(1000 * start_s), "end": START_MS + round(1000 * end_s)}
    texts = {name: str(value) for name, value in (times | parameters).items()}
    with pipeline.shard.reading(monitor) as merger:
        query = Query(monitor, Question.read(texts, NOW_MS))
        return query.run(lambda function: merger and function(merger), budget)


def flow(seconds, size, lasts_s=0, **more):
    end_ns = round((START_MS + 1000 * seconds) * 1000) * 1000
    times = {"time_flow_start_ns": end_ns - lasts_s * 10**9, "time_flow_end_ns": end_ns}
    fields = {"src_addr": "192.0.2.1", "dst_addr": "192.0.2.2", "bytes": size, "packets": 1}
    return json.dumps({"time_received_ns": end_ns, **times, **fields, **more}).encode()


def shares_within(ends_ms, lengths_ms, start_ms, end_ms):
    """Of each flow: an instant is in or out, and the rest is in proportion."""
    begins_ms = ends_ms - np.minimum(lengths_ms, 3_600_000)
    inside = np.clip(ends_ms, start_ms, end_ms) - np.clip(begins_ms, start_ms, end_ms)
    is_inside = (start_ms <= ends_ms) & (ends_ms < end_ms)
    return np.where(lengths_ms, inside / np.maximum(ends_ms - begins_ms, 1), is_inside)


def deal(pipeline, lines):
    for partition in range(len(pipeline.logs)):
        pipeline.append(lines[partition :: len(pipeline.logs)], partition)
