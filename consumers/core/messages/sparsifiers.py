"""The words and fields that sparsifiers of matrices and of flows share."""

from consumers.core.messages.common import Json


def guarantee(epsilon: float, delta: float) -> str:
    return f"every ‖Bv‖ within {epsilon * 100:g}% of ‖Av‖, with {(1 - delta) * 100:g}% confidence"


def describe(
    noun: str, kept: int, total: int, lowest: float, highest: float, epsilon: float, delta: float
) -> Json:
    verdict = "within" if 1 - epsilon <= lowest and highest <= 1 + epsilon else "OUTSIDE"
    return {
        "summary": (
            f"{kept:,} of {total:,} {noun}, measured stretch {lowest:.3f} to {highest:.3f}, "
            f"{verdict} the bound of 1 ± {epsilon:g}"
        ),
        "bound": epsilon,
        "confidence": 1 - delta,
        "vacuous": False,
        "lowest": lowest,
        "highest": highest,
        "kept": kept,
        "out_of": total,
    }
