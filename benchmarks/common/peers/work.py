"""The work that the Python peers do for each record: DataSketches in a dictionary of windows.

Every peer takes BOOTSTRAP TOPIC ENCODING WARM_UP LIMIT. It prints a line of JSON after WARM_UP
records and another, with its answers, after LIMIT, and then waits to be killed.
"""

import json
import signal
import sys
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any

import datasketches
import msgspec
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

BOOTSTRAP, TOPIC, ENCODING = sys.argv[1:4]
WARM_UP, LIMIT = map(int, sys.argv[4:6])
GROUP = f"bench-{uuid.uuid4().hex}"
_MINUTE_NS = 60 * 10**9


class _Flow(msgspec.Struct, gc=False):
    time_received_ns: int
    sampling_rate: int
    bytes: int
    src_addr: str
    dst_addr: str


def _protobuf_parser() -> Callable[[bytes], Any]:
    """Only the fields in use are declared, so the others are skipped."""
    file = descriptor_pb2.FileDescriptorProto(name="flow.proto", syntax="proto3")
    message = file.message_type.add(name="Flow")
    numbers = {
        "sampling_rate": 3,
        "src_addr": 6,
        "dst_addr": 7,
        "bytes": 9,
        "time_received_ns": 110,
    }
    for name, number in numbers.items():
        message.field.add(name=name, number=number, label=1, type=12 if "addr" in name else 4)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Flow")).FromString  # type: ignore[no-any-return,unused-ignore]


def mark(records: int, **more: Any) -> None:
    times = {"cpu_s": time.process_time(), "wall_s": time.monotonic()}
    print(json.dumps({"records": records, **times, **more}), flush=True)


def _new_window() -> tuple[Any, Any, Any]:
    return (
        datasketches.frequent_strings_sketch(12),
        datasketches.hll_sketch(14, datasketches.tgt_hll_type.HLL_8),
        datasketches.count_min_sketch(3, 1478),
    )


def make_counter() -> Callable[[bytes, int], None]:
    """A function to call with each message's value and partition."""
    windows: dict[int, tuple[Any, Any, Any]] = defaultdict(_new_window)
    taken: Counter[int] = Counter()
    is_json, count = ENCODING == "json", 0
    decode, parse = msgspec.json.Decoder(_Flow).decode, _protobuf_parser()

    def add(value: bytes, partition: int) -> None:
        nonlocal count
        if is_json:
            flow: Any = decode(value)
            source, destination = flow.src_addr, flow.dst_addr
        else:
            flow = parse(value[1 + (value[0] >> 7) :])
            source, destination = flow.src_addr.hex(), flow.dst_addr.hex()
        size = flow.bytes * (flow.sampling_rate or 1)
        talkers, sources, pairs = windows[flow.time_received_ns // _MINUTE_NS]
        talkers.update(source, size)
        sources.update(source)
        pairs.update(f"{source} {destination}", size)
        taken[partition] += 1
        count += 1
        if count == WARM_UP:
            mark(count)
        elif count == LIMIT:
            mark(count, taken=taken, windows={m: answer(*w[:2]) for m, w in windows.items()})
            signal.pause()

    def answer(talkers: Any, sources: Any) -> dict[str, Any]:
        top = talkers.get_frequent_items(datasketches.frequent_items_error_type.NO_FALSE_POSITIVES)
        key = top[0][0] if is_json else str(ip_address(bytes.fromhex(top[0][0])))
        return {"total": talkers.total_weight, "top": key, "distinct": sources.get_estimate()}

    return add
