"""The main text of an HTML page, without scripts and without what a site puts on every page."""

import re
from collections.abc import Iterable

from selectolax.lexbor import LexborDocumentOptions, LexborHTMLParser, LexborNode, SelectolaxError

from consumers.documents import nesting
from consumers.documents.boilerplate import MAIN, MIN_CONTENT, remove_boilerplate, remove_link_lists
from consumers.documents.nodes import ancestry, outermost, outside, prose, remove

_NOT_TEXT = (
    "script, style, noscript, template, svg, iframe, noembed, noframes, canvas, select, button, "
    "textarea, dialog, rt, rp"
)
_BLOCKS = (
    "address, article, aside, blockquote, br, caption, center, dd, details, div, dt, figcaption, "
    "figure, form, h1, h2, h3, h4, h5, h6, header, hr, img, label, li, main, p, pre, section, "
    "summary, td, th"
)
_SELF_CLOSED = re.compile(
    rb"<(a|script|style|title|textarea|iframe|noscript)(?:\s[^<>]{0,1000})?/>", re.I
)
_MAX_PARTS = 200


def main_text(html: str) -> str:
    """Raises ValueError for a page that is past a limit."""
    encoded = html.encode("utf-8", "replace")
    text = _extract(encoded)
    # XHTML may write <iframe/> or <a/>, which an HTML parser takes to hold the rest of the page.
    if len(text.strip()) < MIN_CONTENT and _SELF_CLOSED.search(encoded):
        return _extract(_SELF_CLOSED.sub(rb"<\1></\1>", encoded))
    return text


def _extract(encoded: bytes) -> str:
    nesting.check(encoded)
    try:
        page = LexborHTMLParser(encoded, options=LexborDocumentOptions.WO_EVENTS, scripting=True)
    except SelectolaxError as error:
        raise ValueError(f"its HTML cannot be parsed: {error}") from None
    if (body := page.body) is None:
        return ""
    remove(body.css(_NOT_TEXT))
    parts = _main_parts(body, remove_boilerplate(body))
    for part in parts:
        remove_link_lists(part)
        # Words end at blocks, and not at <b> or <a>.
        for block in part.css(_BLOCKS):
            block.insert_before(" ")
            block.insert_after(" ")
    return " ".join(part.text() for part in parts)


def _main_parts(body: LexborNode, named: list[LexborNode]) -> list[LexborNode]:
    parts = _outermost_if_few(body.css(MAIN)) or [body]
    ids = {part.mem_id for part in parts}
    elsewhere = {node.mem_id for node in outside(named, ids)} - ids
    articles = _outermost_if_few(node for part in parts for node in part.css("article"))
    called = _outermost_if_few(node for node in named if node.mem_id not in elsewhere)
    for guess in sorted((articles, called), key=lambda nodes: not _have(nodes, "h1")):
        if guess and _is_the_article(guess, parts, guess is articles):
            return guess
    return parts


def _is_the_article(guess: list[LexborNode], parts: list[LexborNode], is_tagged: bool) -> bool:
    """Whether `guess` is the main text, and not a teaser, listing or note with the same markup."""
    size = prose(guess)
    if _have(guess, "h1"):
        return is_tagged or size >= MIN_CONTENT
    if size < MIN_CONTENT:
        return False
    share = size / max(prose(parts), 1)
    if len(guess) > 1:
        return share >= 0.9
    return share >= 0.5 or (_has_first_subheading(guess[0], parts) and share >= 0.1)


def _has_first_subheading(node: LexborNode, parts: list[LexborNode]) -> bool:
    """Whether it has the page's first subheading."""
    headings = [heading for part in parts for heading in part.css("h1, h2, h3")]
    first = next((heading for heading in headings if heading.tag != "h1"), None)
    return first is not None and node.mem_id in ancestry([first])


def _have(nodes: list[LexborNode], selector: str) -> bool:
    return any(node.css_first(selector) for node in nodes)


def _outermost_if_few(nodes: Iterable[LexborNode]) -> list[LexborNode]:
    """The outermost; none, if they are too many to be the main content."""
    kept = outermost(nodes)
    return kept if len(kept) <= _MAX_PARTS else []
