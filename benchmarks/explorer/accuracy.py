"""The explorer's sums and bounds against exact ones: python -m benchmarks.explorer.accuracy

A trial gives every record a new random number, samples each minute, and adds up as a query does.
"""

import argparse
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.explorer import skewed_flows
from benchmarks.explorer.skewed_flows import Table
from consumers.core.config.stream import StreamConfig
from consumers.core.units import HOUR, MINUTE
from consumers.events.explorer.sums import Bounds, GroupSums, Matches, Steps
from consumers.flows.open_formats import AnyFlows
from sketches.extension import Array, priorities

_MEASURES = "bytes", "packets", "flows"
_TOP, _WHOLE = 20, Steps.one(0, 1)


def real_flows(path: Path) -> Table:
    source, names = AnyFlows(StreamConfig(name="flows")), ["src_addr", "bytes", "packets"]
    decode = source.decoder(names)
    batches = [decode(messages)[0] for messages in source.read_file(path, lambda _: None)]
    table = {name: np.concatenate([b.numbers(name) for b in batches]) for name in names[1:]}
    hashes = np.concatenate([batch.columns["src_addr"].hashes for batch in batches])
    return table | {"src_addr": np.unique(hashes, return_inverse=True)[1]}


def samples(
    weights: Array, edges: Array, size: int, trials: int
) -> Iterator[list[tuple[Array, ...]]]:
    """For each trial and block: the rows kept, their weights and chances, and the thresholds."""
    blocks = [np.ascontiguousarray(weights[:, start:end]) for start, end in pairwise(edges)]
    ids, floors = np.arange(edges[-1], dtype=np.uint64), np.zeros((len(blocks), len(weights)))
    for trial in range(trials):
        salt = priorities.salt_of(trial)
        kept: list[tuple[Array, ...]] = []
        for start, own, floor in zip(edges, blocks, floors, strict=False):
            own_ids = ids[start : start + own.shape[1]]
            rows = priorities.candidates(own_ids, own, floor, salt)
            best, thresholds = priorities.thin(own_ids[rows], own[:, rows], floor, size, salt)
            assert not floor.any() or (thresholds > floor).all()
            floor[:] = thresholds * (1 - 8 / size**0.5)  # It only saves time in the next trial.
            own = own[:, rows[best]]
            kept.append((start + rows[best], own, priorities.chances(own, thresholds), thresholds))
        yield kept


def subsets(weights: Array, sources: Array, share: float) -> Array:
    """Up to 20 sets of whole sources, each with about this share of the weight; else 20."""
    sums = np.bincount(sources, weights)
    order = np.random.default_rng(0).permutation(np.flatnonzero(sums < share * sums.sum() / 4))
    sets = np.full(len(sums), 20, np.int32)
    sets[order] = np.minimum(sums[order].cumsum() // (share * sums.sum()), 20)
    sets[np.isin(sets, sets[order[-1:]])] = 20  # The last set may be incomplete.
    return sets


def measure(title: str, table: Table, edges: Array, size: int, trials: int) -> None:
    sources = table["src_addr"].astype(np.int32)
    weights = np.stack((table["bytes"], table["packets"], np.ones(len(sources)))).astype(float)
    totals = np.add.reduceat(weights, edges[:-1], axis=1)
    shares = [share for share in (0.1, 0.01, 1e-3, 1e-5, 1e-6) if share * len(sources) >= 3]
    sets = {(at, s): subsets(own, sources, s) for at, own in enumerate(weights) for s in shares}
    truths = [np.bincount(sources, own) for own in weights]
    found: dict[tuple[int, float], list[Bounds]] = {key: [] for key in sets}
    lists = np.zeros(3)
    for kept in samples(weights, edges, size, trials):
        groups = [sources[rows] for rows, *_ in kept]
        for at, truth in enumerate(truths):
            matches = [
                Matches(0, 1, cut[at], total - own[at].sum(), own[at], own[at] / chance, g)
                for (_, own, chance, cut), g, total in zip(kept, groups, totals[at], strict=True)
            ]
            for share in shares:
                found[at, share].append(GroupSums(sets[at, share], 20, _WHOLE).add(matches).lines())
            sums = np.bincount(
                np.concatenate(groups), np.concatenate([m.adjusted for m in matches])
            )
            top, lines = np.argpartition(-sums, _TOP)[:_TOP], np.full(len(truth), _TOP, np.int32)
            lines[top] = np.arange(_TOP)
            tally = GroupSums(lines, _TOP, _WHOLE).add(matches)
            _, lower, upper, _ = tally.lines(tally.total().upper[0, 0])
            lists[at] += ((lower[:-1, 0] <= truth[top]) & (truth[top] <= upper[:-1, 0])).all()
    print(f"\n{title}, size {size}, {trials} trials\n")
    print("| Measure | Share | Rows | Bias (its error) | RMS error | Its worst | Least coverage |")
    print("|---" * 7 + "|")
    for (at, share), bounds in found.items():
        truth = np.bincount(sets[at, share], truths[at], 21)[:20]
        if (used := np.flatnonzero(truth)).size:
            estimate, lower, upper, rows = np.array(bounds)[:, :, used, 0].swapaxes(0, 1)
            errors, holds = (
                estimate / truth[used] - 1,
                (lower <= truth[used]) & (truth[used] <= upper),
            )
            bias = f"{errors.mean():+.2%} ({errors.mean(axis=1).std() / trials**0.5:.2%})"
            rms = np.square(errors).mean(axis=0)
            cells = (
                f"{rms.mean() ** 0.5:.1%} | {rms.max() ** 0.5:.1%} | {holds.mean(axis=0).min():.1%}"
            )
            print(f"| {_MEASURES[at]} | {100 * share:g}% | {rows.mean():.1f} | {bias} | {cells} |")
    held = ", ".join(
        f"{n / trials:.1%} by {name}" for n, name in zip(lists, _MEASURES, strict=True)
    )
    print(f"\nAll the bounds of the top {_TOP} sources held in {held}.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", type=int, default=10_000_000, help="generated, in one hour")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--real", type=Path, nargs="*", default=[], help="files of real flows")
    options = parser.parse_args()
    for path in options.real:  # The default size would keep all of a short capture.
        table = real_flows(path)
        measure(path.name, table, np.array([0, len(table["bytes"])]), 128, options.trials)
    table = skewed_flows.make(options.flows, 0, HOUR)
    table = {name: table[name] for name in ("time_ms", "src_addr", "bytes", "packets")}
    edges = table["time_ms"].searchsorted(np.arange(61) * MINUTE)
    measure(f"{options.flows:,} flows, from minutes", table, edges, 4096, options.trials)
    measure("The same, once only the hour is kept", table, edges[::60], 4096, options.trials)


if __name__ == "__main__":
    main()
