"""Tells the user why a first run is slow."""

import sys
from typing import Any

from numba.core import event


class _Notice(event.Listener):
    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            print("compiling kernels for this processor; later runs reuse them", file=sys.stderr)

    def on_end(self, _: Any) -> None: ...


def mention_compiling() -> None:
    event.register("numba:compile", _Notice())
