"""`query --exact` beside the service, on one topic: python -m benchmarks.explorer.exact"""

import argparse
import os
import statistics
import time
from dataclasses import replace

import numpy as np

from benchmarks.common import rig
from consumers.cli import exact
from consumers.core.config.kafka import KafkaConfig
from consumers.core.config.settings import Settings
from consumers.core.messages.query import QueryResult
from consumers.core.units import MINUTE
from consumers.demo import traffic
from consumers.events.explorer.question import AUTO, Question
from consumers.service.exploring import plan_for_files

_QUESTIONS = {
    "One pair of hosts, listed": Question(
        "src_addr = 10.0.0.9 and dst_addr in 172.16.0.0/24", rows=100
    ),
    "Top sources": Question(by=("src_addr",)),
    "Top sources, with a series": Question(by=("src_addr",), step_ms=AUTO),
}


def run_exact(topic: rig.FilledTopic, question: Question) -> rig.MeasuredRun:
    flows, answers = topic.flows, list[QueryResult]()
    question = replace(
        question, start_ms=int(flows.time_ms[0]) - MINUTE, end_ms=topic.closing_ms - MINUTE
    )
    settings = Settings(streams=({"name": "flows", "topic": topic.name, "format": "auto"},))
    _, monitor = plan_for_files(settings, None, None, None, question, any_field=True)
    cpu_s, wall_s = time.process_time(), time.monotonic()
    exact.ask_topic(monitor, question, KafkaConfig(bootstrap=topic.bootstrap), None, answers.append)
    run = rig.MeasuredRun(len(flows), time.process_time() - cpu_s, time.monotonic() - wall_s, 0)
    if question.by:
        sources, which = np.unique(flows.src, return_inverse=True)
        sizes = np.bincount(which, flows.size)
        wanted = [(traffic.address(int(sources[at])), sizes[at]) for at in np.argsort(-sizes)[:10]]
        if [(item.key["src_addr"], item.upper) for item in answers[0].items] != wanted:
            raise AssertionError(f"a wrong answer: {answers[0].items}")
    return replace(run, peak_bytes=rig.peak_bytes(os.getpid()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", type=int, default=4_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    flows = rig.zipf_flows(options.flows)
    with rig.broker() as bootstrap:
        for encoding in rig.FORMATS:
            runs: dict[str, list[rig.MeasuredRun]] = {name: [] for name in ("service", *_QUESTIONS)}
            with rig.prefilled(bootstrap, flows, encoding) as topic:
                run_exact(topic, _QUESTIONS["Top sources, with a series"])  # Loads the kernels.
                for _ in range(options.rounds):
                    runs["service"].append(rig.run_service(topic))
                    for name, question in _QUESTIONS.items():
                        runs[name].append(run_exact(topic, question))
            walls = {name: statistics.median(r.wall_s for r in own) for name, own in runs.items()}
            print(f"\n| {encoding} | Flows per CPU-second | Times the service | By the clock |")
            for name, own in runs.items():
                rate, ratio = rig.median_rate(own), walls["service"] / walls[name]
                times = f"{rate / rig.median_rate(runs['service']):.2f} | {ratio:.2f}"
                print(f"| {name} | {rate / 1000:,.0f}k | {times} |", flush=True)


if __name__ == "__main__":
    main()
