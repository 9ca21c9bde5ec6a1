"""Measuring and pruning a parsed page."""

from collections.abc import Iterable

from selectolax.lexbor import LexborNode


def length(nodes: Iterable[LexborNode]) -> int:
    return sum(len(node.text(strip=True)) for node in nodes)


def prose(nodes: Iterable[LexborNode]) -> int:
    """The length of their text that is not in links."""
    return sum(max(length([node]) - length(node.css("a[href]")), 0) for node in nodes)


def ancestry(nodes: Iterable[LexborNode]) -> set[int]:
    """The nodes, and all that hold one of them."""
    found: set[int] = set()
    for start in nodes:
        node: LexborNode | None = start
        while node is not None and node.mem_id not in found:
            found.add(node.mem_id)
            node = node.parent
    return found


def outermost(nodes: Iterable[LexborNode]) -> list[LexborNode]:
    """Those that are inside none of the others, once each."""
    unique = {node.mem_id: node for node in nodes}
    return outside(unique.values(), set(unique))


def outside(nodes: Iterable[LexborNode], holders: set[int]) -> list[LexborNode]:
    """Those that are inside none of the holders."""
    is_inside = dict.fromkeys(holders, True)
    kept = []
    for node in nodes:
        path, above = [], node.parent
        while above is not None and above.mem_id not in is_inside:
            path.append(above.mem_id)
            above = above.parent
        answer = above is not None and is_inside[above.mem_id]
        is_inside.update(dict.fromkeys(path, answer))
        if not answer:
            kept.append(node)
    return kept


def remove(nodes: Iterable[LexborNode]) -> None:
    for node in list(nodes):
        node.remove(recursive=False)
