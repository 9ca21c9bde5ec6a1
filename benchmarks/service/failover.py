"""From a SIGKILL to results again, on default timeouts: python -m benchmarks.service.failover"""

import argparse
import time
from typing import Any

from benchmarks.common import live, rig
from consumers.core.units import epoch_ms
from tests.support.traffic import flow_config


def caught_up_to(site: Any, moment_s: float) -> bool:
    """Whether every monitor has a final window that ends after this moment."""
    latest = (site.finals(name)[-1:] for name in ("top", "distinct", "f2"))
    return all(found and epoch_ms(found[0]["window_end"]) > moment_s * 1000 for found in latest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    with rig.broker() as bootstrap, rig.new_site(bootstrap) as site:
        # Short windows and grace, so that what is timed is the takeover and not the window.
        site.configure(flow_config("1s", 'grace = "1s"'))
        site.create_topic(4)
        workers = {role: [site.start(role, f"{role}-first")] for role in ("ingest", "merge")}
        with live.steady_traffic(site, 5000):
            for number in range(options.rounds):
                for role, running in workers.items():
                    running.append(site.start(role, f"{role}-{number}").wait_ready())
                    time.sleep(5)
                    killed_s = time.time()
                    site.wait_for(lambda: caught_up_to(site, killed_s), "results")  # noqa: B023
                    running.pop(0).kill()
                    killed_s = time.time()
                    site.wait_for(lambda: caught_up_to(site, killed_s), "results")  # noqa: B023
                    print(
                        f"{role} killed: results again after {time.time() - killed_s:.1f} s",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
