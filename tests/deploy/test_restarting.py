"""SketchwatchRestarting must see a worker that restarts itself."""

import re
import signal
import sys

import yaml

from deploy.kafka.launcher import free_port
from tests.support.compose import ROOT
from tests.support.site import Worker
from tests.support.tools import wait_until

# A worker that replaces its process on a signal, as it does by itself after some faults.
PROGRAM = """
import os, runpy, signal, sys
signal.signal(signal.SIGUSR1, lambda *_: os.execv(sys.executable, sys.orig_argv))
runpy.run_module("consumers", run_name="__main__")
"""


def test_the_metric_of_the_rule_changes_with_an_exec(tmp_path):
    [group] = yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())["groups"]
    [rule] = [rule for rule in group["rules"] if rule["alert"] == "SketchwatchRestarting"]
    name, port = re.search(r"changes\(sketchwatch_(\w+)", rule["expr"])[1], free_port()
    command = [sys.executable, "-c", PROGRAM, "run", "--role", "ingest"]
    command += ["--listen", f"127.0.0.1:{port}", "--bootstrap", f"127.0.0.1:{free_port()}"]
    worker = Worker(command, tmp_path / "worker.log", port)
    try:
        first = wait_until(lambda: worker.metric(name), "the first start")
        assert worker.metric(name) == first
        worker.process.send_signal(signal.SIGUSR1)
        wait_until(lambda: worker.log.count("serving") == 2, "the restart")
        assert wait_until(lambda: worker.metric(name), "the second start") > first
    finally:
        worker.kill()


STOPPED_WHILE_RESTARTING = """
import os, signal
from consumers.cli import main
from consumers.core.errors import RestartNeeded
from consumers.service.worker import Service
def wait(self):
    os.execv = lambda *_: os._exit(3)
    signal.raise_signal(signal.SIGTERM)
    raise RestartNeeded("a client failed")
Service.wait = wait
main()
"""


def test_a_worker_that_is_told_to_stop_does_not_restart(tmp_path):
    command = [sys.executable, "-c", STOPPED_WHILE_RESTARTING, "run", "--role", "ingest"]
    command += ["--listen", f"127.0.0.1:{free_port()}", "--bootstrap", f"127.0.0.1:{free_port()}"]
    worker = Worker(command, tmp_path / "worker.log", 0)
    assert worker.process.wait(120) == 0
    assert "restarting, because" in worker.log
