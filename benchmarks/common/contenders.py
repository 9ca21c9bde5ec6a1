"""Starts each peer on a topic, and checks its answers."""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.common.rig import FilledTopic, MeasuredRun, check_answers, peak_bytes, rows_of
from consumers.core.units import MINUTE
from deploy.kafka.launcher import resolve_classpath

_ROOT = Path(__file__).parents[2]
_PEERS = Path(__file__).parent / "peers"

FAUST, QUIX, STREAMS, BARE = "Faust agent", "Quix Streams", "Kafka Streams", "librdkafka alone"
# The slow peers read only the start of the topic: this share of the warm-up and of the rest.
_SHARES = {FAUST: 0.02, QUIX: 0.15, STREAMS: 1, BARE: 1}


@cache
def _command(peer: str) -> list[str]:
    if peer == STREAMS:
        jars, classes = resolve_classpath(_PEERS / "streams/pom.xml"), _PEERS / "streams/target"
        source = _PEERS / "streams/src/StreamsPeer.java"
        subprocess.run(["javac", "-cp", jars, "-d", classes, source], check=True)
        options = [
            "-Xms1g",
            "-Xmx1g",
            "-XX:+UseSerialGC",
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=error",
        ]
        return ["java", *options, "-cp", f"{classes}:{jars}", "StreamsPeer"]
    if peer == QUIX:  # It pins another confluent-kafka, so it has an environment of its own.
        python = _ROOT / ".venv-quix/bin/python"
        if not python.exists():
            subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        requirements = _PEERS / "quix-requirements.txt"
        subprocess.run([python, "-m", "pip", "install", "-q", "-r", requirements], check=True)
        return [str(python), "-m", "benchmarks.common.peers.quix"]
    return [
        sys.executable,
        "-m",
        f"benchmarks.common.peers.{'bare' if peer == BARE else 'faust_agent'}",
    ]


def run_peer(peer: str, topic: FilledTopic, warm_up: int) -> MeasuredRun:
    limit = int(len(topic.flows) * _SHARES[peer])
    arguments = [topic.bootstrap, topic.name, topic.encoding, int(warm_up * _SHARES[peer]), limit]
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen(
            [*_command(peer), *map(str, arguments)],
            stdout=subprocess.PIPE,
            cwd=folder,
            env={**os.environ, "PYTHONPATH": str(_ROOT), "OPENBLAS_NUM_THREADS": "1"},
        )
        # Faust draws a spinner on the same line.
        lines = (line[line.index(b"{") :] for line in process.stdout or () if b"{" in line)
        first, last = json.loads(next(lines)), json.loads(next(lines))
        peak = peak_bytes(process.pid)
        process.kill()
        process.wait()
    if peer != BARE:
        taken = np.array([last["taken"].get(str(n), 0) for n in range(topic.partitions)])
        offsets, partitions = np.divmod(np.arange(len(topic.flows)), topic.partitions)
        windows = {int(minute): answer for minute, answer in last["windows"].items()}
        windows.pop(topic.closing_ms // MINUTE, None)
        check_answers(rows_of(topic.flows, offsets < taken[partitions]), windows)
    records, cpu_s, wall_s = (last[name] - first[name] for name in ("records", "cpu_s", "wall_s"))
    return MeasuredRun(records, cpu_s, wall_s, peak)
