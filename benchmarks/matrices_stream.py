"""Streams a large dense matrix through Kafka into one worker, and reports its peak memory."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
from confluent_kafka import Consumer, TopicPartition

from consumers.config.kafka import KafkaConfig
from consumers.kafka.clients import Clients
from consumers.kafka.publisher import Publisher
from consumers.matrices import Result, ResultReader, encode_chunks
from deploy.kafka.launcher import LocalKafka, free_port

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


def wait_for_result(config: KafkaConfig, worker: subprocess.Popen[bytes]) -> Result:
    consumer = Consumer({"bootstrap.servers": config.bootstrap, "group.id": config.prefix})
    consumer.assign([TopicPartition(config.topic("estimates"), 0, 0)])
    reader, deadline = ResultReader(), time.monotonic() + _PATIENCE_S
    try:
        while worker.poll() is None and time.monotonic() < deadline:
            message = consumer.poll(0.5)
            if message and not message.error() and (result := reader.add(message.value() or b"")):
                return result
    finally:
        consumer.close()
    raise SystemExit("the worker gave no result")


def peak_bytes(pid: int) -> int:
    """The kernel's high-water mark, which no sampling can miss."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM"))


def remove_topics(clients: Clients) -> None:
    admin = clients.admin()
    own = [name for name in admin.list_topics(timeout=30).topics if clients.config.prefix in name]
    for future in admin.delete_topics(own).values():
        future.exception()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--kind", choices=_KINDS, default="cur")
    options = parser.parse_args()
    cells, is_tall = options.gigabytes * 1e9 / 8, options.kind in ("least_squares", "sparsifier")
    rows = int(cells / 50) if is_tall else int((0.8 * cells) ** 0.5)
    shape = rows, round(cells / rows)
    with ExitStack() as stack:
        bootstrap = os.environ.get("SKETCHWATCH_LOCAL_KAFKA")
        bootstrap = bootstrap or stack.enter_context(LocalKafka()).bootstrap
        config = KafkaConfig(bootstrap=bootstrap, prefix=f"bench-{uuid.uuid4().hex[:8]}")
        clients, topic = Clients(config), config.topic("input")
        publisher = Publisher(clients, topic)
        stack.callback(remove_topics, clients)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "config.toml").write_text(
            f'[kafka]\nprefix = "{config.prefix}"\n'
            f'[[streams]]\nname = "m"\nformat = "matrix"\ntopic = "{topic}"\n'
            f'[[monitors]]\nname = "big"\nkind = "{options.kind}"\n{_KINDS[options.kind]}\n'
        )
        command = [sys.executable, "-m", "consumers", "run", "-c", str(folder / "config.toml")]
        command += ["--bootstrap", bootstrap, "--state-dir", str(folder / "state")]
        worker = subprocess.Popen([*command, "--listen", f"127.0.0.1:{free_port()}"])
        stack.callback(worker.wait)
        stack.callback(worker.terminate)
        started_s = time.monotonic()
        for chunk in chunks(shape, is_tall):
            publisher.send(chunk)
        publisher.drain()
        sent_s = time.monotonic() - started_s
        message = wait_for_result(config, worker).message
        peak, cpu = peak_bytes(worker.pid), sum(psutil.Process(worker.pid).cpu_times()[:2])
        done_s = time.monotonic() - started_s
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
