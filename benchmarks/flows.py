"""Flows per CPU-second on real Kafka, beside the peers: python -m benchmarks.flows"""

import argparse
import statistics
from pathlib import Path

from benchmarks import rig
from benchmarks.contenders import BARE, FAUST, QUIX, STREAMS, run_peer
from benchmarks.rig import Run, median_rate

OURS = "sketchwatch"
_TARGETS = {FAUST: (30, 50), QUIX: (4, 6), STREAMS: (1.5, 1), BARE: (0.5, 0.65)}

Results = dict[str, dict[str, list[Run]]]


def measure(
    bootstrap: str, count: int, rounds: int, encodings: list[str], peers: list[str]
) -> Results:
    flows, warm_up, results = rig.zipf_flows(count), count // 3, {}
    for encoding in encodings:
        runs: dict[str, list[Run]] = {name: [] for name in (OURS, *peers)}
        with rig.prefilled(bootstrap, flows, encoding) as topic:
            for _ in range(rounds):
                runs[OURS].append(rig.run_service(topic))
                for peer in peers:
                    runs[peer].append(run_peer(peer, topic, warm_up))
        results[encoding] = runs
        report(encoding, runs)
    return results


def report(encoding: str, runs: dict[str, list[Run]]) -> None:
    headings = "Flows per CPU-second (range) | Per second | Peak memory | Ours is | Target"
    print(f"\n| {encoding} | {headings} |")
    print("|---|---|---|---|---|---|")
    for name, own in runs.items():
        rates = [run.rate / 1000 for run in own]
        wall = statistics.median(run.records / run.wall_s / 1000 for run in own)
        line = f"| {name} | {statistics.median(rates):,.0f}k"
        line += f" ({min(rates):,.0f}k to {max(rates):,.0f}k)"
        line += f" | {wall:,.0f}k | {max(run.peak_bytes for run in own) / 1e6:,.0f} MB |"
        if name == OURS:
            print(f"{line} | |")
        else:
            ratio = median_rate(runs[OURS]) / median_rate(own)
            target = _TARGETS[name][encoding != "json"]
            verdict = "" if ratio >= target else ", missed"
            print(f"{line} {ratio:.2f}× | {target}×{verdict} |", flush=True)


def draw(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.8), dpi=110, layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (encoding, runs) in zip(panels, results.items(), strict=True):
        names = sorted(runs, key=lambda name: median_rate(next(iter(results.values()))[name]))
        rates = [median_rate(runs[name]) / 1e6 for name in names]
        colours = ["#1f6feb" if name == OURS else "#9aa4b2" for name in names]
        axes.bar_label(axes.barh(names, rates, color=colours), fmt="%.2f", padding=3)
        axes.set(title=f"goflow2 {encoding}", xlabel="million flows per CPU-second")
        axes.margins(x=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", type=int, default=6_000_000, help="peers warm up on a third")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--encodings", nargs="+", choices=rig.FORMATS, default=list(rig.FORMATS))
    parser.add_argument("--peers", nargs="*", choices=_TARGETS, default=list(_TARGETS))
    parser.add_argument("--chart", type=Path, help="where to draw the medians")
    options = parser.parse_args()
    with rig.broker() as bootstrap:
        results = measure(
            bootstrap, options.flows, options.rounds, options.encodings, options.peers
        )
    if options.chart:
        draw(results, options.chart)


if __name__ == "__main__":
    main()
