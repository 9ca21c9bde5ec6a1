"""Streams a large dense matrix through Kafka into one worker, and reports its peak memory."""

import argparse
import json
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import rig
from consumers.matrices import Result, ResultReader, encode_chunks

_RANK, _NOISE, _BATCH = 10, 0.1, 100
_PATIENCE_S = 1200
_KINDS = {"cur": "", "product": "samples = 30", "least_squares": "", "sparsifier": ""}


def chunks(shape: tuple[int, int], by_rows: bool) -> Iterator[bytes]:
    """Rank 10 plus noise, made a few lines at a time."""
    rng = np.random.default_rng(0)
    lines, length = shape if by_rows else shape[::-1]
    basis, step = rng.normal(size=(_RANK, length)), max(_BATCH, 2_000_000 // length)
    for at in range(0, lines, step):
        block = rng.normal(size=(min(step, lines - at), _RANK)) @ basis
        block += (rng.random(block.shape) - 0.5) * (_NOISE * 12**0.5)
        if by_rows:
            yield from encode_chunks("big", block, shape=shape, row=at, by="rows")
        else:
            yield from encode_chunks("big", block.T, shape=shape, column=at)


def first_result(site: Any) -> Result | None:
    return next(filter(None, map(ResultReader().add, site.received())), None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--kind", choices=_KINDS, default="cur")
    options = parser.parse_args()
    cells, is_tall = options.gigabytes * 1e9 / 8, options.kind in ("least_squares", "sparsifier")
    rows = int(cells / 50) if is_tall else int((0.8 * cells) ** 0.5)
    shape = rows, round(cells / rows)
    with rig.broker() as bootstrap, rig.new_site(bootstrap) as site:
        site.configure(
            '[[streams]]\nname = "m"\nformat = "matrix"\ntopic = "$TOPIC"\n'
            f'[[monitors]]\nname = "big"\nkind = "{options.kind}"\n{_KINDS[options.kind]}\n'
        )
        site.create_topic(4)
        pid, started_s = site.start().process.pid, time.monotonic()
        site.produce(chunks(shape, is_tall))
        sent_s = time.monotonic() - started_s
        message = site.wait_for(lambda: first_result(site), "the result", _PATIENCE_S).message
        peak, cpu, done_s = rig.peak_bytes(pid), rig.cpu_seconds(pid), time.monotonic() - started_s
    size = 8 * shape[0] * shape[1]
    print(
        f"{options.kind} of {shape[0]:,} × {shape[1]:,}, {size / 1e9:.2f} GB: {message['summary']}"
    )
    print(f"sent in {sent_s:.0f} s, result after {done_s:.0f} s, worker CPU {cpu:.0f} s")
    print(f"peak resident memory {peak / 1e6:,.0f} MB, {peak / size:.2f} of the matrix")
    if "error" in message or peak >= 1e9:
        raise SystemExit(json.dumps(message.get("error", "the worker took 1 GB or more")))


if __name__ == "__main__":
    main()
