"""Error against memory on a real term-document matrix, for each method and two references.

    python -m benchmarks.matrices.memory [FOLDER ...] [--matrix FILE.mtx] [--seeds N]

The documents are the text files under the folders; the default is Debian's /usr/share/doc.
Memory is a sketch's `nbytes`, and for the references the arrays that they must hold.
"""

import argparse
import gzip
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from scipy import sparse
from sklearn.decomposition import IncrementalPCA
from sklearn.feature_extraction.text import TfidfVectorizer

from sketches.extension import Array
from sketches.matrices import (
    Cur,
    CurSketch,
    FrequentDirections,
    ProductSketch,
    SparseCurSketch,
    SparseProductSketch,
)
from sketches.matrices.extension import Matrix, dense

TERMS, DOCUMENTS, WORDS, QUERIES = 10_000, 2_000, 400, 40
_TEXT = ("", ".txt", ".md", ".rst", ".debian")


class MethodResult(NamedTuple):
    megabytes: float
    product: float = np.nan  # ‖AAᵀ − estimate‖F / ‖AAᵀ‖F
    matrix: float = np.nan  # ‖A − estimate‖F / ‖A‖F
    found: float = np.nan  # Of a document's ten nearest others, by cosine.


def term_documents(folders: list[Path]) -> Matrix:
    """Unit tf-idf columns, from the first words of each distinct text that is no licence."""
    texts = {}
    for path in sorted(path for folder in folders for path in folder.rglob("*")):
        name = Path(path.name.lower().removesuffix(".gz"))
        if path.is_file() and name.suffix in _TEXT and name.name != "copyright":
            opener: Any = gzip.open if path.suffix == ".gz" else open
            with opener(path, "rt", errors="replace") as file:
                words = file.read(20 * WORDS).split()[:WORDS]
            if len(words) >= WORDS // 4:
                text = " ".join(words)
                texts[hashlib.sha256(text.encode()).digest()] = text
    if len(texts) < 200:
        raise SystemExit(f"found only {len(texts)} texts; name a folder with more")
    weights = TfidfVectorizer(
        token_pattern=r"\b[a-z]{3,}\b",
        stop_words="english",
        min_df=2,
        max_features=TERMS,
        sublinear_tf=True,
    ).fit_transform([texts[key] for key in sorted(texts)[:DOCUMENTS]])
    return sparse.csc_array(weights.T)


class Truth:
    def __init__(self, a: Matrix) -> None:
        self.a, self.gram = a, dense(a.T @ a)
        self.queries = np.random.default_rng(0).choice(a.shape[1], QUERIES, replace=False)
        self.nearest = [
            self._ten(query, self.gram[query], self.gram.diagonal()) for query in self.queries
        ]

    def product_error(self, c: Matrix) -> float:
        """Of CCᵀ, by ‖AAᵀ − CCᵀ‖F² = ‖AᵀA‖F² − 2‖AᵀC‖F² + ‖CᵀC‖F²."""
        whole, mixed, own = (np.sum(dense(x) ** 2) for x in (self.gram, self.a.T @ c, c.T @ c))
        return float(np.sqrt(max(whole - 2 * mixed + own, 0) / whole))

    def of_basis(self, nbytes: int, b: Array) -> MethodResult:
        """BBᵀ for AAᵀ, and A projected on B's span, which takes a second pass and more memory."""
        along = np.linalg.qr(b)[0].T @ self.a
        error = np.sqrt(max(1 - np.sum(along**2) / self.gram.trace(), 0))
        squares = np.sum(along**2, axis=0)
        answers = [self._ten(query, along[:, query] @ along, squares) for query in self.queries]
        return MethodResult(nbytes / 1e6, self.product_error(b), error, self._found(answers))

    def of_cur(self, nbytes: int, cur: Cur) -> MethodResult:
        missed = sum(
            np.sum((self.a[:, at : at + 256] - cur.C @ (cur.U @ cur.R[:, at : at + 256])) ** 2)
            for at in range(0, self.a.shape[1], 256)
        )
        answers = [
            [index for index, _ in cur.most_similar(self.a[:, [query]], 11) if index != query][:10]
            for query in self.queries
        ]
        return MethodResult(
            nbytes / 1e6, np.nan, np.sqrt(missed / self.gram.trace()), self._found(answers)
        )

    def _found(self, answers: list[list[int]]) -> float:
        pairs = zip(answers, self.nearest, strict=True)
        return float(np.mean([len(set(ours) & set(true)) for ours, true in pairs]))

    @staticmethod
    def _ten(query: int, dots: Array, squares: Array) -> list[int]:
        order = np.argsort(-dots / np.sqrt(np.maximum(squares, 1e-300)), kind="stable")
        return [index for index in order[:11].tolist() if index != query][:10]


def measure(truth: Truth, samples: int, seed: int) -> Iterator[tuple[str, MethodResult]]:
    """Every method in about the memory of `samples` dense columns."""
    a, (rows, columns) = truth.a, truth.a.shape
    nbytes = 8 * rows * samples
    side = max(nbytes // (8 * (rows + columns)), 1)
    products: dict[str, Any] = {
        "product": ProductSketch(rows, samples=samples, seed=seed),
        "product, sparse": SparseProductSketch(rows, max_bytes=nbytes, seed=seed),
    }
    for name, sketch in products.items():
        sketch.update(a.toarray() if name == "product" else a, column=0)
        error = truth.product_error(sketch.result().C)
        yield name, MethodResult(sketch.nbytes / 1e6, error)
    curs: dict[str, Any] = {
        "cur": CurSketch(a.shape, side, side, seed=seed),
        "cur, sparse": SparseCurSketch(a.shape, max_bytes=nbytes, seed=seed),
    }
    for name, sketch in curs.items():
        cur = sketch.fit(a).result()
        yield name, truth.of_cur(sketch.nbytes, cur)
    if seed:
        return  # The rest are not random.
    half = samples // 2
    frequent = FrequentDirections(rows, half)
    frequent.update(a)
    yield "frequent_directions", truth.of_basis(frequent.nbytes, frequent.result().B)
    # It holds its components and a batch of as many columns. It centres, so the mean goes back in.
    pca = IncrementalPCA(half, batch_size=half).fit(sparse.csr_matrix(a.T))
    b = np.c_[pca.components_.T * pca.singular_values_, pca.mean_ * np.sqrt(columns)]
    yield "IncrementalPCA", truth.of_basis(nbytes, b)
    vectors = np.linalg.eigh(truth.gram)[1][:, -side:]
    yield "truncated SVD", truth.of_basis(8 * side * (rows + columns), a @ vectors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, default=[Path("/usr/share/doc")])
    parser.add_argument("--matrix", type=Path, help="a Matrix Market file, in place of texts")
    parser.add_argument("--samples", type=int, nargs="+", default=[10, 50, 200])
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    a = scipy.io.mmread(args.matrix) if args.matrix else term_documents(args.folders)
    truth = Truth(sparse.csc_array(a))
    print(f"{a.shape[0]:,} × {a.shape[1]:,} with {a.nnz:,} non-zeros; means of {args.seeds} seeds")
    for samples in args.samples:
        found: dict[str, list[MethodResult]] = {}
        for seed in range(args.seeds):
            for name, row in measure(truth, samples, seed):
                found.setdefault(name, []).append(row)
        print(f"\n{f'{samples} dense columns':22}{'MB':>6}{'AAᵀ':>8}{'A':>8}{'top 10':>8}")
        for name, rows in found.items():
            mean = MethodResult(*np.mean(rows, axis=0))
            line = f"{mean.megabytes:6.1f}{mean.product:8.1%}{mean.matrix:8.1%}{mean.found:8.1f}"
            print(f"{name:22}{line.replace('nan%', '   -').replace('nan', '  -')}", flush=True)


if __name__ == "__main__":
    main()
