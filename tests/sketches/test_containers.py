"""Mappings, data frames and missing values mean the same to every sketch."""

import math
import subprocess
import sys
from collections import Counter
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sketches
from sketches import _cells
from sketches._cells import Column
from sketches._keys import NO_KEYS, Keys, as_weights
from tests.support.streams import SMALL, UNWEIGHTED

WEIGHTED = sorted(SMALL.keys() - UNWEIGHTED)
VALUES = {
    "text": ["a", None, "", "Łódź 字", "a", "a text longer than twelve bytes"],
    "bytes": [b"\xff\0", None, b"", b"a"],
    "integers": [2**62 + 1, None, -7, 0],
    "floats": [0.5, None, -3.0, -0.0, 1e15],
    "booleans": [True, None, False],
    "nothing": [None, None],
}
HOLDERS = {
    "pandas": lambda values: pd.Series(pd.array(values)),
    "pandas array": pd.array,
    "pandas index": lambda values: pd.Index(pd.array(values)),
    "pandas arrow": lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values))),
    "pandas categorical": lambda values: pd.Series(pd.array(values)).astype("category"),
    "polars": pl.Series,
    "polars chunked": lambda v: pl.concat([pl.Series(v)[:1], pl.Series(v)[1:]], rechunk=False),
    "arrow": pa.array,
    "arrow sliced": lambda values: pa.array(values[::-1] + values)[len(values) :],
    "arrow chunked": lambda v: pa.chunked_array([pa.array(v)[:1], pa.array(v)[1:]]),
    "arrow dictionary": lambda values: pa.array(values).dictionary_encode(),
}


def cells(keys):
    keys = keys if isinstance(keys, Keys) else Keys.of(keys)
    return keys.hashes.tolist(), [keys.value(row) for row in range(len(keys))]


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.parametrize("gaps", [True, False])
def test_a_column_hashes_as_its_values_do_with_no_loop(holder, kind, gaps, monkeypatch):
    values = [value for value in VALUES[kind] if gaps or value is not None] * 20
    expected, column = cells(Keys([Column.of(values)])), HOLDERS[holder](values)
    converted, to_cell = [], _cells._to_cell
    monkeypatch.setattr(_cells, "_to_cell", lambda *a: converted.append(a) or to_cell(*a))
    assert cells(column) == expected
    assert len(converted) < 5


def test_other_types_of_column():
    text = VALUES["text"]
    for column in (
        pd.Series(text, dtype=object),
        pd.Series(text, dtype="string[python]"),
        pl.Series(text, dtype=pl.Categorical),
        pl.Series(text, dtype=pl.Enum(sorted(set(text) - {None}))),
        pa.array(text, pa.string_view()),
        np.ma.masked_equal([value or "" if value is not None else "?" for value in text], "?"),
    ):
        assert cells(column) == cells(text)
    large = [2.0**63, -(2.0**63), 1e30, 1e300, 0.25]
    assert cells(np.array(large)) == cells(Keys([Column.of(large)]))
    assert cells([-1, 2**63 + 1])[1] == [-1, 2**63 + 1]
    assert cells(pl.Series([2**100], dtype=pl.Int128)) == cells([2**100])
    assert cells(pd.array([2**64 - 1, None], "UInt64")) == cells([2**64 - 1, None])
    for holder in (pd.Series, pl.Series, pa.array):
        with pytest.raises(TypeError, match="a key cannot be a"):
            Keys.of(holder([datetime(2026, 1, 1)]))


def test_a_data_frame_is_keys_of_several_fields():
    table = {"city": ["Oslo", None, "Rome"], "year": [1, 2, 3]}
    rows = list(zip(*table.values(), strict=True))
    frames = pd.DataFrame(table), pl.DataFrame(table), pa.table(table), pa.record_batch(table)
    structs = frames[1].to_struct(), frames[3].to_struct_array()
    for frame in (*frames, *structs, pd.MultiIndex.from_frame(frames[0])):
        assert cells(frame) == cells(rows)
        counter = sketches.MorrisCounter(seed=1)
        counter.update(frame)
        assert counter.estimate().estimate == 3


def test_no_data_frame_package_is_imported():
    program = (
        "import sys, sketches, sketches.extension; sketches.ExaLogLog().update(['a', None]); "
        "print(*{'pandas', 'polars', 'pyarrow', 'scipy.sparse'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b""


def after(kind, *batch):
    sketch = SMALL[kind]()
    sketch.update(*batch)
    return sketch.to_bytes()


@pytest.mark.parametrize("kind", WEIGHTED)
def test_a_mapping_is_keys_with_weights(kind):
    counts = Counter({7: 500, 9: 20})
    assert after(kind, counts) == after(kind, [7, 9], [500, 20]) != after(kind, [7, 9])
    assert after(kind, counts, [1, 2]) == after(kind, [7, 9], [1, 2])
    with pytest.raises(TypeError, match="cannot be a mapping"):
        after(kind, [7, 9], counts)


def test_a_mapping_in_the_sketches_that_have_no_weights():
    counts = Counter(a=500, b=20)
    assert after("morris_counter", counts) == after("morris_counter", range(520))
    assert after("exaloglog", counts) == after("exaloglog", ["a", "b"])
    with pytest.raises(ValueError, match="whole events"):
        after("morris_counter", {"a": 0.5})


@pytest.mark.parametrize("gap", [None, math.nan, np.float32("nan"), pd.NA, pd.NaT, np.ma.masked])
@pytest.mark.parametrize("kind", sorted(SMALL.keys() - {"morris_counter"}))
def test_a_missing_key_is_no_key(kind, gap):
    if kind == "spread":
        assert after(kind, [1, gap, 2], [5, 6, gap]) == after(kind, [1], [5])
    elif kind in UNWEIGHTED:
        assert after(kind, [1, gap, 2]) == after(kind, [1, 2])
    else:
        assert after(kind, [1, gap, 2], [5, 6, 7]) == after(kind, [1, 2], [5, 7])
        assert after(kind, [gap], [5]) == after(kind, [])


def test_a_key_needs_every_field_and_a_sampled_record_does_not():
    rows, talkers, drawn = [("a", None), ("a", 1)], sketches.HeavyHitters(), sketches.Reservoir(50)
    talkers.update(rows)
    drawn.update(rows)
    assert [item.key for item in talkers.top()] == [("a", 1)] and talkers.total == 1
    assert set(drawn.sample()) == set(rows)


def test_a_missing_weight_is_zero():
    values = [3, None, 5]
    floats = np.array([3, np.nan, 5])
    held = (holder(values) for holder in HOLDERS.values())
    for weights in (values, [3, pd.NA, 5], floats, np.ma.masked_equal([3, 4, 5], 4), *held):
        assert as_weights(weights, 3).tolist() == [3, 0, 5]
    assert np.isnan(floats[1])


def test_empty_keys_of_any_width_can_be_gathered():
    none, rows = Keys.of([(1, 2)]).take(np.arange(0)), np.arange(0)
    assert len(NO_KEYS.gather(none, rows)) == len(none.gather(NO_KEYS, rows)) == 0
