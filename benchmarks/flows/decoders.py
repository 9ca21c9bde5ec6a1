"""CPU time for each record in the decoders, beside a library's parse of the same bytes."""

import argparse
import json
import time
from collections.abc import Callable, Sequence
from functools import partial

import msgspec
import numpy as np

from consumers.core.config.stream import StreamConfig
from consumers.core.input import Messages
from consumers.core.units import iso_time
from consumers.demo import protobuf_flows, traffic
from consumers.events.format import RecordFormat
from consumers.flows.collectors.protobuf.syntax import flow_type
from consumers.service.registry import open_format

_FIELDS = ["src_addr", "dst_addr", "bytes"]
_START_MS = 1_767_225_600_000
_CSV_HEADER = b"time,src_addr,dst_addr,dst_port,bytes\n"


class _Flow(msgspec.Struct):
    time_received_ns: int
    src_addr: str
    dst_addr: str
    bytes: int


def _best_ns(work: Callable[[], object], records: int, repeats: int = 7) -> float:
    work()
    spent = []
    for _ in range(repeats):
        started = time.thread_time_ns()
        work()
        spent.append(time.thread_time_ns() - started)
    return min(spent) / records


def _ours(
    name: str, values: Sequence[bytes], size: int, header: bytes = b""
) -> Callable[[], object]:
    source = open_format(StreamConfig(name="s", format=name, time="time" if header else None))
    assert isinstance(source, RecordFormat)
    decode = source.decoder(_FIELDS)
    runs = (values[at : at + size] for at in range(0, len(values), size))
    batches = [Messages.of(run, np.arange(len(run))) for run in runs]
    for messages in batches:
        messages.header = header

    def work() -> None:
        if sum(len(decode(messages)[0]) for messages in batches) != len(values):
            raise AssertionError(f"{name} lost records")

    return work


def _each(parse: Callable[[bytes], object], values: Sequence[bytes]) -> None:
    for value in values:
        parse(value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=200_000)
    count = parser.parse_args().records
    flows = traffic.ordinary(np.random.default_rng(0), count, (_START_MS, _START_MS + 60_000))
    as_json, as_protobuf = flows.to_json(), protobuf_flows.encode(flows)
    columns = flows.time_ms, flows.src, flows.dst, flows.dst_port, flows.size
    as_csv = [
        f"{iso_time(ms)},{traffic.address(src)},{traffic.address(dst)},{port},{size}".encode()
        for ms, src, dst, port, size in zip(*(column.tolist() for column in columns), strict=True)
    ]
    bodies = [value[1 + (value[0] >> 7) :] for value in as_protobuf]
    parse_flow, parse_protobuf = (
        msgspec.json.Decoder(_Flow).decode,
        flow_type().FromString,
    )
    cases = [
        ("goflow2", as_json, b"", "msgspec", partial(_each, parse_flow, as_json)),
        ("auto", as_json, b"", "json", partial(_each, json.loads, as_json)),
        ("goflow2-protobuf", as_protobuf, b"", "protobuf", partial(_each, parse_protobuf, bodies)),
        ("auto", as_protobuf, b"", "protobuf", partial(_each, parse_protobuf, bodies)),
        ("csv", as_csv, _CSV_HEADER, "split", partial(_each, lambda row: row.split(b","), as_csv)),
    ]
    print("ns of CPU a record. The library only parses; ours also gives typed columns.")
    print(f"{'format':18}{'bytes':>6}{'by 1,000':>10}{'by 20,000':>11}  library")
    for name, values, header, peer, parse in cases:
        small, large = (_best_ns(_ours(name, values, n, header), count) for n in (1000, 20_000))
        theirs, size = _best_ns(parse, count, 2), sum(map(len, values)) / count
        ratio = f"{peer} {theirs:,.0f} ({theirs / large:.1f}x)"
        print(f"{name:18}{size:6.0f}{small:10.0f}{large:11.0f}  {ratio}")


if __name__ == "__main__":
    main()
