"""The bound holds for every k, on any data, order and tree of merges."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.matrices.cases import low_rank, skewed, zipf_terms
from sketches import IncompatibleSketchError
from sketches.matrices import FrequentDirections

CASES = {
    "low rank": low_rank(30, 400, 4),
    "skewed": skewed(30, 400),
    "growing": skewed(30, 400)[:, ::-1],
    "flat": np.tile(np.eye(30), 10),
    "sparse": zipf_terms(30, 400, 5).toarray(),
    # Keeping only the strongest directions would lose the late one altogether.
    "late direction": np.c_[10 * np.eye(30, 8), np.eye(30)[:, [29] * 500] * 2],
    "huge": low_rank(30, 100) * 1e55,
    "short": low_rank(5, 400),
    "zero": np.zeros((30, 40)),
}


def merged_at_random(a, directions, rng):
    cuts = np.sort(rng.integers(a.shape[1] + 1, size=rng.integers(40)))
    sketches = []
    for part in np.split(a, cuts, axis=1):
        sketches.append(FrequentDirections(len(a), directions))
        sketches[-1].update(sparse.csc_array(part) if rng.random() < 0.5 else part)
    while len(sketches) > 1:
        other = sketches.pop(rng.integers(len(sketches)))
        sketches[rng.integers(len(sketches))].merge(FrequentDirections.from_bytes(other.to_bytes()))
    return sketches[0]


@pytest.mark.parametrize("directions", [1, 3, 8])
@pytest.mark.parametrize("case", CASES)
def test_the_bound_holds_under_any_tree_of_merges(case, directions):
    a = CASES[case]
    squares = np.append(np.linalg.svdvals(a) ** 2, np.zeros(directions))
    promised = min(squares[k:].sum() / (directions - k) for k in range(directions))
    rounding, centred = 1e-10 * squares.sum(), a - a.mean(axis=1, keepdims=True)
    for seed in range(6):
        sketch = merged_at_random(a, directions, np.random.default_rng(seed))
        found, pca = sketch.result(), sketch.result(center=True)
        missed = np.linalg.eigvalsh(a @ a.T - found.B @ found.B.T)
        assert -rounding <= missed[0] <= missed[-1] <= found.bound + rounding
        assert found.bound <= promised + rounding
        assert found.B.shape[1] <= directions
        assert np.linalg.norm(centred @ centred.T - pca.B @ pca.B.T, 2) <= pca.bound + rounding
        assert (found.norm, pca.norm) == pytest.approx([np.linalg.norm(x) for x in (a, centred)])


@pytest.mark.parametrize("center", [False, True])
def test_distances_are_those_of_the_projection(center):
    a, sketch = CASES["sparse"].copy(), FrequentDirections(30, 8)
    a[:, 5] = 0
    sketch.update(a)
    found = sketch.result(center=center)
    basis, shifted = found.directions[:, :3], a - found.mean[:, None]
    wanted = np.linalg.norm(shifted - basis @ (basis.T @ shifted), axis=0)
    for form in (np.asarray, sparse.csr_array):
        assert found.distances(form(a), 3) == pytest.approx(wanted)


def test_it_says_when_the_bound_is_of_no_use():
    found = {}
    for case in ("flat", "low rank", "zero"):
        sketch = FrequentDirections(30, 6)
        sketch.update(CASES[case])
        found[case] = sketch.result().vacuous, sketch.result().reliable
    assert found == {"flat": (True, 0), "low rank": (False, 4), "zero": (False, 0)}


def test_misuse_is_refused():
    sketch = FrequentDirections(3, 2)
    with pytest.raises(ValueError, match="columns of 3 values, got 2"):
        sketch.update(np.eye(2))
    with pytest.raises(ValueError, match="row 1, column 0 is nan"):
        sketch.update([[0], [np.nan], [0]])
    with pytest.raises(IncompatibleSketchError, match="directions"):
        sketch.merge(FrequentDirections(3, 1))
