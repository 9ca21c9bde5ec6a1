"""Faults on real Kafka, chosen by a seed, with results compared to those of a run without any.

python -m tests.chaos.harness [--faults 120] [--seed 1] [--sabotage]
"""

import argparse
import random
import re
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from dataclasses import fields
from itertools import count
from pathlib import Path

import numpy as np

from consumers.demo.traffic import Flows
from deploy.kafka.launcher import LocalKafka
from tests.support.site import Site
from tests.support.tools import SKETCHWATCH
from tests.support.traffic import START_MS, check_top_talkers, flow_config, flows

FAULTS = (
    "kill_ingest",
    "kill_merge",
    "pause_ingest",
    "pause_merge",
    "join",
    "leave",
    "wipe",
    "restart_broker",
)
_WEIGHTS = (4, 4, 2, 3, 2, 2, 2, 1)
_SESSION_S = 6
_FLOWS_PER_S = 1000
_WINDOW_MS, _STEP_MS = 6000, 3000
_CONFIG = flow_config(
    "6s",
    'grace = "1s"',
    'step = "3s"',
    f'[kafka]\nsession_timeout = "{_SESSION_S}s"\n'
    '[[alerts]]\nname = "large"\nmonitor = "top"\nshare_above = 0.07\nclear_below = 0.07',
)
# Ingest that commits its position, and not the start of its open panes.
_SABOTAGED = """
from consumers.cli import main
from consumers.windows.reader import WindowReader
safe = WindowReader.checkpoint
WindowReader.checkpoint = lambda self: safe(self)._replace(offset=self.position)
main()
"""


class Router(threading.Thread):
    """Writes a second of flows each second, whatever becomes of the broker."""

    def __init__(self, site, seed):
        super().__init__(daemon=True)
        self.site, self.seed, self.done, self.seconds = site, seed, threading.Event(), []

    def run(self):
        for second in count():
            made = flows(_FLOWS_PER_S, 1, START_MS + second * 1000, (self.seed, second))
            self.seconds.append(made)
            self.site.produce(made.to_json())
            if self.done.wait(1):
                return

    def finish(self):
        self.done.set()
        self.join()
        columns = ([getattr(part, field.name) for part in self.seconds] for field in fields(Flows))
        return Flows(*map(np.concatenate, columns))


class Chaos:
    def __init__(self, site, broker, seed, program):
        self.site, self.broker, self.rng, self.program = site, broker, random.Random(seed), program
        self.running = {"ingest": {}, "merge": {}}  # For each role: state directory -> worker.
        self.paused = {}  # Worker -> the timer that wakes it.
        self.names = count()
        for role in ("ingest", "ingest", "merge", "merge"):
            self.start(role)

    def start(self, role, state=None):
        state = state or f"state-{next(self.names)}"
        self.running[role][state] = self.site.start(role, state, program=self.program)

    def pick(self, role):
        state = self.rng.choice(sorted(self.running[role]))
        if timer := self.paused.pop(self.running[role][state], None):
            timer.join()
        return state

    def kill(self, role, wipe=False):
        state = self.pick(role)
        self.running[role][state].kill()
        if wipe:
            shutil.rmtree(self.site.folder / state, ignore_errors=True)
        self.start(role, state)

    def pause(self, role):
        worker = self.running[role][self.pick(role)]
        worker.process.send_signal(signal.SIGSTOP)
        pause_s = _SESSION_S + self.rng.uniform(1, 6)
        self.paused[worker] = threading.Timer(pause_s, worker.process.send_signal, [signal.SIGCONT])
        self.paused[worker].start()

    def kill_ingest(self):
        self.kill("ingest")

    def kill_merge(self):
        self.kill("merge")

    def wipe(self):
        self.kill("merge", wipe=True)

    def pause_ingest(self):
        self.pause("ingest")

    def pause_merge(self):
        self.pause("merge")

    def join(self):
        role = min(self.rng.sample(sorted(self.running), 2), key=lambda r: len(self.running[r]))
        if len(self.running[role]) > 2:
            self.leave()
        self.start(role)

    def leave(self):
        role = max(self.rng.sample(sorted(self.running), 2), key=lambda r: len(self.running[r]))
        if len(self.running[role]) == 1:
            self.start(role)
        self.running[role].pop(self.pick(role)).stop()

    def restart_broker(self):
        self.broker.stop(self.rng.choice([signal.SIGKILL, signal.SIGTERM]))
        time.sleep(self.rng.uniform(0, 8))
        self.broker.start()

    def wait_for_results(self):
        before = len(self.site.finals("top"))
        self.site.wait_for(lambda: len(self.site.finals("top")) > before, "a new window", 240)

    def strike(self, faults):
        self.wait_for_results()
        for number, fault in enumerate(faults, 1):
            time.sleep(self.rng.uniform(0, 3))
            print(f"{time.strftime('%H:%M:%S', time.gmtime())} fault {number}: {fault}", flush=True)
            getattr(self, fault)()
            # Half of the faults hit a working service, and half hit one that is still recovering.
            if self.rng.random() < 0.5:
                self.wait_for_results()
        for timer in self.paused.values():
            timer.join()


def check_alerts(messages):
    """Repeats are alike, and each key fires and resolves in turn. Gives how many there are."""
    distinct, states = {}, defaultdict(list)
    for alert in messages:
        identity = alert["alert"], str(alert["key"]), alert["since"], alert["state"]
        assert distinct.setdefault(identity, alert) == alert, f"{alert} was repeated otherwise"
    for name, key, _, state in distinct:
        states[name, key].append(state)
    assert states, "no alert fired, so none was checked"
    for key, sequence in states.items():
        assert sequence == (["firing", "resolved"] * len(sequence))[: len(sequence)], key
    return len(distinct)


def run(broker, folder, faults, seed, sabotage=False):
    """Raises AssertionError if any result is missing, wrong, or repeated with other content."""
    for name in ("stormy", "calm"):
        (folder / name).mkdir()
    with (
        Site(broker.bootstrap, folder / "stormy") as site,
        Site(broker.bootstrap, folder / "calm") as calm,
    ):
        calm.topic = site.topic
        site.configure(_CONFIG)
        calm.configure(_CONFIG)
        site.create_topic(6)
        router = Router(site, seed)
        router.start()
        try:
            program = [sys.executable, "-c", _SABOTAGED] if sabotage else SKETCHWATCH
            Chaos(site, broker, seed, program).strike(faults)
        finally:
            made = router.finish()
        calm.start("ingest")
        calm.start("merge")
        for monitor in ("top", "distinct", "f2"):
            expected = calm.wait_for_records(monitor, len(made) * _WINDOW_MS // _STEP_MS)
            end = expected[-1]["window_end"]
            site.wait_for(lambda: site.finals(monitor)[-1]["window_end"] == end, "the end", 240)  # noqa: B023
            assert site.finals(monitor) == expected, f"{monitor} differs from the fault-free run"
        check_top_talkers(site.finals("top"), made, _WINDOW_MS, _STEP_MS)
        alerts = check_alerts(site.received("alerts"))
        windows = 3 * len(site.finals("top"))
        repeats = sum(result["final"] for result in site.received()) - windows
        restarts = re.findall("restarting, because (.*)", "".join(w.log for w in site.workers))
    return (
        f"{len(faults)} faults {dict(Counter(faults))}\n"
        f"{len(made):,} flows; {windows} results, all equal to the fault-free run's; "
        f"{repeats} repeated alike; {alerts} alerts; self-restarts: {dict(Counter(restarts))}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=120)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--sabotage", action="store_true", help="break an invariant, to see it fail"
    )
    options = parser.parse_args()
    faults = random.Random(options.seed).choices(FAULTS, _WEIGHTS, k=options.faults)
    folder = Path(tempfile.mkdtemp(prefix="sketchwatch-chaos-"))
    print(f"The workers' logs stay in {folder} if the run fails.")
    with LocalKafka() as broker:
        print(run(broker, folder, faults, options.seed, options.sabotage))
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
