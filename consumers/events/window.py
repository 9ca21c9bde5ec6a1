"""What a kind of monitor is given to report on."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from sketches.base import Sketch

S = TypeVar("S", bound=Sketch)


@dataclass(frozen=True)
class Window(Generic[S]):
    """What is known about one window, one group in it, or one range of the past."""

    sketch: S
    records: int
    total: float
    previous: "Window[S] | None" = None  # Only if `uses_previous`, and if that one is known.
    top: int = 0  # How many items to list, for the kinds that have any.
    final: bool = True
    uncounted: float = 0  # How many more records a group may have, where groups are very many.
