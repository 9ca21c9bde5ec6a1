"""Duplicate alerts against exact set arithmetic: python -m benchmarks.documents.accuracy

Documents come in families: an original and its edited copies or excerpts, shuffled among all the
others. Every pair within a family is measured exactly, and so is every pair that gets an alert.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.documents.corpus import Language, exact_overlap, record
from sketches.extension import Array

THRESHOLDS = {"default": (0.8, 0.9), "lower": (0.7, 0.8), "lowest": (0.5, 0.6)}
MARGIN = 0.1 - 1e-9
LONG_PAGE = 20_000
Pair = tuple[int, int]


class Score(NamedTuple):
    monitor: str
    measure: str
    threshold: float
    due: int  # Pairs 0.1 or more above the threshold.
    found: int
    alerts: int
    wrong: int  # Alerts for pairs 0.1 or more below it.
    covered: int  # Alerts whose bounds hold the truth.

    @property
    def passed(self) -> bool:
        return self.due > 0 and self.found >= 0.98 * self.due and self.wrong <= 0.01 * self.alerts


def family(language: Language, rng: np.random.Generator, number: int) -> list[Array]:
    def graded(words: Array) -> Array:
        return language.edited(rng, words, max(rng.uniform(-0.05, 0.7), 0) * rng.choice([0.4, 1]))

    def excerpt(words: Array, length: int) -> Array:
        start = rng.integers(len(words) - length)
        return graded(words[start : start + length])

    if number % 25 == 0:
        page = language.words(rng, LONG_PAGE)
        return [page, *(excerpt(page, 200) for _ in range(4))]
    page = language.words(rng, int(np.exp(rng.uniform(np.log(60), np.log(2000)))))
    if number % 2 and len(page) > 300:
        return [page, excerpt(page, int(rng.integers(100, len(page) // 2)))]
    return [page, graded(page)]


def generate(count: int) -> tuple[Language, list[Array], list[Pair]]:
    language, rng = Language(), np.random.default_rng(3)
    documents: list[Array] = []
    related: list[Pair] = []
    for number in range(count):
        members = [words.astype(np.uint16) for words in family(language, rng, number)]
        related += combinations(range(len(documents), len(documents) + len(members)), 2)
        documents += members
        if len(documents) >= count:
            break
    return language, documents, related


def replay(language: Language, documents: list[Array]) -> list[dict[str, Any]]:
    config = '[[streams]]\nname = "pages"\nformat = "documents"\n'
    for name, (resemblance, containment) in THRESHOLDS.items():
        config += f'[[monitors]]\nname = "{name}"\nkind = "duplicates"\n'
        config += f"resemblance = {resemblance}\ncontainment = {containment}\n"
    with tempfile.TemporaryDirectory() as folder:
        settings, pages = Path(folder, "config.toml"), Path(folder, "pages.jsonl")
        settings.write_text(config)
        with pages.open("wb") as file:
            for number in np.random.default_rng(4).permutation(len(documents)):
                file.write(record(number, language.text(documents[number])) + b"\n")
        command = [sys.executable, "-m", "consumers", "replay", "--json", "-c", settings, pages]
        done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True)
    return [json.loads(line) for line in done.stdout.splitlines()]


def scores(count: int) -> Iterator[Score]:
    language, documents, related = generate(count)
    alerts: dict[str, dict[Pair, dict[str, Any]]] = {name: {} for name in THRESHOLDS}
    for alert in replay(language, documents):
        low, high = sorted((int(alert["id"]), int(alert["match"])))
        if alerts[alert["monitor"]].setdefault((low, high), alert) is not alert:
            raise AssertionError(f"a pair was reported twice: {alert}")
    pairs = set(related).union(*alerts.values())
    truth = {(a, b): exact_overlap(documents[a], documents[b]) for a, b in pairs}
    long = {pair for pair in pairs if len(documents[pair[0]]) == LONG_PAGE}
    for name, raised in alerts.items():
        for label, side, among in (
            ("resemblance", 0, pairs),
            ("containment", 1, pairs),
            ("200 of 20,000 words", 1, long),
        ):
            threshold, field = THRESHOLDS[name][side], ("resemblance", "containment")[side]
            own = {
                p for p in among & raised.keys() if (raised[p]["relation"] != "resembles") == side
            }
            due = {pair for pair in among if truth[pair][side] >= threshold + MARGIN}
            # A fragment that is nearly the whole is rightly reported as resembling it.
            found = due & (raised.keys() if side else own)
            wrong = sum(truth[pair][side] <= threshold - MARGIN for pair in own)
            covered = sum(
                raised[p][f"{field}_lower"]
                <= round(truth[p][side], 4)
                <= raised[p][f"{field}_upper"]
                for p in own
            )
            yield Score(name, label, threshold, len(due), len(found), len(own), wrong, covered)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000, help="documents")
    results = list(scores(parser.parse_args().size))
    print("measure              threshold    due  recall  alerts   wrong  bounds hold")
    for s in results:
        print(
            f"{s.measure:20} {s.threshold:9} {s.due:6} {s.found / max(s.due, 1):7.4f} {s.alerts:7} "
            f"{s.wrong / max(s.alerts, 1):7.3%} {s.covered / max(s.alerts, 1):12.1%}"
            f"{'' if s.passed else '  MISSED'}"
        )
    sys.exit(not all(score.passed for score in results))


if __name__ == "__main__":
    main()
