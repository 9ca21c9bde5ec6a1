"""Planted changes, and how well `explain` and a plain search of single fields find them.

python -m benchmarks.explorer.changes [FLOWS.csv FLOWS.jsonl ...]

Files of real flows are further backgrounds: their records are drawn at random, over and over.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.attacks import backgrounds
from benchmarks.common.panes import plan_of
from benchmarks.explorer import sampled
from benchmarks.explorer.sampled import Flows
from consumers.core.units import MINUTE
from consumers.demo.packets.tables import START_MS
from consumers.events.explorer.explain.explanation import Explain
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.question import Comparison, Question
from consumers.events.filters import Filter
from sketches.extension import Array

KINDS = "new", "rise", "fall", "move", "two"
_FIELDS = "src_addr", "dst_addr", "src_port", "dst_port", "proto", "src_as", "dst_as", "in_if"
_FOUND, _ELSE = 0.9, 0.2  # Of the change that is matched; and other traffic, as a share of it.
_NEW_FLOWS = 0.02  # As a share of the others.


class Planted(NamedTuple):
    flows: Flows
    changed: Array  # Each flow's part in the change, in bytes.
    subject: Array  # Whether it is among the traffic that the change is about.
    causes: int


def explorer() -> ExplorerMonitor:
    plan = plan_of('[[monitors]]\nname = "explorer"\nkind = "explorer"\n')
    return plan.of_kind(ExplorerMonitor)["explorer"]


def _heavy_subset(rng: np.random.Generator, flows: Flows, least: float, taken: Array) -> Array:
    """Flows that share one to three fields, and have at least this share of the bytes."""
    shares = flows["bytes"] / flows["bytes"].sum()
    for row in rng.choice(len(shares), 400, p=shares):
        names = rng.choice(_FIELDS, rng.integers(1, 4), replace=False)
        subset = np.all([flows[name] == flows[name][row] for name in names], axis=0)
        if least <= shares[subset].sum() <= 0.45 and not (subset & taken).any():
            return subset
    return np.zeros(len(shares), bool)


def plant(rng: np.random.Generator, flows: Flows, kind: str, middle_ms: int) -> Planted:
    """A change of 10% to 40% of the traffic, from `middle_ms` on."""
    found = Planted(flows, np.zeros(len(flows["bytes"])), np.zeros(len(flows["bytes"]), bool), 0)
    for each in rng.choice(KINDS[:3], 2) if kind == "two" else [kind] * (kind in KINDS):
        found = _with_change(rng, found, str(each), middle_ms)
    return found


def _with_change(rng: np.random.Generator, old: Planted, kind: str, middle_ms: int) -> Planted:
    flows, changed = dict(old.flows), old.changed.copy()
    is_after = flows["time_ms"] - flows["duration_ms"] / 2 >= middle_ms
    wanted = flows["bytes"][~is_after].sum() * rng.uniform(0.1, 0.4)
    subset = _heavy_subset(rng, flows, 0.1, old.subject)
    later = np.flatnonzero(subset & is_after)
    if kind in ("fall", "move") and len(later):
        hit = later[rng.random(len(later)) < wanted / flows["bytes"][later].sum()]
        changed[hit] = flows["bytes"][hit]
        name = "bytes" if kind == "fall" else "in_if"
        flows[name] = flows[name].copy()
        flows[name][hit] = 0 if kind == "fall" else flows[name].max() + 1
        return Planted(flows, changed, old.subject | subset, old.causes + 1 + (kind == "move"))
    is_new = kind != "rise" or not len(later)
    rows = rng.choice(np.flatnonzero(is_after), int(len(changed) * _NEW_FLOWS))
    if not is_new:
        rows = rng.choice(later, int(len(later) * wanted / flows["bytes"][later].sum()) + 1)
    more = {name: column[rows] for name, column in flows.items()}
    if is_new:
        more["bytes"] = (rng.lognormal(0, 1, len(rows)) / 1.65 * wanted / len(rows)).astype(
            int
        ) + 40
        more["packets"] = more["bytes"] // rng.integers(600, 1500, len(rows)) + 1
        names = rng.choice([n for n in _FIELDS if n != "proto"], rng.integers(1, 4), False)
        more |= {name: np.full(len(rows), rng.choice(flows[name])) for name in names}
        subset = np.all([flows[name] == more[name][0] for name in names], axis=0)
    flows = {name: np.append(column, more[name]) for name, column in flows.items()}
    subject = np.append(old.subject | subset, np.ones(len(rows), bool))
    return Planted(flows, np.append(changed, more["bytes"]), subject, old.causes + 1)


def is_right(planted: Planted, matched: Array, middle_ms: int) -> bool:
    flows = planted.flows
    others = flows["bytes"][matched & ~planted.subject & (flows["time_ms"] >= middle_ms)].sum()
    change = planted.changed.sum()
    return bool(planted.changed[matched].sum() >= _FOUND * change and others <= _ELSE * change)


def single_fields(planted: Planted, middle_ms: int) -> tuple[Array, bool]:
    """The values whose bytes changed most, from all the flows; and whether one did by 4%."""
    flows, found = planted.flows, []
    is_after = flows["time_ms"] - flows["duration_ms"] / 2 >= middle_ms
    signed = np.where(is_after, flows["bytes"], -flows["bytes"])
    for name in _FIELDS:
        values, which = np.unique(flows[name], return_inverse=True)
        sums = abs(np.bincount(which, signed))
        found += [(sums[at], name, values[at]) for at in np.argsort(-sums)[:2]]
    best = sorted(found, reverse=True)[: max(planted.causes, 1)]
    matched = np.any([flows[name] == value for _, name, value in best], axis=0)
    return matched, bool(best[0][0] >= 0.04 * flows["bytes"][~is_after].sum())


class Outcome(NamedTuple):
    is_right: bool
    is_plainly_right: bool
    seconds: float
    description: str
    background: int


def trial(
    monitor: ExplorerMonitor,
    recordings: Sequence[Flows],
    seed: int,
    kind: str,
    flows: int = 200_000,
) -> Outcome:
    """With a kind that is not among KINDS, nothing changes, and to name no cause is right."""
    rng = np.random.default_rng([seed, KINDS.index(kind) if kind in KINDS else 9])
    length_ms = int(rng.choice([5, 10, 15])) * MINUTE
    middle_ms, end_ms = START_MS + length_ms, START_MS + 2 * length_ms
    which = int(rng.integers(len(recordings) + 1))
    span = START_MS, 2 * length_ms + MINUTE
    table = sampled.drawn(rng, recordings[which - 1], flows, *span) if which else None
    planted = plant(rng, table or sampled.skewed(flows, *span, seed), kind, middle_ms)
    look, began_s = sampled.looking(monitor, planted.flows), time.perf_counter()
    asked = Comparison(Question(start_ms=middle_ms, end_ms=end_ms))
    causes = Explain(monitor, asked).run(look).causes
    seconds, batch = time.perf_counter() - began_s, sampled.batch_of(planted.flows)
    said = f"{kind} {seed}, background {which}: " + "; ".join(
        f"{c.change} {c.filter} {c.before_bps:.3g} {c.after_bps:.3g}" for c in causes
    )
    plainly, names_one = single_fields(planted, middle_ms)
    if not planted.causes:
        return Outcome(not causes, not names_one, seconds, said, which)
    masks = [Filter(c.filter, monitor.source).mask(batch) for c in causes[: planted.causes]]
    found = bool(masks) and is_right(planted, np.any(masks, axis=0), middle_ms)
    if kind == "move" and planted.causes == 2:
        found = found and causes[0].change == "move"
    return Outcome(found, is_right(planted, plainly, middle_ms), seconds, said, which)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backgrounds", nargs="*", type=Path)
    parser.add_argument("--changes", type=int, default=300)
    parser.add_argument("--quiet", type=int, default=150, help="trials with no change")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="describe each that is wrong")
    options = parser.parse_args()
    monitor, outcomes = explorer(), defaultdict(list)
    recordings = [sampled.recorded(backgrounds.recorded(path)) for path in options.backgrounds]
    kinds = [KINDS[n % len(KINDS)] for n in range(options.changes)] + ["none"] * options.quiet
    for number, kind in enumerate(kinds):
        outcomes[kind].append(found := trial(monitor, recordings, options.seed + number, kind))
        if options.verbose and not found.is_right:
            print(found.description, flush=True)
    outcomes["any change"] = [each for kind in KINDS for each in outcomes[kind]]
    for number, name in enumerate(["generated", *(path.name for path in options.backgrounds)]):
        for kind in ("any change", "none"):
            outcomes[f"{kind}, {name}"] = [o for o in outcomes[kind] if o.background == number]
    print("| Change | Trials | Right | Single fields | p95 |\n|---|---|---|---|---|")
    for kind, own in outcomes.items():
        if own:
            right, plainly, seconds, *_ = zip(*own, strict=True)
            shares = f"{np.mean(right):.1%} | {np.mean(plainly):.1%}"
            print(f"| {kind} | {len(own)} | {shares} | {np.percentile(seconds, 95):.2f} s |")


if __name__ == "__main__":
    main()
