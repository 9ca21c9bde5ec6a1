from pathlib import Path

import numpy as np
import pytest

from sketches import CorruptSketchError, IncompatibleSketchError
from sketches.documents import Containment, Fingerprint, Resemblance

FIXTURES = Path(__file__).parents[2] / "fixtures/documents"
KINDS = [Resemblance, Containment, Fingerprint]


def words(start, stop):
    return " ".join(f"w{number}" for number in range(start, stop))


SAMPLE_TEXT = words(0, 300) + " Grüße, 今天天气很好 مَرحبا ภาษาไทย"


def check(estimates, truth):
    values = np.array([each.estimate for each in estimates])
    assert abs(values.mean() - truth) < 3.5 * values.std() / np.sqrt(len(values))
    assert np.mean([each.lower <= truth <= each.upper for each in estimates]) >= 0.94


@pytest.mark.parametrize("make", [Resemblance, Fingerprint])
@pytest.mark.parametrize(
    ("a", "b", "truth"), [((0, 300), (100, 400), 0.5), ((0, 10), (0, 100), 0.1)]
)
def test_resemblance_is_unbiased_and_its_bounds_hold(make, a, b, truth):
    # A small size, at which the ratio of the two samples is visibly biased.
    texts = words(*a), words(*b)
    pairs = (make(16, width=1, seed=seed).of_each(texts) for seed in range(2000))
    check([x.resemblance(y) for x, y in pairs], truth)


@pytest.mark.parametrize("make", [Containment, Fingerprint])
@pytest.mark.parametrize("modulus", [2, 8])
def test_containment_of_a_fragment(make, modulus):
    texts = words(0, 200), words(40, 5000)
    pairs = [make(modulus=modulus, width=1, seed=seed).of_each(texts) for seed in range(500)]
    check([part.containment(whole) for part, whole in pairs], 0.8)
    assert np.mean([len(whole) for _, whole in pairs]) == pytest.approx(4960 / modulus, rel=0.01)


def test_short_documents_are_exact_and_empty_ones_match_nothing():
    a, b, empty = Fingerprint(width=1).of_each([words(0, 120), words(60, 180), " ... "])
    assert a.resemblance(b) == (1 / 3, 1 / 3, 1 / 3, 1)
    assert a.containment(b) == (0.5, 0.5, 0.5, 1)
    assert empty.resemblance(empty).estimate == empty.containment(a).estimate == 0


@pytest.mark.parametrize("make", KINDS)
def test_merging_and_updating_give_the_sketch_of_the_union(make):
    a, b, both = make(width=1).of_each([words(0, 500), words(300, 900), words(0, 900)])
    updated = a.copy()
    updated.update(words(300, 900))
    a.merge(b)
    assert a.to_bytes() == updated.to_bytes() == both.to_bytes()


@pytest.mark.parametrize("other", [Fingerprint(seed=1), Fingerprint(width=4), Resemblance()])
def test_unlike_sketches_are_refused(other):
    for verb in (Fingerprint().resemblance, Fingerprint().containment, Fingerprint().merge):
        with pytest.raises(IncompatibleSketchError):
            verb(other)


@pytest.mark.parametrize("make", KINDS)
def test_stored_bytes_stay_the_same(make):
    stored = (FIXTURES / f"{make.__name__.lower()}-1.bin").read_bytes()
    assert make().of_each([SAMPLE_TEXT])[0].to_bytes() == stored
    assert make.from_bytes(stored).to_bytes() == stored
    with pytest.raises(CorruptSketchError):
        make.from_bytes(stored[:-9])


def test_impossible_parameters():
    with pytest.raises(ValueError, match="power of two"):
        Containment(3)
    with pytest.raises(ValueError, match="size"):
        Resemblance(0)
