"""Generated attacks on real backgrounds.

python -m benchmarks.attacks.accuracy FLOWS.csv FLOWS.jsonl ...
"""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.attacks import backgrounds, detector
from consumers.core.prefixes import Prefix
from consumers.core.units import epoch_ms
from consumers.demo.packets.attacks import SHAPES, attack
from consumers.demo.packets.filtering import matching
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.tables import (
    START_MS,
    Table,
    select,
    together,
)
from consumers.flows.attacks.monitor import AttacksMonitor
from consumers.flows.attacks.rows import within

_LARGE_BPS, _LARGE_PPS = 500e6, 200e3
_MOST_PACKETS = 400_000  # An attack is cut short, and then sampled more, to stay within this.
_MOST_FLOWS_A_SECOND = 1500


@dataclass
class AttackOutcome:
    description: str
    found: bool = False
    false_alarms: int = 0
    incidents: int = 0
    coverage: float = 0  # The lesser of the shares of the attack's bytes and packets.
    collateral: float = 0
    warns_of_collateral: bool = False
    rate_error: float = 0
    sources_error: float = 0
    delay_s: float = 0

    @property
    def is_clean(self) -> bool:
        return self.coverage >= 0.95 and self.collateral <= 0.01


def trial(
    attacks_monitor: AttacksMonitor,
    recordings: Sequence[Table],
    seed: Sequence[int],
    size: float | None = None,
) -> AttackOutcome:
    """`size` is a multiple of 500 Mbps or 200 kpps, whichever the attack reaches first."""
    rng = np.random.default_rng(seed)
    recording, stream = (
        recordings[int(rng.integers(len(recordings)))],
        attack(rng, SHAPES[seed[-1] % len(SHAPES)]),
    )
    size = size or 20 ** rng.random()
    pps = size * min(_LARGE_PPS, _LARGE_BPS / 8 / stream.mean_size)
    sampling = int(2 ** rng.integers(14))
    while pps * 2 / sampling > _MOST_PACKETS:
        sampling *= 2
    is_sflow = sampling >= 64 and rng.random() < 0.5
    timeouts = int(rng.choice([5, 15, 30, 60, 120])), int(rng.choice([1, 5, 15]))
    exporter = RouterModel(sampling) if is_sflow else RouterModel(sampling, *timeouts)
    exporter = exporter._replace(incoming_only=bool(seed[-1] // len(SHAPES) % 2))
    victim = backgrounds.host(recording, int(rng.integers(len(recording["bytes"]))))
    if rng.random() < 0.2:
        victim = victim.supernet(
            new_prefix=int(rng.choice([24, 24, 22] if victim.version == 4 else [64, 48]))
        )
    start_s = float(rng.choice([0, rng.uniform(0, 60), rng.uniform(60, 120)], p=[0.15, 0.35, 0.5]))
    span_s = start_s, start_s + min(rng.uniform(20, 150), _MOST_PACKETS * sampling / pps)
    packets = stream.packets(rng, victim, pps, span_s, sampling)
    flood = exporter.export(packets)
    flow_bits = (
        8
        * recording["bytes"].sum()
        / (recording["packets"].sum() if is_sflow else len(recording["bytes"]))
    )
    bps = min(10 ** rng.uniform(9, 10), _MOST_FLOWS_A_SECOND * flow_bits * max(sampling / 8, 1))
    ordinary = backgrounds.background(rng, recording, bps, (0, span_s[1] + 40), exporter)
    run = detector.DetectorRun(attacks_monitor, int(rng.choice([1, 4])), seed[-1])
    run.feed(together(ordinary, flood))

    outcome = AttackOutcome(
        f"{seed} {stream.name} on {victim}, {pps / 1e3:.0f} kpps, "
        f"{pps * stream.mean_size * 8 / 1e6:.0f} Mbps, "
        f"{span_s[0]:.0f} to {span_s[1]:.0f} s, {exporter}"
    )
    name = str(Prefix.of(victim))
    own = [alert for alert in run.attacks if alert.key["victim"] == name]
    others = {alert.key["victim"] for alert in run.attacks} - {name}
    outcome.false_alarms, outcome.incidents = len(others), len({alert.since for alert in own})
    outcome.description += "".join(f"\n    also {other}" for other in sorted(others))
    if not own:
        return outcome
    last = [alert for alert in own if alert.state == "firing"][-1]
    filters = [vector.filter for vector in last.vectors]
    caught = matching(flood, *filters)
    outcome.coverage = min(flood[n][caught].sum() / flood[n].sum() for n in ("bytes", "packets"))
    to_victim = select(ordinary, within(Prefix.of(victim), ordinary))  # type: ignore[arg-type]
    dropped = to_victim["bytes"][matching(to_victim, *filters)].sum()
    outcome.found, outcome.collateral = True, dropped / max(to_victim["bytes"].sum(), 1)
    outcome.warns_of_collateral = not all(vector.separable for vector in last.vectors)
    final = (run.merger.view().alerts or own)[-1]
    true_bps = 8 * sampling * flood["bytes"].sum() / (span_s[1] - span_s[0])
    outcome.rate_error = final.peak_bps / true_bps - 1
    if stream.sources:
        seen = min(stream.sources, pps * (span_s[1] - span_s[0]))
        outcome.sources_error = max(v.sources for v in final.vectors) / seen - 1
    outcome.delay_s = (epoch_ms(own[0].window_end) - START_MS) / 1000 - start_s
    outcome.description += "".join(f"\n    {vector.filter}" for vector in last.vectors)
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backgrounds", nargs="+", type=Path)
    parser.add_argument("--attacks", type=int, default=300)
    parser.add_argument("--smaller", type=int, default=48, help="attacks of each smaller size")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--verbose", action="store_true", help="describe each that falls short")
    options = parser.parse_args()
    attacks_monitor, recordings = (
        detector.monitor(),
        list(map(backgrounds.recorded, options.backgrounds)),
    )
    outcomes = [
        trial(attacks_monitor, recordings, (options.seed, n)) for n in range(options.attacks)
    ]
    for each in outcomes if options.verbose else ():
        is_off = abs(each.rate_error) > 0.3 or each.false_alarms or each.incidents != 1
        if is_off or not each.is_clean:
            print(each.description, {k: round(float(v), 3) for k, v in [*vars(each).items()][1:]})
    found = [each for each in outcomes if each.found]
    print(f"{len(outcomes)} attacks of 1 to 20 times 500 Mbps or 200 kpps")
    counts = {
        "found, with the right victim": len(found),
        "as one incident": sum(each.incidents == 1 for each in found),
        "alerts on another victim": sum(each.false_alarms for each in outcomes),
        "filters match 95% of it and at most 1% of ordinary bytes": sum(e.is_clean for e in found),
        "filters match more ordinary bytes, and the alert says so": sum(
            each.collateral > 0.01 and each.warns_of_collateral for each in found
        ),
        "filters match more ordinary bytes, unsaid": sum(
            each.collateral > 0.01 and not each.warns_of_collateral for each in found
        ),
        "filters match under 95% of it": sum(each.coverage < 0.95 for each in found),
    }
    for label, count in counts.items():
        print(f"{count:5} {label}")
    for label in "rate_error", "sources_error":
        errors = [abs(getattr(each, label)) for each in found if getattr(each, label)]
        print(
            "{}: median {:.0%}, 90th percentile {:.0%}".format(
                label, *np.percentile(errors, [50, 90])
            )
        )
    recall = defaultdict(list)
    for size in (0.8, 0.6, 0.4, 0.3, 0.2, 0.1) if options.smaller else ():
        for number in range(options.smaller):
            recall[size].append(
                trial(attacks_monitor, recordings, (options.seed, 1, number), size).found
            )
        print(f"{size * 500:.0f} Mbps or {size * 200:.0f} kpps: {np.mean(recall[size]):.0%} found")


if __name__ == "__main__":
    main()
