"""Fingerprints and indexing beside `datasketch` and `rensa`: python -m benchmarks.documents.speed

All start from the same texts, and make signatures of 128 hashes over 5-word shingles. The peers
have no shingler, so they get the quickest one that plain Python allows, which splits on spaces
and leaves punctuation and Unicode forms alone. Each side uses its batch interface.

The service runs as one worker with its default config, on real Kafka. Its CPU time is the whole
process's, after start-up; the broker's and the sender's are not counted.
"""

import argparse
import time
from collections.abc import Callable

import datasketch
import rensa

from benchmarks.common import rig
from benchmarks.documents.corpus import WIDTH, Language, record
from sketches.documents import Fingerprint, Resemblance
from tests.support.documents import CONFIG

SIZE = 128
_BATCH = 200
_WARM_UP = 2000


def shingles(text: str) -> list[str]:
    words = text.lower().split()
    return list(map(" ".join, zip(*(words[at:] for at in range(WIDTH)), strict=False)))


def byte_shingles(text: str) -> list[bytes]:
    words = text.encode().lower().split()
    return list(map(b" ".join, zip(*(words[at:] for at in range(WIDTH)), strict=False)))


def with_datasketch(texts: list[str]) -> list[object]:
    return list(datasketch.MinHash.generator(map(byte_shingles, texts), num_perm=SIZE))


def with_rensa(texts: list[str]) -> object:
    return rensa.RMinHash.digest_matrix_from_token_sets(list(map(shingles, texts)), SIZE, 1)


def with_rensa_singly(texts: list[str]) -> None:
    for text in texts:
        rensa.RMinHash(SIZE, 1).update(shingles(text))


def rate(work: Callable[[list[str]], object], texts: list[str], repeats: int = 3) -> float:
    """Documents a CPU second, at best."""
    work(texts[:10])
    spent_s = []
    for _ in range(repeats):
        started_s = time.process_time()
        for start in range(0, len(texts), _BATCH):
            work(texts[start : start + _BATCH])
        spent_s.append(time.process_time() - started_s)
    return len(texts) / min(spent_s)


def lsh_rate(texts: list[str]) -> float:
    index = datasketch.MinHashLSH(threshold=0.8, num_perm=SIZE)
    names = iter(range(2 * len(texts) + 10))

    def add(batch: list[str]) -> None:
        for signature in with_datasketch(batch):
            index.query(signature)
            index.insert(next(names), signature)

    return rate(add, texts, 1)


def service_rate(texts: list[str]) -> float:
    with rig.broker() as bootstrap, rig.new_site(bootstrap) as site:
        site.configure(CONFIG)
        site.create_topic(4)
        worker, spent_s = site.start(), []
        for start, end in ((0, _WARM_UP), (_WARM_UP, len(texts))):
            site.produce(record(number, texts[number]) for number in range(start, end))
            while worker.metric("documents_indexed_total") < end:
                site.check_workers()
                time.sleep(0.5)  # Scrape seldom, because it costs the worker time.
            time.sleep(6)  # The last checkpoint is part of the work.
            spent_s.append(rig.cpu_seconds(worker.process.pid))
    return (len(texts) - _WARM_UP) / (spent_s[1] - spent_s[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=50_000, help="documents to index")
    parser.add_argument("--words", type=int, default=500, help="in an average document")
    options = parser.parse_args()
    texts = list(Language().crawl(options.size + _WARM_UP, options.words))
    some = texts[: max(options.size // 10, 1)]
    peers = {
        "datasketch": rate(with_datasketch, some),
        "rensa": max(rate(with_rensa, some), rate(with_rensa_singly, some)),
    }
    print("Text to fingerprint, documents a CPU second (targets: 10 and 1.5 times)")
    for name, theirs in peers.items():
        print(f"  {name:24} {theirs:9,.0f}")
    for sketch in (Resemblance(SIZE), Fingerprint(SIZE)):
        ours = rate(sketch.of_each, some)
        ratios = ", ".join(f"{ours / theirs:.1f} times {name}" for name, theirs in peers.items())
        print(f"  {type(sketch).__name__:24} {ours:9,.0f}  {ratios}")

    theirs = lsh_rate(texts[_WARM_UP:])
    ours = service_rate(texts)
    print("Text to index, documents a CPU second (target: 1 time)")
    print(f"  {'MinHashLSH, in memory':24} {theirs:9,.0f}")
    print(f"  {'sketchwatch, on Kafka':24} {ours:9,.0f}  {ours / theirs:.2f} times")


if __name__ == "__main__":
    main()
