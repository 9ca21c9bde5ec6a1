"""What matrix sketches share: state as named arrays, and passes over the input."""

import json
import math
import operator
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from sketches._codec import Reader, Writer
from sketches._native import Array
from sketches.base import Sketch
from sketches.errors import CorruptSketchError, IncompatibleSketchError
from sketches.matrices._pieces import Matrix, squared_lengths


class ArraySketch(Sketch):
    """`_parameters` are the constructor's arguments, and `_state` is all else that is stored."""

    _state: dict[str, Array]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._state.values())

    def _settle(self) -> None:
        """Move whatever is buffered into `_state`."""

    def _write(self, out: Writer) -> None:
        self._settle()
        layout = {name: (array.dtype.kind, array.shape) for name, array in self._state.items()}
        out.blob(json.dumps([self._parameters(), layout]).encode())
        for array in self._state.values():
            out.array(array)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        try:
            parameters, layout = json.loads(source.blob())
            sketch = cls(**parameters)
            source.require(sketch._state.keys() <= layout.keys(), "an array is missing")
            sketch._state |= {
                name: source.array({"f": "f8", "i": "i8"}[kind], math.prod(shape)).reshape(shape)
                for name, (kind, shape) in layout.items()
            }
        except CorruptSketchError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            source.require(False, f"its parameters are impossible ({error})")
        return sketch


class PassSketch(ArraySketch):
    """Sees the whole matrix several times, each time as pieces in any order."""

    # For each pass, the arrays that it adds to.
    _SUMS: tuple[tuple[str, ...], ...]

    @abstractmethod
    def update(self, block: Matrix, row: int = 0, column: int = 0) -> None:
        """Add a block whose first cell is at (row, column). Give each cell once in a pass."""

    def end_pass(self) -> bool:
        """Call when all pieces have been given. True if they must all be given again."""
        self._end_pass(self._pass())
        self._state["pass"] += 1
        return int(self._state["pass"]) < len(self._SUMS)

    def fit(self, matrix: Matrix) -> Self:
        """Make all passes over a matrix that is at hand."""
        self.update(matrix)
        while self.end_pass():
            self.update(matrix)
        return self

    @abstractmethod
    def _end_pass(self, number: int) -> None: ...

    def _pass(self) -> int:
        if self._state["pass"] == len(self._SUMS):
            raise ValueError("the last pass has ended; ask for the result")
        return int(self._state["pass"])

    def _require_done(self) -> None:
        if (ended := int(self._state["pass"])) < len(self._SUMS):
            raise ValueError(f"only {ended} of {len(self._SUMS)} passes have ended")

    def _merge(self, other: Self) -> None:
        if self._pass() != other._pass():
            raise IncompatibleSketchError("cannot merge sketches that are in different passes")
        for name in self._SUMS[self._pass()]:
            self._state[name] += other._state[name]


def check_size(name: str, value: Any, least: int = 1) -> int:
    if operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_shape(shape: tuple[int, int]) -> tuple[int, int]:
    rows, columns = shape
    rows = check_size("the number of rows", rows, 0)
    return rows, check_size("the number of columns", columns, 0)


def require_same_lengths(gathered: Matrix, expected: Array) -> None:
    """Sampled columns must have the squared lengths that the first pass found."""
    if not np.allclose(squared_lengths(gathered), expected, 1e-6, 0):
        raise ValueError("a cell was given more than once, or the matrix changed between passes")
