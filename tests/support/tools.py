"""Running the command line and other programs from tests."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from deploy.kafka.launcher import KafkaUnavailable, LocalKafka

SKETCHWATCH = [sys.executable, "-m", "consumers"]
_BUILT = Path(__file__).parents[2] / ".tools"  # By `make goflow2`.


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def new_broker(*arguments, kind=LocalKafka):
    try:
        return kind(*arguments)
    except KafkaUnavailable as error:
        unavailable(f"NO KAFKA, SO THIS IS UNTESTED: {error}")


def need(tool):
    folders = [str(_BUILT), os.path.dirname(sys.executable), *os.get_exec_path(), "/usr/sbin"]
    path = shutil.which(tool, path=os.pathsep.join(folders))
    if not path:
        unavailable(f"{tool} IS NOT INSTALLED, SO THIS IS UNTESTED")
    return path


def cli(*arguments, **options):
    command = [*SKETCHWATCH, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def replay(*arguments):
    """The results of `replay --json`, which must succeed."""
    done = cli("replay", "--json", *arguments)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def wait_until(condition, what, timeout_s=120):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what}")
        time.sleep(0.1)
    return value
