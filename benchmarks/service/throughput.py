"""Flows per CPU-second on real Kafka, beside the peers: python -m benchmarks.service.throughput"""

import argparse
import statistics
from itertools import product
from pathlib import Path

from benchmarks.common import rig
from benchmarks.common.contenders import BARE, FAUST, QUIX, STREAMS, run_peer
from benchmarks.common.rig import MeasuredRun, median_rate

OURS, DEFAULTS = "sketchwatch, three monitors", "sketchwatch, all defaults"
_PEERS = STREAMS, BARE, QUIX, FAUST

Results = dict[str, dict[str, list[MeasuredRun]]]


def measure(bootstrap: str, options: argparse.Namespace) -> Results:
    flows, warm_up, results = rig.zipf_flows(options.flows), options.flows // 3, {}
    for encoding, codec in product(options.encodings, options.codecs):
        runs: dict[str, list[MeasuredRun]] = {name: [] for name in (OURS, DEFAULTS, *options.peers)}
        with rig.prefilled(bootstrap, flows, encoding, options.partitions, codec) as topic:
            for _ in range(options.rounds):
                runs[OURS].append(rig.run_service(topic))
                runs[DEFAULTS].append(rig.run_service(topic, defaults=True))
                for peer in options.peers:
                    runs[peer].append(run_peer(peer, topic, warm_up))
        title = encoding if codec == "none" else f"{encoding}, {codec}"
        results[title] = runs
        report(title, runs)
    return results


def report(title: str, runs: dict[str, list[MeasuredRun]]) -> None:
    headings = "Flows per CPU-second (range) | Peak memory | Three monitors are | The defaults are"
    print(f"\n| {title} | {headings} |\n|---|---|---|---|---|")
    for name, own in runs.items():
        rates = [run.rate / 1000 for run in own]
        cells = [
            f"{statistics.median(rates):,.0f}k ({min(rates):,.0f}k to {max(rates):,.0f}k)",
            f"{max(run.peak_bytes for run in own) / 1e6:,.0f} MB",
            *(f"{median_rate(runs[ours]) / median_rate(own):.2f}×" for ours in (OURS, DEFAULTS)),
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def draw(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.8), dpi=110, layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (encoding, runs) in zip(panels, results.items(), strict=True):
        names = sorted(runs, key=lambda name: median_rate(next(iter(results.values()))[name]))
        rates = [median_rate(runs[name]) / 1e6 for name in names]
        colours = ["#1f6feb" if name in (OURS, DEFAULTS) else "#9aa4b2" for name in names]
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
    parser.add_argument("--peers", nargs="*", choices=_PEERS, default=[STREAMS, BARE])
    parser.add_argument("--codecs", nargs="+", choices=["none", "lz4", "zstd"], default=["none"])
    parser.add_argument("--partitions", type=int, default=4)
    parser.add_argument("--chart", type=Path, help="where to draw the medians")
    options = parser.parse_args()
    with rig.broker() as bootstrap:
        results = measure(bootstrap, options)
    if options.chart:
        draw(results, options.chart)


if __name__ == "__main__":
    main()
