"""What the monitors of a matrix stream publish on the estimates topic."""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

Kind = Literal["product", "cur", "least_squares", "sparsifier", "frequent_directions"]
Confidence = Annotated[float, Meta(description="The chance that the bound holds.")]


class MatrixWindow(Struct):
    """The part of an endless matrix that a result is about. Its indices count from `start`."""

    of: Annotated[Literal["columns", "rows"], Meta(description="The side that has no end.")]
    start: Annotated[int, Meta(description="The first column or row.")]
    end: Annotated[int, Meta(description="One more than the last.")]


class NpzPart(Struct):
    """A piece of the .npz file that holds a result's arrays."""

    part: Annotated[int, Meta(description="Its number, from 0.")]
    parts: Annotated[int, Meta(description="How many pieces the file has.")]
    digest: Annotated[str, Meta(description="The first 32 hex digits of the file's SHA-256.")]
    data: Annotated[str, Meta(description="The piece, in base64.")]


class MatrixMessage(Struct, kw_only=True):
    """The fields of every message about a matrix."""

    schema: Annotated[int, Meta(description="The version of this layout.")] = 1
    kind: Annotated[Kind, Meta(description="The monitor's kind.")]
    monitor: Annotated[str, Meta(description="The monitor's name.")]
    final: Annotated[bool, Meta(description="Always true.")] = True
    matrix: Annotated[str, Meta(description="The id that the producer gave.")]
    shape: Annotated[
        list[int] | None, Meta(description="Rows and columns; null if no chunk was usable.")
    ]
    window: Annotated[MatrixWindow | UnsetType, Meta(description="For an endless matrix.")] = UNSET
    summary: Annotated[str, Meta(description="The outcome in one line.")]


class MatrixFailure(MatrixMessage, kw_only=True):
    """A matrix failed or expired."""

    error: Annotated[str, Meta(description="The cause.")]


class MatrixResult(MatrixMessage, kw_only=True):
    """The fields of every sketch of a matrix."""

    bound: Annotated[float, Meta(description="The guarantee, in the kind's own measure.")]
    vacuous: Annotated[bool, Meta(description="True if the bound is too large to be of use.")]
    advice: Annotated[
        str | UnsetType, Meta(description="Which setting or kind would suit this matrix better.")
    ] = UNSET
    incomplete: Annotated[
        bool | UnsetType, Meta(description="True if a window timed out; the rest counts as zero.")
    ] = UNSET
    npz: Annotated[
        NpzPart | UnsetType, Meta(description="The arrays. Each piece repeats the other fields.")
    ] = UNSET


class ProductResult(MatrixResult, kw_only=True):
    """CR ≈ AB. `bound` is on the root of the expected squared Frobenius error."""

    kind: Annotated[Literal["product"], Meta(description="The monitor's kind.")]
    measured_error: Annotated[float, Meta(description="‖AB − CR‖F, from 16 random vectors.")]
    norm: Annotated[float, Meta(description="‖AB‖F, from the same vectors.")]


class CurResult(MatrixResult, kw_only=True):
    """CUR ≈ A. `bound` is on the root of the expected squared spectral error."""

    kind: Annotated[Literal["cur"], Meta(description="The monitor's kind.")]
    measured_error: Annotated[float, Meta(description="‖A − CUR‖F, from the whole matrix.")]
    norm: Annotated[float, Meta(description="‖A‖F.")]
    column_indices: Annotated[list[int], Meta(description="The columns of A that C holds.")]
    row_indices: Annotated[list[int], Meta(description="The rows of A that R holds.")]


class LeastSquaresResult(MatrixResult, kw_only=True):
    """x with Ax ≈ b. The squared residual is at most `bound` times the least."""

    kind: Annotated[Literal["least_squares"], Meta(description="The monitor's kind.")]
    coefficients: Annotated[list[float], Meta(description="x.")]
    confidence: Confidence
    residual: Annotated[float, Meta(description="‖Ax − b‖, from an independent sketch.")]
    norm: Annotated[float, Meta(description="‖b‖, from the same sketch.")]
    rank: Annotated[int, Meta(description="The rank of the sketch of A.")]


class SparsifierResult(MatrixResult, kw_only=True):
    """A few rows or edges B, with ‖Bv‖ within 1 ± `bound` of ‖Av‖."""

    kind: Annotated[Literal["sparsifier"], Meta(description="The monitor's kind.")]
    confidence: Confidence
    lowest: Annotated[float, Meta(description="The least ‖Bv‖ / ‖Av‖ that was measured.")]
    highest: Annotated[float, Meta(description="The greatest.")]
    kept: Annotated[int, Meta(description="How many rows or edges B has.")]
    out_of: Annotated[int, Meta(description="How many A has.")]
    nodes: Annotated[int | UnsetType, Meta(description="How many nodes a graph has.")] = UNSET


class Outlier(Struct):
    """A column, or row, that lies far from the principal directions."""

    index: Annotated[int, Meta(description="Its number, from 0.")]
    distance: Annotated[float, Meta(description="How far, in the units of the matrix.")]


class FrequentDirectionsResult(MatrixResult, kw_only=True):
    """Principal directions, and outliers. ‖AAᵀ − BBᵀ‖₂ is at most `bound`, always."""

    kind: Annotated[Literal["frequent_directions"], Meta(description="The monitor's kind.")]
    singular_values: Annotated[list[float], Meta(description="Of the principal directions.")]
    reliable: Annotated[int, Meta(description="How many of them have a square above the bound.")]
    measured_error: Annotated[float, Meta(description="The Frobenius norm of A outside them.")]
    norm: Annotated[float, Meta(description="‖A‖F.")]
    cutoff: Annotated[float, Meta(description="The distance beyond which a column is flagged.")]
    flagged: Annotated[int, Meta(description="How many columns lie beyond it.")]
    outliers: Annotated[list[Outlier], Meta(description="The farthest of those, farthest first.")]
