"""What named networks, an AS database and a filter cost: both stages in one process, no broker.

Addresses are spread over all the ranges of the tables, so that look-ups miss the caches.
"""

import argparse
import re
import statistics
import tempfile
import time
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path

import numpy as np

from consumers.core.input import Messages
from consumers.demo import traffic
from sketches.extension import Array
from tests.support.mmdb import write_mmdb
from tests.support.pipeline import Pipeline
from tests.support.traffic import START_MS

_PREFIXES = 100_000
_AS_RANGES, _SYSTEMS = 600_000, 80_000
_IPV6_SHARE = 0.15
_BATCH, _FLOWS_PER_MS = 10_000, 20
# Every term is evaluated and nearly every flow passes, so the filter saves the monitors no work.
_FILTER = (
    "proto in (tcp, udp) and dst_port not in (179, 6000..6063) and src_as != 64512 "
    "and dst_network != 'customer-7' and src_addr not in (192.0.2.0/24, 2001:db8::/32)"
)
_BY_NETWORK = """
[[monitors]]
name = "customers"
kind = "heavy_hitters"
key = ["dst_network", "src_as"]
weight = "bytes"
"""
Networks = list[IPv4Network | IPv6Network]


def _networks(rng: np.random.Generator, count: int, lengths: range) -> Networks:
    """Distinct prefixes, of which the shorter hold some of the longer."""
    found: dict[IPv4Network | IPv6Network, None] = {}
    while len(found) < count:
        firsts, sizes = rng.integers(2**24, 224 << 24, count), rng.choice(lengths, count)
        for first, bits, draw in zip(
            firsts.tolist(), sizes.tolist(), rng.random(count), strict=True
        ):
            if draw < _IPV6_SHARE:
                found[IPv6Network((0x2A << 120 | first << 84, bits + 20), strict=False)] = None
            else:
                found[IPv4Network((first, bits), strict=False)] = None
    return list(found)[:count]


def _write_database(path: Path, rng: np.random.Generator, networks: Networks) -> Path:
    records = (
        {"autonomous_system_number": number, "autonomous_system_organization": f"Net {number}"}
        for number in rng.integers(1, _SYSTEMS + 1, len(networks)).tolist()
    )
    return write_mmdb(path, zip(networks, records, strict=True))


def _batches(rng: np.random.Generator, count: int, ends: list[Networks]) -> list[Messages]:
    """Ordinary traffic, with each of its hosts moved into a network drawn at random."""
    flows = traffic.ordinary(rng, count, (START_MS, START_MS + count // _FLOWS_PER_MS), 1_000_000)

    def moved(hosts: Array, networks: Networks) -> list[bytes]:
        distinct, which = np.unique(hosts, return_inverse=True)
        places = rng.integers(len(networks), size=len(distinct)).tolist()
        texts = [str(networks[at][n % 8]).encode() for n, at in enumerate(places)]
        return [texts[n] for n in which.tolist()]

    addresses = re.compile(rb'"src_addr":"[^"]*","dst_addr":"[^"]*"')
    pairs = zip(moved(flows.src, ends[0]), moved(flows.dst, ends[1]), strict=True)
    lines = [
        addresses.sub(b'"src_addr":"%s","dst_addr":"%s"' % pair, line, 1)
        for line, pair in zip(flows.to_json(), pairs, strict=True)
    ]
    parts = ((at, lines[at : at + _BATCH]) for at in range(0, count, _BATCH))
    return [Messages.of(part, at + np.arange(len(part))) for at, part in parts]


def _read(pipeline: Pipeline, messages: Messages) -> float:
    started_s, ingester = time.process_time(), pipeline.ingesters[0]
    pipeline.now_ms += 10
    ingester.reader.read(messages, pipeline.now_ms)
    return time.process_time() - started_s


def _finish(pipeline: Pipeline) -> float:
    started_s = time.process_time()
    pipeline.now_ms += 1000
    pipeline.ingesters[0].cycle()
    pipeline.merge()
    return time.process_time() - started_s


def _measure(plans: list[Pipeline], batches: list[Messages]) -> list[float]:
    """CPU seconds for each config. They take turns, so that the machine's moods hit all alike."""
    seconds = [0.0] * len(plans)
    for number, messages in enumerate(batches):
        for turn in range(len(plans)):
            at = (number + turn) % len(plans)
            seconds[at] += _read(plans[at], messages)
    return [spent + _finish(pipeline) for spent, pipeline in zip(seconds, plans, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=500_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--asn", type=Path, help="An MMDB file, in place of a generated one.")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    ours, theirs = (
        _networks(rng, _PREFIXES, range(20, 30)),
        _networks(rng, _AS_RANGES, range(19, 25)),
    )
    batches = _batches(rng, options.records, [theirs, ours])
    with tempfile.TemporaryDirectory() as folder:
        listed = Path(folder, "networks")
        listed.write_text("".join(f"{prefix} customer-{n}\n" for n, prefix in enumerate(ours)))
        asn = options.asn or _write_database(Path(folder, "asn.mmdb"), rng, theirs)
        del ours, theirs
        plain = 'defaults = true\n[[streams]]\nname = "flows"\nformat = "goflow2"\n'
        full = (
            f'{plain}where = "{_FILTER}"\n[[networks]]\nfile = "{listed}"\n[geo]\nasn = "{asn}"\n'
        )
        configs = {
            "default monitors": plain,
            "with context and the filter": full,
            "and one more, by network and AS": full + _BY_NETWORK,
        }
        started_s = time.process_time()
        loaded = [Pipeline(config) for config in configs.values()]
        loading_s = (time.process_time() - started_s) / 2
    rounds = []
    for _ in range(options.repeats + 1):  # The first loads the kernels.
        pipelines = [Pipeline(plain) for _ in loaded]
        for pipeline, own in zip(pipelines, loaded, strict=True):
            pipeline.plan = own.plan
            pipeline.shard = pipeline.open_shard()
            pipeline.restart_ingest(0)
        rounds.append(_measure(pipelines, batches))
    source = loaded[1].plan.stream(None).format
    passed = sum(len(source.decoder(["bytes"])(messages)[0]) for messages in batches)
    print(f"{passed / options.records:.1%} of {options.records:,} flows pass the filter")
    print(f"loading: {loading_s:.1f} CPU s, for tables of {source.context.nbytes / 1e6:.0f} MB")
    print(f"{'medians':34}{'ns a flow':>10}{'rate kept':>11}")
    for at, name in enumerate(configs):
        ns = statistics.median(seconds[at] for seconds in rounds[1:]) / options.records * 1e9
        kept = statistics.median(seconds[0] / seconds[at] for seconds in rounds[1:])
        print(f"{name:34}{ns:10.0f}{kept:11.0%}")


if __name__ == "__main__":
    main()
