"""The main text of an HTML page, without scripts and without what a site puts on every page."""

import re
from collections.abc import Iterable

from selectolax.lexbor import LexborDocumentOptions, LexborHTMLParser, LexborNode, SelectolaxError

from consumers.documents import nesting

_UNREAD = (
    "script, style, noscript, template, svg, iframe, noembed, noframes, canvas, select, button, "
    "textarea, dialog, rt, rp, [hidden], [aria-hidden=true], [style*='display:none' i], "
    "[style*='display: none' i]"
)
_MAIN = "main, [role=main], [itemprop=articleBody]"
_FRAME = (
    "nav, aside, header, footer, menu, [role=navigation], [role=banner], [role=contentinfo], "
    "[role=complementary], [role=search], [role=menu], [role=dialog]"
)
_FRAME_NAME = re.compile(
    r"(?<![a-z])(?:(?:top|sub|site|main|side|page)?(?:nav|navbar|navigation|menu|header|footer)|"
    r"sidebar|masthead|breadcrumbs?|toc|cookies?|consent|banner|ads?|advert\w*|promo|related|share|"
    r"social|newsletter|comments|pagination|copyright|disclaimer|boilerplate)(?![a-z])"
)
# "has-sidebar" and "tag-cookies" describe a wrapper or an article, and name no part of the page.
_REMARK = re.compile(r"(?<![a-z])(?:has|with|no|tag|category|is)[-_]\S*")
_CONTENT_NAME = re.compile(
    r"(?<!\S)(?:(?:main|page|post|entry|article|story|docs?)[-_]?(?:content|body|text)|"
    r"content|main|article|post|story)(?!\S)"
)
_NAMED = ":is(div, section, ul, ol, p, table, td, form, span):is([class], [id])"
_GROUPS = "ul, ol, dl, div, td, section"
_BLOCKS = (
    "address, article, blockquote, br, caption, center, dd, details, div, dt, figcaption, figure, "
    "form, h1, h2, h3, h4, h5, h6, header, hr, img, label, li, main, p, pre, section, summary, "
    "td, th"
)
_MAX_PARTS = 200
_MIN_LINKS = 4
_LINK_SHARE = 0.8
_MIN_CONTENT = 80  # Characters.


def main_text(html: str) -> str:
    """Raises ValueError for a page that is past a limit."""
    encoded = html.encode("utf-8", "replace")
    nesting.check(encoded)
    try:
        page = LexborHTMLParser(encoded, options=LexborDocumentOptions.WO_EVENTS, scripting=True)
    except SelectolaxError as error:
        raise ValueError(f"its HTML cannot be parsed: {error}") from None
    if (body := page.body) is None:
        return ""
    _remove(node for node in body.css(_UNREAD) if node.mem_id != body.mem_id)
    named = _remove_frame(body)
    parts = _main_parts(body, named)
    for part in parts:
        _remove_link_lists(part)
        # Words end at blocks, and not at <b> or <a>.
        for block in part.css(_BLOCKS):
            block.insert_before(" ")
            block.insert_after(" ")
    return " ".join(part.text() for part in parts)


def _remove_frame(body: LexborNode) -> set[int]:
    """Returns the elements whose names say that they are content."""
    frame, content = [], []
    for node in body.css(_NAMED):
        attributes = node.attributes
        names = f"{attributes.get('class') or ''} {attributes.get('id') or ''}".lower()
        if _CONTENT_NAME.search(names):
            content.append(node)
        elif _FRAME_NAME.search(names) and _FRAME_NAME.search(_REMARK.sub("", names)):
            frame.append(node)
    # An unclosed <header>, or a wrapper with an unlucky name, can hold the whole page.
    wrappers = _ancestry([body, *body.css(_MAIN)])
    titled = _ancestry(body.css("h1")) & _ancestry([*body.css("article"), *content])
    frame = [node for node in frame if node.mem_id not in titled] + body.css(_FRAME)
    _remove(node for node in frame if node.mem_id not in wrappers)
    return {node.mem_id for node in content}


def _main_parts(body: LexborNode, named: set[int]) -> list[LexborNode]:
    parts = _outermost(body.css(_MAIN)) or [body]
    articles = _outermost(node for part in parts for node in part.css("article"))
    called = _outermost(n for part in parts for n in part.css(_NAMED) if n.mem_id in named)
    has_titles = any(part.css_first("h1") for part in parts)
    for guess in (articles, called):
        length, is_titled = _length(guess), any(node.css_first("h1") for node in guess)
        # A teaser that every page repeats is marked up like this too, but short and untitled.
        is_likely = is_titled or not has_titles or 4 * length >= _length(parts)
        if is_likely and (length >= _MIN_CONTENT or (is_titled and guess is articles)):
            return guess
    return parts


def _remove_link_lists(part: LexborNode) -> None:
    """Menus that do not say what they are."""
    linked: dict[int, tuple[int, int]] = {}
    for link in part.css("a[href]"):
        length, node = _length([link]), link.parent
        for _ in range(3):
            if node is None or node.mem_id == part.mem_id:
                break
            count, total = linked.get(node.mem_id, (0, 0))
            linked[node.mem_id], node = (count + 1, total + length), node.parent
    lists = []
    for group in part.css(_GROUPS):
        count, total = linked.get(group.mem_id, (0, 0))
        if count >= _MIN_LINKS and total >= _LINK_SHARE * _length([group]):
            lists.append(group)
    _remove(lists)


def _length(nodes: Iterable[LexborNode]) -> int:
    return sum(len(node.text(strip=True)) for node in nodes)


def _ancestry(nodes: Iterable[LexborNode]) -> set[int]:
    """The nodes, and all that hold one of them."""
    found: set[int] = set()
    for start in nodes:
        node: LexborNode | None = start
        while node is not None and node.mem_id not in found:
            found.add(node.mem_id)
            node = node.parent
    return found


def _outermost(nodes: Iterable[LexborNode]) -> list[LexborNode]:
    """Of nodes in document order; none, if they are too many to be the main content."""
    kept, covered = [], set[int]()
    for node in nodes:
        if node.mem_id not in covered:
            kept.append(node)
            covered.update(inner.mem_id for inner in node.traverse())
    return kept if len(kept) <= _MAX_PARTS else []


def _remove(nodes: Iterable[LexborNode]) -> None:
    for node in list(nodes):
        node.remove(recursive=False)
