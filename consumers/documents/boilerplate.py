"""Removes what a site puts around its articles: menus, sidebars, footers and the like.

Tags, roles and class names mark an element as suspect, but are not enough: `right-sidebar` is as
often the wrapper of a page that has a sidebar as the sidebar itself. So a suspect is kept if it
holds most of the page's text outside links.
"""

import re
from enum import Enum, auto
from functools import lru_cache

from selectolax.lexbor import LexborNode

from consumers.documents.nodes import ancestry, length, outside, prose, remove

MAIN = "main, [role=main], [itemprop=articleBody]"
MIN_CONTENT = 80  # Characters.

_HEADERS = "header, [role=banner]"
_PARTS = (
    "nav, aside:not([role=note], [role=doc-footnote], .footnote, .footnote-list), footer, menu, "
    "[role=navigation], [role=contentinfo], [role=complementary], [role=search], [role=menu], "
    "[role=dialog]"
)
_HIDDEN = "[hidden], [style*='display:none' i], [style*='display: none' i]"
_NAMED = ":is(div, section, ul, ol, p, table, td, form, span):is([class], [id])"
_WORD = (
    r"(?:(?:top|sub|site|main|side|page|nav|print)?(?:nav|navbar|navigation|menu|header|footer)|"
    r"sidebar|masthead|breadcrumbs?|toc|cookies?|consent|banner|ads?|advert[a-z]*|promo|related|"
    r"share|social|newsletter|comments|comment-?list|widget-area|pagination|copyright|"
    r"disclaimer|boilerplate)"
)
_FILLER = (
    r"(?:site|page|main|global|top|bottom|primary|secondary|area|bar|box|inner|links|list|notice|"
    r"posts|section|text|widgets?|wrap|wrapper|container|\w*\d)"
)
_MENTION = re.compile(rf"(?<![a-z]){_WORD}(?![a-z])")
_PART_NAME = re.compile(rf"(?:{_FILLER}[-_]+)?{_WORD}(?:[-_]+(?:{_WORD}|{_FILLER})){{0,2}}")
# Elements with these names are removed even if they hold all of a page's text. On an empty page
# they often do, and wrappers seldom have such names.
_SMALL_PRINT = re.compile("cookie|consent|newsletter|copyright|disclaimer|footer")
_POSITION = re.compile("sticky|fixed|above|push")
_HEADER_NAME = re.compile("header|masthead|banner")
# "has-sidebar" and "tag-cookies" describe a wrapper or an article, and name no part of the page.
_MODIFIER_CLASS = re.compile(r"(?<![a-z])(?:has|with|without|no|tag|category|is)[-_]\S*")
_CONTENT_NAME = re.compile(
    r"(?<!\S)(?:(?:main|page|post|entry|article|story|docs?)[-_]{0,2}(?:content|body|text)|"
    r"content|main|article|post|story)(?!\S)"
)
_MAX_NAMES = 500  # Characters of an element's classes and id that are looked at.
_MIN_ARTICLE = 200  # Characters. Less than this below a headline may be a tagline or a byline.
_MAX_ROUNDS = 12  # These three limits keep the work linear in the size of the page.
_MAX_TRIED = 3
_MAX_LINKS_MEASURED = 100_000

_GROUPS = "ul, ol, dl, div, td, section"
_MIN_LINKS = 4
_LINK_SHARE = 0.8


class _Mark(Enum):
    CONTENT = auto()
    HEADER = auto()  # A part that has an <h1> of its own.
    PART = auto()  # Such as <nav>, "sidebar" or "site-footer".
    MENTION = auto()  # Such as "right-sidebar" or "comments-open".


_Suspects = dict[int, tuple[LexborNode, _Mark]]


def remove_boilerplate(body: LexborNode) -> list[LexborNode]:
    """Returns the remaining elements whose names say that they are content, in document order."""
    suspects: _Suspects = {n.mem_id: (n, _Mark.MENTION) for n in body.css("[aria-hidden=true]")}
    content = []
    for node in body.css(_NAMED):
        if (mark := _mark(_names(node))) is _Mark.CONTENT:
            content.append(node)
        elif mark:
            suspects[node.mem_id] = node, mark
    marked = [*body.css("article"), *content]
    for holder in ancestry(body.css("h1")) & ancestry(marked):
        suspects.pop(holder, None)
    for selector, mark in ((_HEADERS, _Mark.HEADER), (_PARTS, _Mark.PART)):
        suspects |= {node.mem_id: (node, mark) for node in body.css(selector)}
    # No header may hold a footer, so one that does was left unclosed.
    for holder in ancestry(body.css(MAIN)) | ancestry(body.css("header footer")[:1]):
        if holder in suspects and suspects[holder][0].tag != "footer":
            del suspects[holder]
    suspects |= {node.mem_id: (node, _Mark.PART) for node in body.css(_HIDDEN)}
    suspects.pop(body.mem_id, None)

    # Each round measures the whole page, at a cost that grows with its number of links.
    for _ in range(min(_MAX_ROUNDS, _MAX_LINKS_MEASURED // (len(body.css("a[href]")) + 1) + 1)):
        if (wrapper := _find_wrapper(body, suspects, marked)) is None:
            break
        del suspects[wrapper.mem_id]
    content = _outside_suspects(content, suspects)
    remove(node for node, _ in suspects.values())
    return content


def remove_link_lists(part: LexborNode) -> None:
    """Remove lists that are mostly links: menus that no tag or class name marks as such."""
    linked: dict[int, tuple[int, int]] = {}
    for link in part.css("a[href]"):
        size, node = len(link.text(strip=True)), link.parent
        for _ in range(3):
            if node is None or node.mem_id == part.mem_id:
                break
            count, total = linked.get(node.mem_id, (0, 0))
            linked[node.mem_id], node = (count + 1, total + size), node.parent
    lists = []
    for group in part.css(_GROUPS):
        count, total = linked.get(group.mem_id, (0, 0))
        if count >= _MIN_LINKS and total >= _LINK_SHARE * length([group]):
            lists.append(group)
    remove(lists)


def _classes(node: LexborNode) -> str:
    return node.attrs.get("class") or ""


def _names(node: LexborNode) -> str:
    attributes = node.attributes
    classes, name = attributes.get("class") or "", attributes.get("id") or ""
    # Generators name a section after its heading, which may well be "Setting cookies".
    if name and (node.tag == "section" or classes.startswith(("sect", "chapter"))):
        name, parent = name[:_MAX_NAMES].lower(), node.parent
        is_subsection = parent and parent.tag == node.tag and _classes(parent) == classes
        if is_subsection or not (_PART_NAME.fullmatch(name) or _CONTENT_NAME.fullmatch(name)):
            name = ""
    return f"{name} {classes}"[:_MAX_NAMES]


@lru_cache(4096)
def _mark(names: str) -> _Mark | None:
    names = names.lower()
    if _CONTENT_NAME.search(names):
        return _Mark.CONTENT
    if not _MENTION.search(names) or not _MENTION.search(names := _MODIFIER_CLASS.sub("", names)):
        return None
    if parts := " ".join(filter(_PART_NAME.fullmatch, names.split())):
        return _Mark.HEADER if _HEADER_NAME.search(parts) else _Mark.PART
    is_small_print = _SMALL_PRINT.search(names) and not _POSITION.search(names)
    return _Mark.PART if is_small_print else _Mark.MENTION


def _outside_suspects(nodes: list[LexborNode], suspects: _Suspects) -> list[LexborNode]:
    return outside((node for node in nodes if node.mem_id not in suspects), set(suspects))


def _find_wrapper(
    body: LexborNode, suspects: _Suspects, marked: list[LexborNode]
) -> LexborNode | None:
    """An outermost suspect that holds the article."""
    outer = outside((node for node, _ in suspects.values()), set(suspects))
    possible = [
        node
        for node in outer
        if (suspects[node.mem_id][1] is _Mark.MENTION or node.css_first("h1"))
        and length([node]) >= MIN_CONTENT
    ]
    if not possible:
        return None
    rest = prose([body]) - prose(outer)
    sized = sorted(((prose([node]), node) for node in possible), key=lambda pair: -pair[0])
    for size, node in sized[:_MAX_TRIED]:
        mark = suspects[node.mem_id][1]
        if size < MIN_CONTENT or 2 * size < rest:
            break
        if mark is _Mark.MENTION:
            if node.css_first("h1"):
                return node
            is_likely = size >= rest or node.css_first("h2") is not None
        else:
            is_likely = size >= rest and (mark is _Mark.PART or _is_last(node))
        if is_likely and not _has_other_article(body, node, suspects, marked):
            return node
    return None


def _is_last(node: LexborNode) -> bool:
    """Whether no element follows it, as happens when its closing tag is missing."""
    after = node.next
    while after is not None and after.tag in ("-text", "-comment"):
        after = after.next
    return after is None


def _has_other_article(
    body: LexborNode, suspect: LexborNode, suspects: _Suspects, marked: list[LexborNode]
) -> bool:
    """Whether something beside the suspect looks like the article."""
    holders = ancestry([suspect])
    mains = _outside_suspects(body.css(MAIN), suspects)
    if mains and not any(node.mem_id in holders for node in mains):
        return True
    beside = [node for node in _outside_suspects(marked, suspects) if node.mem_id not in holders]
    beside = outside(beside, {node.mem_id for node in beside})
    if any(node.css_first("h1") for node in beside) or 3 * prose(beside) >= prose([suspect]):
        return True
    headlines = _outside_suspects(body.css("h1"), suspects)
    return bool(headlines) and _prose_after(headlines[-1], holders, suspects) >= _MIN_ARTICLE


def _prose_after(headline: LexborNode, stops: set[int], suspects: _Suspects) -> int:
    """The length of the prose after the headline, until an element in `stops` starts or ends."""
    total = 0
    node: LexborNode | None = headline
    while node is not None and node.mem_id not in stops:
        after = node.next
        while after is not None:
            if after.mem_id in stops:
                return total
            if after.tag == "-text":
                total += length([after])
            elif after.tag != "-comment" and after.mem_id not in suspects:
                total += prose([after])
            after = after.next
        node = node.parent
    return total
