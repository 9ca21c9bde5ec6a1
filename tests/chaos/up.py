"""`make up-chaos`: kills each real part of `make up`, and compares totals with what was sent."""

import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from deploy.up.errors import REFUSED_STATUS
from deploy.up.options import PARTS
from tests.support.tools import wait_until
from tests.support.up import ROOT, SAMPLE_BYTES, SAMPLING_RATE, UP, Installation, has_ended

PROBE_INTERVAL_S = 0.25
SETTLE_S = 5  # For the last probe to pass through Kafka and the worker.


@contextmanager
def step(what):
    started_s = time.monotonic()
    yield
    print(f"ok: {what} ({time.monotonic() - started_s:.1f} s)", flush=True)


def link_bytes(site):
    report = site.ask("/api/v1/usage?by=link&start=-1h&interface=transit-a")
    return sum(item["in"]["bytes"] for item in report.get("items", ()))


def explored_bytes(site):
    return site.ask("/api/v1/query?start=-1h").get("total", {}).get("estimate")


def require_whole_history(site):
    def totals():
        return site.counted_bytes(), explored_bytes(site), link_bytes(site)

    sent = site.sent_bytes, site.sent_bytes, site.link_bytes
    try:
        wait_until(lambda: totals() == sent, "exact totals")
    except AssertionError:
        raise AssertionError(f"sent {sent}, but counted {totals()}") from None


def kill(site, name):
    victim = site.process(name)
    victim.kill()
    wait_until(lambda: has_ended(victim), f"{name} to end")


def send_through_kafkas_restart(site):
    """goflow2 drops what Kafka does not take. Returns for how many seconds it did."""
    before = site.counted_bytes()
    kill(site, "kafka")
    probes = 0
    deadline_s = time.monotonic() + 120
    while (site.counted_bytes() or 0) <= before or not site.is_ready():
        assert time.monotonic() < deadline_s, "goflow2 has not found Kafka again"
        site.send_sample()
        probes += 1
        time.sleep(PROBE_INTERVAL_S)
    time.sleep(SETTLE_S)
    lost = site.sent_bytes - site.counted_bytes()
    lost_probes, rest = divmod(lost, SAMPLE_BYTES * SAMPLING_RATE)
    assert 0 <= lost_probes < probes and not rest
    site.sent_bytes -= lost
    site.link_bytes -= lost
    return lost_probes * PROBE_INTERVAL_S


@contextmanager
def running(site):
    command = [*UP, "--data", str(site.data), *site.arguments]
    with subprocess.Popen(command, cwd=ROOT) as supervisor:
        try:
            with step("started"):
                wait_until(site.is_ready, "the start")
            second = subprocess.run(command, cwd=ROOT, timeout=60, check=False)
            assert second.returncode == REFUSED_STATUS
            yield supervisor
        finally:
            supervisor.kill()


def stop(site, supervisor, how):
    parts = [site.process(name) for name in PARTS]
    with step(f"{how.name} to the supervisor left no process"):
        supervisor.send_signal(how)
        assert supervisor.wait(120) == (-how if how == signal.SIGKILL else 0)
        wait_until(lambda: all(map(has_ended, parts)), "every part to end", 5)


def send_and_compare(site, after):
    with step(f"exact totals after {after}"):
        wait_until(site.is_ready, "the parts")
        site.send_every_protocol()
        require_whole_history(site)


def main():
    with tempfile.TemporaryDirectory(prefix="sketchwatch-up-") as folder:
        site = Installation(Path(folder))
        with running(site) as supervisor:
            send_and_compare(site, "the first start")
            kill(site, "worker")
            site.send_every_protocol()  # Kafka keeps these for it.
            send_and_compare(site, "SIGKILL of the worker")
            kill(site, "goflow2")
            send_and_compare(site, "SIGKILL of goflow2")
            print(f"lost: {send_through_kafkas_restart(site)} s of flows while Kafka was away")
            send_and_compare(site, "SIGKILL of Kafka")
            supervisor.send_signal(signal.SIGHUP)
            send_and_compare(site, "SIGHUP")
            site.send_every_protocol()  # goflow2 still holds these when the stop comes.
            stop(site, supervisor, signal.SIGTERM)
        with running(site) as supervisor:
            send_and_compare(site, "a stop and a new start")
            stop(site, supervisor, signal.SIGKILL)
        with running(site) as supervisor:
            send_and_compare(site, "SIGKILL of the supervisor and a new start")
            stop(site, supervisor, signal.SIGINT)
        print(f"All {site.sent_bytes:,} bytes that reached Kafka were counted once.")


if __name__ == "__main__":
    main()
