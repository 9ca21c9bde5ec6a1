"""Matrix results for a terminal."""

from rich.text import Text

from consumers.core.errors import printable
from consumers.core.messages.matrices import (
    FrequentDirectionsResult,
    LeastSquaresResult,
    MatrixFailure,
    MatrixMessage,
    MatrixResult,
)

_LISTED = 8


def render(message: MatrixMessage, file: str | None = None) -> Text:
    """`file` is where `replay` saved the arrays."""
    text = Text()
    text.append(message.monitor, "bold")
    text.append(f"  {printable(message.matrix)}")
    if window := message.window:
        text.append(f"  {window.of} {window.start:,} to {window.end - 1:,}")
    if message.shape:
        text.append("  {:,} × {:,}".format(*message.shape))
    style = "red" if isinstance(message, MatrixFailure) else ""
    text.append(f"\n  {printable(message.summary, 1200)}", style)
    if isinstance(message, LeastSquaresResult):
        text.append(_listed("coefficients", [f"{x:.6g}" for x in message.coefficients]))
    if isinstance(message, FrequentDirectionsResult):
        text.append(_listed("singular values", [f"{x:.4g}" for x in message.singular_values]))
        outliers = [f"{each.index} at {each.distance:.3g}" for each in message.outliers]
        text.append(_listed("farthest", outliers, message.flagged))
    if isinstance(message, MatrixResult):
        if message.vacuous:
            text.append(
                "\n  The bound is too large to be of use; go by what was measured.", "yellow"
            )
        if message.advice:
            text.append(f"\n  {printable(message.advice, 400)}", "yellow")
    if file:
        text.append(f"\n  saved as {printable(file, 1000)}")
    return text


def _listed(name: str, values: list[str], count: int = 0) -> str:
    shown = values[:_LISTED]
    more = max(count, len(values)) - len(shown)
    return f"\n  {name} {', '.join(shown)}" + f" and {more:,} more" * bool(more) if shown else ""
