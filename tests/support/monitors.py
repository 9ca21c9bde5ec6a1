"""Windowed monitors on generated flows, without a decoder or a broker."""

import io
import json

import msgspec
import numpy as np
from rich.console import Console

from consumers.core.input import Messages
from consumers.core.messages import parse_message
from consumers.demo import traffic
from consumers.events.windows.panes import merge_all
from consumers.formats.batch import Batch
from consumers.terminal.messages import render
from sketches.extension import ADDRESS, IPV4_MAPPED, Column
from tests.support.pipeline import make_plan
from tests.support.traffic import START_MS

FLOWS, EVENTS = 'format = "goflow2"', 'format = "json"\ntime = "t"'
KINDS = {
    "heavy_hitters": 'kind = "heavy_hitters"\nkey = ["src_addr"]\nweight = "bytes"\nepsilon = 0.01',
    "exaloglog": 'kind = "distinct"\nkey = ["src_addr"]',
    "k_min_values": 'kind = "distinct"\nkey = ["src_addr"]\nmethod = "k_min_values"',
    "minimum_hash": 'kind = "distinct"\nkey = ["src_addr"]\nmethod = "minimum_hash"',
    "f2": 'kind = "f2"\nkey = ["src_addr"]\nweight = "bytes"',
    "l2_heavy_hitters": 'kind = "l2_heavy_hitters"\nkey = ["src_addr"]\nweight = "bytes"',
    "spread": 'kind = "spread"\nkey = ["src_addr"]\nof = ["dst_addr"]',
    "prefixes": 'kind = "prefixes"\nkey = ["dst_addr"]\nweight = "bytes"',
    "changes": 'kind = "changes"\nkey = ["src_addr"]\nweight = "bytes"',
    "majority": 'kind = "majority"\nkey = ["proto"]',
    "sample": 'kind = "sample"\nweight = "bytes"',
    "count": 'kind = "count"',
}


def monitor(table, stream=FLOWS):
    text = f'[[streams]]\nname = "s"\n{stream}\n[[monitors]]\nname = "m"\n{table}'
    return make_plan(text).monitors["m"]


def decoded(watcher, records):
    """Dictionaries are given a time; bytes are taken as they are."""
    values = [
        record if isinstance(record, bytes) else json.dumps({"t": START_MS, **record}).encode()
        for record in records
    ]
    messages = Messages.of(values, np.arange(len(values)))
    batch, rejects = watcher.source.decoder(watcher.fields())(messages)
    assert not rejects
    return batch


def columns(flows):
    """The addresses and sizes of generated flows, as a decoder would give them."""

    def addresses(numbers):
        ipv6 = numbers >= traffic.IPV6
        high = np.where(ipv6, 0x20010DB8 << 32, 0).astype(np.uint64)
        low = np.where(ipv6, numbers - traffic.IPV6, numbers | IPV4_MAPPED).astype(np.uint64)
        return Column(np.full(len(numbers), ADDRESS, np.uint8), high, low)

    cells = {"src_addr": addresses(flows.src), "dst_addr": addresses(flows.dst)}
    cells["bytes"] = Column.of_integers(flows.size)
    return Batch(cells, flows.time_ms, np.arange(len(flows)))


def summarised(watcher, batch, partitions=1):
    """Dealt round-robin to partitions, sent as bytes and merged."""
    parts = []
    for partition in range(partitions):
        summary = watcher.new_summary(partition)
        assert not watcher.add(summary, batch.take(np.arange(partition, len(batch), partitions)))
        parts.append(watcher.load_summary(summary.to_bytes()))
    return merge_all(parts)


def result(watcher, batch, previous=None, partitions=1, final=True, top=None):
    summary = summarised(watcher, batch, partitions)
    before = None if previous is None else summarised(watcher, previous, partitions)
    found = watcher.result(summary, before, (START_MS, START_MS + 60_000), final=final, top=top)
    assert not found.error, found.error
    return json.loads(json.dumps(msgspec.to_builtins(found), allow_nan=False))


def readings(found):
    return parse_message(found).readings()


def rendered(found):
    console = Console(file=io.StringIO(), width=200)
    console.print(render(parse_message(found)))
    return console.file.getvalue()


def ask(table, records, previous=None, **options):
    """The result of a monitor of generic events."""
    watcher = monitor(table, EVENTS)
    before = None if previous is None else decoded(watcher, previous)
    return result(watcher, decoded(watcher, records), before, **options)


def listed(part):
    return [(*item["key"].values(), item["estimate"]) for item in part["items"]]
