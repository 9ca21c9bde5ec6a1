"""Main text beside `resiliparse` and `trafilatura`: python -m benchmarks.documents.extraction DIR

It needs Debian 12's `apt-get`, and unpacks about 1 GB of documentation into DIR. Each article is
read three times: in its own page, moved into the page of another site, and moved into a blog or
news layout. What an extractor makes of them goes through a monitor with the default config.

Kept: the extracted text has 90% of the article's paragraphs and listings, by length.
Found: the moved article and its own page raise an alert.
Unrelated: alerts for two articles that share under half of the smaller one's shingles.
"""

import argparse
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import trafilatura
from resiliparse.extract.html2text import extract_plain_text

from benchmarks.documents.sites import SLOT, Page, fetch, sample, squeezed
from consumers.documents.content import main_text
from sketches.documents import Shingler
from tests.support.documents import LAYOUTS, Cluster, page

EXTRACTORS: dict[str, Callable[[str], str]] = {
    "sketchwatch": main_text,
    "resiliparse": lambda html: extract_plain_text(
        html, main_content=True, alt_texts=False, list_bullets=False, comments=False
    ),
    "trafilatura": lambda html: (
        trafilatura.extract(html, include_comments=False, favor_recall=True) or ""
    ),
}
PLACES = ("own page", "another site", "blog or news")
_PIECE = 20  # Letters. A paragraph counts in pieces, so that a lost footnote mark costs little.
_KEPT = 0.9
_RELATED = 0.5


def versions(pages: list[Page], seed: int) -> dict[tuple[int, str], str]:
    rng, layouts, htmls = random.Random(seed), list(LAYOUTS.values()), {}
    for number, one in enumerate(pages):
        host = rng.choice([other for other in pages if other.site != one.site])
        moved = host.template.replace(SLOT, one.article)
        wrapped = layouts[number % len(layouts)].replace("@", one.article)
        for place, html in zip(PLACES, (one.html, moved, wrapped), strict=True):
            htmls[number, place] = html
    return htmls


def is_kept(one: Page, text: str) -> bool:
    letters = squeezed(text)
    pieces = [p[at : at + _PIECE] for p in one.prose for at in range(0, len(p), _PIECE)]
    return sum(len(piece) for piece in pieces if piece in letters) >= _KEPT * sum(map(len, pieces))


def alerts(texts: list[str]) -> set[tuple[int, int]]:
    """Pairs of positions, the smaller first."""
    with tempfile.TemporaryDirectory() as folder:
        found = Cluster(Path(folder)).send_pages(*map(page, range(len(texts)), texts))
    return {(int(alert["match"]), int(alert["id"])) for alert in found}


def measure(name: str, pages: list[Page], htmls: dict[tuple[int, str], str], show: bool) -> None:
    extract, keys = EXTRACTORS[name], list(htmls)
    extract(pages[0].html)
    started_s = time.process_time()
    texts = {key: extract(html) for key, html in htmls.items()}
    rate = len(texts) / (time.process_time() - started_s)
    pairs = {(keys[a], keys[b]) for a, b in alerts(list(texts.values()))}
    truth = list(Shingler().hashes_of_each(one.text for one in pages))

    def are_related(a: int, b: int) -> bool:
        shared = len(np.intersect1d(truth[a], truth[b], assume_unique=True))
        return shared >= _RELATED * min(len(truth[a]), len(truth[b]))

    lost = [key for key in keys if not is_kept(pages[key[0]], texts[key])]
    missed = [
        key for key in keys if key[1] != PLACES[0] and ((key[0], PLACES[0]), key) not in pairs
    ]
    unrelated = sorted((a, b) for a, b in pairs if not are_related(a[0], b[0]))
    shares = [
        1 - sum(where == place for _, where in failures) / len(pages)
        for failures, places in ((lost, PLACES), (missed, PLACES[1:]))
        for place in places
    ]
    cells = " | ".join(f"{share:.1%}" for share in shares)
    print(f"| {name} | {cells} | {len(unrelated)} | {rate:,.0f} |", flush=True)
    if show:
        for label, failures in (("lost", lost), ("missed", missed)):
            for number, place in failures:
                print(f"  {label}: {pages[number].name} in {place}")
        for pair in unrelated:
            print("  unrelated:", " and ".join(f"{pages[n].name} in {place}" for n, place in pair))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the packages are unpacked")
    parser.add_argument("--per-site", type=int, default=25, help="pages from each package")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=EXTRACTORS, nargs="+", default=list(EXTRACTORS))
    parser.add_argument("--failures", action="store_true", help="list the pages that fail")
    options = parser.parse_args()
    fetch(options.folder)
    pages = list(sample(options.folder, options.per_site, options.seed))
    htmls = versions(pages, options.seed)
    print(f"{len(pages)} pages of {len({one.site for one in pages})} sites")
    columns = [f"Kept: {p}" for p in PLACES] + [f"Found: {p}" for p in PLACES[1:]]
    print(f"| Extractor | {' | '.join(columns)} | Unrelated | Pages a CPU second |")
    for name in options.only:
        measure(name, pages, htmls, options.failures)


if __name__ == "__main__":
    main()
