"""Resemblance and containment of documents (Broder)."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from sketches._codec import Reader, Writer
from sketches._native import Array
from sketches.base import Estimate, Sketch
from sketches.documents._samples import Overlap, count_overlap, floor_for, sample_of
from sketches.documents.shingles import Shingler
from sketches.errors import IncompatibleSketchError

_MAX_SIZE = _MAX_MODULUS = 2**20


class _Sampled(Sketch):
    """A sample of a set of shingles. Merging gives the sample of the union."""

    def _start(self, size: int, modulus: int, width: int, seed: int) -> None:
        self._size, self._modulus, self._shingler = size, modulus, Shingler(width, seed=seed)
        self._sample: Array = np.empty(0, np.uint32)

    def __len__(self) -> int:
        """How many hashes are kept."""
        return len(self._sample)

    @property
    def nbytes(self) -> int:
        return 4 * max(self._size, len(self._sample))

    def update(self, text: str) -> None:
        """Add the shingles of a text. None spans two calls."""
        self._add(self._shingler.hashes(text))

    def of_each(self, texts: Iterable[str]) -> list[Self]:
        """A new sketch like this one for each text, made in compiled batches."""
        sketches, floor = [], floor_for(self._modulus)
        for hashes in self._shingler.hashes_of_each(texts):
            sketch = object.__new__(type(self))
            sketch._size, sketch._modulus = self._size, self._modulus
            sketch._shingler, sketch._sample = self._shingler, sample_of(hashes, self._size, floor)
            sketches.append(sketch)
        return sketches

    def _add(self, hashes: Array) -> None:
        if len(self._sample):
            hashes = np.union1d(hashes, self._widened())
        self._sample = sample_of(hashes, self._size, floor_for(self._modulus))

    def _widened(self) -> Array:
        return self._sample.astype(np.uint64) << np.uint64(32)

    def _overlap(self, other: Self) -> Overlap:
        if type(other) is not type(self) or other._parameters() != self._parameters():
            raise IncompatibleSketchError(f"cannot compare {self!r} with {other!r}")
        floor = floor_for(self._modulus)
        return Overlap(*count_overlap(self._sample, other._sample, self._size, floor))

    def _parameters(self) -> dict[str, Any]:
        sampling = {"size": self._size, "modulus": self._modulus}
        shingling = {"width": self._shingler.width, "seed": self._shingler.seed}
        return {name: value for name, value in sampling.items() if value} | shingling

    def _merge(self, other: Self) -> None:
        self._add(other._widened())

    def _write(self, out: Writer) -> None:
        for integer in (self._size, self._modulus, self._shingler.width, self._shingler.seed):
            out.integer(integer)
        out.array(self._sample)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        size, modulus, width, seed = (source.integer() for _ in range(4))
        source.require(
            (size or modulus) and size <= _MAX_SIZE and modulus <= _MAX_MODULUS and 0 < width <= 64,
            "its size is impossible",
        )
        sketch = cls.__new__(cls)
        sketch._start(size, modulus, width, seed)
        sample = sketch._sample = source.array(np.uint32)
        source.require((sample[:-1] < sample[1:]).all(), "its hashes are out of order")
        source.require((sample[size:] < floor_for(modulus)).all(), "it holds too many hashes")
        return sketch


class Resemblance(_Sampled):
    """Estimates |A ∩ B| / |A ∪ B| without bias, from each document's `size` smallest hashes.

    The estimate is the share of the `size` smallest hashes of the union that both documents have.
    Its standard error is at most 0.5 / √size, and it is exact for documents with fewer shingles.

    >>> a, b = Resemblance(width=1).of_each(["red green blue", "Red, green, black"])
    >>> a.resemblance(b).estimate
    0.5
    """

    _KIND = "resemblance"

    def __init__(self, size: int = 128, *, width: int = 5, seed: int = 0) -> None:
        self._start(_check_size(size), 0, width, seed)

    def resemblance(self, other: Self) -> Estimate:
        """0 if neither document has a word."""
        return self._overlap(other).resemblance()


class Containment(_Sampled):
    """Estimates |A ∩ B| / |A| from one hash in `modulus`, however the two sizes differ.

    It keeps the hashes that are 0 modulo `modulus` when read from their last bit to their first,
    which are the lowest part of the range. Unlike other sketches it grows with its document.

    >>> part, whole = Containment(1, width=1).of_each(["red green", "red green blue black"])
    >>> part.containment(whole).estimate, whole.containment(part).estimate
    (1.0, 0.5)
    """

    _KIND = "containment"

    def __init__(self, modulus: int = 2, *, width: int = 5, seed: int = 0) -> None:
        self._start(0, _check_modulus(modulus), width, seed)

    def containment(self, other: Self) -> Estimate:
        """The share of this document's shingles that are in `other`; 0 if none was sampled."""
        overlap = self._overlap(other)
        return overlap.containment(overlap.first)


class Fingerprint(Resemblance, Containment):
    """Both samples in one: exact for short documents, and able to find a fragment in a long one.

    >>> part, whole = Fingerprint(width=1).of_each(["red green", "red green blue black"])
    >>> part.resemblance(whole).estimate, part.containment(whole).estimate
    (0.5, 1.0)
    """

    _KIND = "fingerprint"

    def __init__(self, size: int = 128, modulus: int = 2, *, width: int = 5, seed: int = 0) -> None:
        self._start(_check_size(size), _check_modulus(modulus), width, seed)


def _check_size(size: int) -> int:
    if not 1 <= size <= _MAX_SIZE:
        raise ValueError(f"size must be between 1 and {_MAX_SIZE}, not {size}")
    return int(size)


def _check_modulus(modulus: int) -> int:
    if not 1 <= modulus <= _MAX_MODULUS or modulus & (modulus - 1):
        raise ValueError(f"modulus must be a power of two up to {_MAX_MODULUS}, not {modulus}")
    return int(modulus)
