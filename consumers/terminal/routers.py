"""The table of routers for a terminal."""

from collections.abc import Sequence

from rich.cells import cell_len
from rich.text import Text

from consumers.core.screen import RouterRow
from consumers.terminal.text import STYLES, cut, plain, wrapped

_LONGEST_NAME = 40


def lines(routers: Sequence[RouterRow], width: int) -> list[Text]:
    if not routers:
        return []
    names = [f"{router.name} {router.address}".strip() for router in routers]
    first = min(max(7, *map(cell_len, names)), _LONGEST_NAME)
    headings = [figure.name for figure in routers[0].figures]
    sizes = [
        max(len(heading), *(len(router.figures[at].value) for router in routers))
        for at, heading in enumerate(headings)
    ]
    heads = (plain(h.rjust(size), "dim") for h, size in zip(headings, sizes, strict=True))
    found = [Text(), Text("  ").join([plain("routers".ljust(first), "bold"), *heads])]
    for name, router in zip(names, routers, strict=True):
        figures = zip(router.figures, sizes, strict=True)
        cells = (plain(figure.value.rjust(size), STYLES[figure.tone]) for figure, size in figures)
        found.append(Text("  ").join([cut(plain(name), first, pad=True), *cells]))
        for warning in router.warnings:
            found += wrapped(plain(f"  {warning}", "yellow"), width)
    return found
