"""Columns of cells from numpy, pandas, Polars and Arrow, with no Python for each value.

None of those packages is imported here. An object of theirs shows that its package is loaded.
"""

import sys
from typing import Any

import numpy as np

from sketches._cells import BOOLEAN, BYTES, FLOAT, MISSING, TEXT, Column, byte_view
from sketches._native import Array


def columns_of(values: Any) -> list[Column] | None:
    """A column for each field of an array, a series or a data frame. None for anything else."""
    if isinstance(values, np.ndarray):
        if values.ndim not in (1, 2):
            raise ValueError(f"an array of keys has 1 or 2 dimensions, not {values.ndim}")
        return _from_numpy(values) if values.ndim == 1 else _joined(map(_from_numpy, values.T))
    if _is(values, "pandas", "DataFrame"):
        return _joined(_from_pandas(series) for _, series in values.items())
    if _is(values, "pandas", "Series", "Index"):
        return _from_pandas(values)
    if _is(values, "pandas.api.extensions", "ExtensionArray"):
        return _from_pandas(sys.modules["pandas"].Series(values))
    if _is(values, "polars", "DataFrame"):
        return _joined(map(_from_polars, values.get_columns()))
    if _is(values, "polars", "Series"):
        return _from_polars(values)
    if _is(values, "pyarrow", "Table", "RecordBatch"):
        return _joined(map(_from_arrow, values.columns))
    if _is(values, "pyarrow", "Array", "ChunkedArray"):
        return _from_arrow(values)
    return None


def columns_of_list(values: list[Any]) -> list[Column]:
    """Tuples give a column for each field."""
    kinds = set(map(type, values))
    if kinds == {str}:
        if (text := "".join(values)).isascii():
            return [_spans(TEXT, text.encode(), _lengths(values))]
        try:
            raw = list(map(str.encode, values))
        except UnicodeEncodeError:  # A lone surrogate.
            return [Column.of(values)]
        return [_spans(TEXT, b"".join(raw), _lengths(raw))]
    if kinds == {bytes}:
        return [_spans(BYTES, b"".join(values), _lengths(values))]
    if kinds in ({int}, {float}, {bool}):
        array = np.array(values)
        # numpy turns a mix of negative and very large integers into floats.
        if array.dtype.kind in "iub" or kinds == {float}:
            return _from_numpy(array)
    if not any(issubclass(kind, tuple) for kind in kinds):
        return [Column.of(values)]
    widths = {len(value) if isinstance(value, tuple) else 0 for value in values}
    if len(widths) > 1 or 0 in widths:
        raise ValueError("tuple keys must all have the same number of fields, at least one")
    return [Column.of(field) for field in zip(*values, strict=True)]


def _is(value: Any, package: str, *classes: str) -> bool:
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, n) for n in classes))


def _joined(parts: Any) -> list[Column]:
    return [column for part in parts for column in part]


def _lengths(values: list[Any]) -> Array:
    return np.fromiter(map(len, values), np.uint64, len(values))


def _spans(tag: int, data: Any, lengths: Array) -> Column:
    lengths = lengths.astype(np.uint64)
    tags = np.full(len(lengths), tag, np.uint8)
    return Column(tags, lengths.cumsum() - lengths, lengths, byte_view(data))


def _spread(columns: list[Column], missing: Any) -> list[Column]:
    """Columns of the values that are there, with missing cells put back between them."""
    missing = np.asarray(missing, bool)
    if not missing.any():
        return columns
    return _looked_up(columns, np.where(missing, -1, (~missing).cumsum() - 1))


def _looked_up(columns: list[Column], codes: Array) -> list[Column]:
    """A code of -1 gives a missing cell."""
    none = Column.of([None])
    return [Column.concatenate([column, none]).take(codes) for column in columns]


def _from_numpy(values: Array) -> list[Column]:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.names is None:
        return _spread(_from_numpy(values.compressed()), np.ma.getmaskarray(values))
    if values.dtype.kind in "iu":
        return [Column.of_integers(values)]
    if values.dtype.kind == "b":
        tags = np.full(len(values), BOOLEAN, np.uint8)
        return [Column(tags, np.zeros(len(values), np.uint64), values.astype(np.uint64))]
    if values.dtype.kind == "f":
        return [_from_floats(values.astype(np.float64))]
    return columns_of_list(values.tolist())


def _from_floats(values: Array) -> Column:
    large = np.abs(values) >= 2.0**63
    whole = (values == np.floor(values)) & ~large
    column = Column.of_integers(np.where(whole, values, 0).astype(np.int64))
    missing = np.isnan(values)
    fractions = ~whole & ~missing
    column.tags[missing], column.tags[fractions] = MISSING, FLOAT
    column.low[fractions] = values[fractions].view(np.uint64)
    if not large.any():
        return column
    rows = np.where(large, -large.cumsum(), np.arange(len(values)))
    return column.gather(Column.of(values[large].tolist()), rows)


def _from_pandas(values: Any) -> list[Column]:
    pandas = sys.modules["pandas"]
    if isinstance(values, pandas.MultiIndex):
        return _joined(_from_pandas(values.get_level_values(n)) for n in range(values.nlevels))
    array = values.array
    if isinstance(array, pandas.Categorical):
        return _looked_up(_from_pandas(array.categories), array.codes)
    if isinstance(array, pandas.arrays.ArrowExtensionArray):
        return _from_arrow(array.__arrow_array__())
    missing = np.asarray(array.isna())
    present = array[~missing] if missing.any() else array
    if values.dtype.kind in "mM":  # numpy would give them as integers in a unit of its choice.
        return _spread(columns_of_list(list(present)), missing)
    return _spread(_from_numpy(np.asarray(present)), missing)


def _from_polars(values: Any) -> list[Column]:
    polars, kind = sys.modules["polars"], values.dtype
    if kind == polars.Struct:
        return _joined(map(_from_polars, values.struct.unnest().get_columns()))
    present = values.drop_nulls()
    if kind in (polars.String, polars.Categorical, polars.Enum):
        text = present.cast(polars.String)
        columns = [_spans(TEXT, text.str.join("").item().encode(), text.str.len_bytes().to_numpy())]
    elif kind == polars.Binary:
        data = bytes.fromhex(present.bin.encode("hex").str.join("").item())
        columns = [_spans(BYTES, data, present.bin.size().to_numpy())]
    elif (
        kind == polars.Boolean or kind.is_float() or (kind.is_integer() and "128" not in str(kind))
    ):
        columns = _from_numpy(present.to_numpy())
    else:
        columns = columns_of_list(present.to_list())
    return _spread(columns, values.is_null().to_numpy())


def _from_arrow(values: Any) -> list[Column]:
    arrow, kind = sys.modules["pyarrow"], values.type
    types = arrow.types
    if isinstance(values, arrow.ChunkedArray):
        chunks = map(_from_arrow, values.chunks or [arrow.nulls(0)])
        return [Column.concatenate(parts) for parts in zip(*chunks, strict=True)]
    if types.is_struct(kind):
        return _joined(map(_from_arrow, values.flatten()))
    if types.is_dictionary(kind):
        codes = values.indices.cast(arrow.int64()).fill_null(-1).to_numpy()
        return _looked_up(_from_arrow(values.dictionary), codes)
    is_text = str(kind) in ("string", "large_string", "string_view")
    is_bytes = "binary" in str(kind) and not types.is_nested(kind)
    if is_text or is_bytes:
        values = values.cast(arrow.large_string() if is_text else arrow.large_binary())
    present = values.drop_null()
    if (is_text or is_bytes) and len(present):
        _, offsets, data = present.buffers()
        ends = np.frombuffer(offsets, np.int64, len(present) + 1, 8 * present.offset)
        raw = byte_view(data or b"")[ends[0] : ends[-1]]
        columns = [_spans(TEXT if is_text else BYTES, raw, np.diff(ends))]
    elif types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        columns = _from_numpy(present.to_numpy(zero_copy_only=False))
    else:
        columns = columns_of_list(present.to_pylist())
    return _spread(columns, values.is_null().to_numpy(zero_copy_only=False))
