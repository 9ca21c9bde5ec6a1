"""The defaults' rate on Kafka, with `usage` and without: python -m benchmarks.usage.cost"""

import argparse

from benchmarks.common import rig
from benchmarks.usage.provider import inventory
from consumers.flows.defaults import FLOW_ALERTS, FLOW_MONITORS

# Both ends of most of the flows are in a named network.
_OURS = '[[networks]]\nname = "ours"\nprefixes = ["172.16.0.0/16", "10.0.0.0/8"]\n'
_WITHOUT = rig.as_tables("monitors", (t for t in FLOW_MONITORS if t["kind"] != "usage"))
_WITHOUT += rig.as_tables("alerts", FLOW_ALERTS)
# Each has the end of a config with the monitor, and of one without.
CONFIGS = {
    "no inventory": ("", _WITHOUT),
    "300 customers and 400 interfaces": (_OURS + inventory(300), _OURS + inventory(300) + _WITHOUT),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", type=int, default=4_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    flows = rig.zipf_flows(options.flows)
    with rig.broker() as bootstrap:
        for encoding in rig.FORMATS:
            with rig.prefilled(bootstrap, flows, encoding) as topic:
                for title, pair in CONFIGS.items():
                    rounds = [
                        [rig.run_service(topic, defaults=True, extra=extra) for extra in pair]
                        for _ in range(options.rounds)
                    ]
                    both, without = map(rig.median_rate, zip(*rounds, strict=True))
                    print(f"{encoding}, {title}: it costs {1 - both / without:.1%}", flush=True)


if __name__ == "__main__":
    main()
