"""Faults on real Kafka, chosen by a seed, with every result held to the exact answer.

python -m tests.chaos.harness [--faults 100] [--seed 1] [--brokers 3] [--only FAULT,...]
"""

import argparse
import json
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from functools import partial, reduce
from pathlib import Path

import numpy as np

from consumers.demo import traffic
from consumers.demo.traffic import GeneratedFlows
from deploy.kafka.cluster import LocalCluster
from tests.chaos import checks
from tests.chaos.checks import (
    CHECKS,
    DAY_MS,
    EXPLORER,
    MINUTE_MS,
    STEP_MS,
    Evidence,
    Windows,
    iso,
    ms,
)
from tests.chaos.faults import GROUPS, SESSION_S, TOPICS, Faults
from tests.chaos.results import Results
from tests.chaos.router import IDLE_S, MAY, Router, now_ms
from tests.support.site import Site
from tests.support.tools import SKETCHWATCH

WEIGHTS = {name: weight for group in GROUPS.values() for name, weight in group.items()}
_PARTITIONS, _PATIENCE_S = 4, 300
_WINDOWED = [check.name for check in CHECKS if isinstance(check, Windows)]
_CONFIG = f"""
[kafka]
session_timeout = "{SESSION_S}s"

[[streams]]
name = "flows"
topic = "$TOPIC"
format = "goflow2"
grace = "1s"
idle = "{IDLE_S}s"
""" + "".join(check.config for check in CHECKS)
# Ingest that commits its position, and not the start of its open panes.
_SABOTAGED = """
from consumers.cli import main
from consumers.events.windows.reader import WindowReader
safe = WindowReader.checkpoint
WindowReader.checkpoint = lambda self: safe(self)._replace(offset=self.position)
main()
"""


def run(cluster, folder, names, seed, sabotage=False):
    """Gives a line of counts, and a description of each failure."""
    started_s = time.monotonic()
    # Otherwise our own clients would make a deleted topic again, and not the fault or the service.
    settings = {"allow.auto.create.topics": False}
    with Site(cluster.bootstrap, folder, settings) as site, closing(Results(site)) as results:
        site.configure(_CONFIG)
        site.create_topic(_PARTITIONS)
        past = _earlier_days(seed)
        site.produce(past.to_json())
        router = Router(site, _PARTITIONS, seed)
        program = [sys.executable, "-c", _SABOTAGED] if sabotage else SKETCHWATCH
        faults = Faults(site, cluster, router, results, seed, program)
        for worker in site.workers:
            worker.wait_ready()
        router.start()
        try:
            end_ms = _strike(faults, names)
        finally:
            ledger = router.finish()
        api = partial(_ask, faults)
        finals = results.finals + _deleted_unread(faults, api)
        evidence = Evidence(ledger, end_ms, finals, site.received("alerts"), api, past)
        evidence.lost_ms = tuple(faults.lost_ms)
        verdicts = [verdict for check in CHECKS for verdict in check.judge(evidence)]
        failures = [
            f"{verdict}: {what}" for verdict, what in verdicts if verdict in checks.FAILURES
        ]
        if not TOPICS.keys() & names:
            failures += [f"needless flag: {what}" for v, what in verdicts if v == checks.FLAGGED]
            if not failures and MAY not in ledger.fates:
                failures += _differences_from_a_calm_run(site, evidence)
        restarts = sum(worker.log.count("restarting, because") for worker in site.workers)
    counts = Counter(verdict for verdict, _ in verdicts)
    summary = (
        f"seed {seed}: {len(names)} faults, {len(ledger.flows):,} flows, {restarts} self-restarts, "
        f"{time.monotonic() - started_s:.0f} s; "
        + ", ".join(f"{counts[verdict]} {verdict}" for verdict in checks.VERDICTS)
    )
    return summary, failures


def _earlier_days(seed):
    """Some minutes of the last three days, so that the explorer has a history to hand over."""
    rng, last_ms = np.random.default_rng(seed), now_ms() - 5 * MINUTE_MS
    starts = range(last_ms - 3 * DAY_MS, last_ms + 1, 360 * MINUTE_MS)
    return reduce(
        GeneratedFlows.mixed_with, (traffic.ordinary(rng, 300, (s, s + 1000)) for s in starts)
    )


def _strike(faults, names):
    """Gives the end of a window that came after the last fault, and was whole in every monitor."""
    site, results = faults.site, faults.results

    def wait_past(time_ms):
        def passed():
            assert faults.router.is_alive(), "the router has failed"
            return results.read() > time_ms and len(results.ends_ms) == len(_WINDOWED)

        site.wait_for(passed, f"the windows after {iso(time_ms)}", _PATIENCE_S)

    wait_past(now_ms())
    for number, name in enumerate(names, 1):
        time.sleep(faults.rng.uniform(0, 2))
        print(f"{iso(now_ms())} fault {number}: {name}", flush=True)
        getattr(faults, name)()
        # Half of the faults hit a working service, and half hit one that is still recovering.
        if faults.rng.random() < 0.5:
            wait_past(now_ms())
    faults.settle()
    wait_past(now_ms() + 2 * STEP_MS)

    def is_whole():
        results.read()
        latest = {result["monitor"]: result for result in results.finals}
        return not any(result.get("incomplete") for result in latest.values())

    site.wait_for(is_whole, "windows to be complete again", _PATIENCE_S)
    return results.read()


def _ask(faults, path):
    def answer():
        status, body = next(iter(faults.running["merge"].values())).get(f"/api/v1/{path}")
        return status == 200 and json.loads(body)

    return faults.site.wait_for(answer, path)


def _deleted_unread(faults, api):
    """Results that we may have deleted with their topic before reading them, from the API."""
    read = {(result["monitor"], result["window_start"]) for result in faults.results.finals}
    return [
        result
        for start_ms, end_ms in faults.unread_ms
        for name in _WINDOWED
        for result in api(
            f"monitors/{name}/results?start={iso(start_ms - 2 * STEP_MS)}&end={iso(end_ms)}"
            "&limit=1000"
        )["results"]
        if (name, result["window_start"]) not in read and ms(result["window_end"]) <= end_ms
    ]


def _differences_from_a_calm_run(stormy, evidence):
    """While the topic is whole, results must not depend on the workers or their faults at all."""

    def keyed(results):
        closed = (result for result in results if ms(result["window_end"]) <= evidence.end_ms)
        return {(result["monitor"], result["window_start"]): result for result in closed}

    (stormy.folder / "calm").mkdir()
    with Site(stormy.bootstrap, stormy.folder / "calm") as calm, closing(Results(calm)) as results:
        calm.topic = stormy.topic
        calm.configure(_CONFIG)
        worker = calm.start()
        calm.wait_for(
            lambda: results.read() >= evidence.end_ms and len(results.ends_ms) == len(_WINDOWED),
            "the calm run",
            _PATIENCE_S,
        )
        answers = [
            f"differs from the calm run: {path}: {differences!s:.2000}"
            for path in EXPLORER.questions(evidence)
            if (differences := _lasting_differences(worker, evidence.api, path))
        ]
    found, wanted = keyed(evidence.results), keyed(results.finals)
    differing = (key for key in found | wanted if found.get(key) != wanted.get(key))
    return [f"differs from the calm run: {name} at {start}" for name, start in differing] + answers


def _lasting_differences(calm, api, path):
    """The open minute reaches merge a moment after the windows, and closes at its own time."""
    for _ in range(30):
        status, body = calm.get(f"/api/v1/{path}")
        found, wanted = api(path), json.loads(body) if status == 200 else {}
        keys = (key for key in found | wanted if key not in ("final", "complete_until"))
        pairs = {key: (found.get(key, "absent"), wanted.get(key, "absent")) for key in keys}
        if not (differences := {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}):
            break
        time.sleep(1)
    return differences


def _chosen(text):
    names = [name for word in text.split(",") for name in GROUPS.get(word, [word])]
    if unknown := set(names) - WEIGHTS.keys():
        raise argparse.ArgumentTypeError(f"no fault {', '.join(sorted(unknown))}")
    return names


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--brokers", type=int, choices=(1, 3), default=3)
    kinds = "; ".join(f"{name} ({', '.join(group)})" for name, group in GROUPS.items())
    parser.add_argument(
        "--only", type=_chosen, default=list(WEIGHTS), metavar="FAULT,...", help=kinds
    )
    parser.add_argument("--sabotage", action="store_true", help="break ingest, to see a failure")
    options = parser.parse_args()
    weights = [WEIGHTS[name] for name in options.only]
    names = random.Random(options.seed).choices(options.only, weights, k=options.faults)
    folder = Path(tempfile.mkdtemp(prefix="sketchwatch-chaos-"))
    print(f"The workers' logs stay in {folder} if the run fails.")
    with LocalCluster(options.brokers) as cluster:
        summary, failures = run(cluster, folder, names, options.seed, options.sabotage)
    print(*failures, summary, sep="\n")
    if failures:
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
