"""Refuses HTML that would take a parser quadratic time or memory, before it is parsed.

The scan follows the tree builder loosely. Where they differ it takes elements to stay open.
"""

import numpy as np

from sketches.extension import Array, byte_view, helper, i64, kernel

MAX_DEPTH = 512
MAX_ATTRIBUTES = 512
MAX_ELEMENTS = 200_000

_FINE, _TOO_DEEP, _TOO_MANY_ATTRIBUTES, _TOO_MANY_ELEMENTS = range(4)
_CAUSES = {
    _TOO_DEEP: f"its HTML is nested more than {MAX_DEPTH} elements deep",
    _TOO_MANY_ATTRIBUTES: f"an element of its HTML has more than {MAX_ATTRIBUTES} attributes",
    _TOO_MANY_ELEMENTS: f"its HTML has more than {MAX_ELEMENTS:,} elements",
}
_VOID, _RAW, _OPTIONAL_END, _BLOCK, _SCOPE, _LIST, _FORMATTING, _FOREIGN, _CELL, _ROOT = (
    1 << bit for bit in range(10)
)
_TRAITS = {
    _VOID: "area base br col embed frame hr img input link meta param source track wbr html head "
    "body",
    _RAW: "script style textarea title xmp iframe noembed noframes noscript",
    _OPTIONAL_END: "p li dd dt td th tr tbody thead tfoot option optgroup a nobr",
    _BLOCK: "address article aside blockquote button caption center dd details dir div dl dt "
    "fieldset figcaption figure footer form h1 h2 h3 h4 h5 h6 header hgroup li main menu nav ol p "
    "pre section select summary table tbody td tfoot th thead tr ul applet marquee object template",
    _SCOPE: "table applet marquee object template",
    _LIST: "ul ol dl section blockquote button",
    _FORMATTING: "b big code em font i s small strike strong tt u",
    _FOREIGN: "svg math",
    _CELL: "td th tr table",
    _ROOT: "html body",  # Repeats of these add their attributes to the first.
}


def _code(name: str) -> int:
    code = 0
    for byte in name.encode():
        code = (code * 131 + (byte | 0x20)) & (2**52 - 1)
    return code


_NAMES = sorted({name for names in _TRAITS.values() for name in names.split()}, key=_code)
_CODES = np.array([_code(name) for name in _NAMES])
_FLAGS = np.array([sum(t for t, names in _TRAITS.items() if n in names.split()) for n in _NAMES])


def check(html: bytes) -> None:
    """Raises ValueError, naming the limit."""
    if verdict := _scan(byte_view(html), _CODES, _FLAGS):
        raise ValueError(_CAUSES[verdict])


@helper
def _name(html: Array, at: int) -> tuple[int, int]:
    code = 0
    while at < len(html) and html[at] > 32 and html[at] != 47 and html[at] != 62:
        code = (code * 131 + (i64(html[at]) | 0x20)) & (2**52 - 1)
        at += 1
    return code, at


@helper
def _ends_comment(html: Array, at: int) -> bool:
    last = at - 1 - (html[at - 1] == 33)
    return bool(html[at] == 62 and html[last] == 45 and html[last - 1] == 45)


@helper
def _rest_of_tag(html: Array, at: int) -> tuple[int, int, int]:
    """Where its ">" is, about how many attributes it has, and a hash of them."""
    attributes, digest, last, quote = 0, 0, 32, 0
    while at < len(html) and (quote or html[at] != 62):
        byte = i64(html[at])
        digest = digest * 1_000_003 + byte
        if quote:
            quote = 0 if byte == quote else quote
        elif last == 61 and (byte == 34 or byte == 39):
            quote = byte
        elif byte > 47 and (html[at - 1] <= 47):
            attributes += 1
        last = byte if byte > 32 else last
        at += 1
    return at, attributes, digest


@kernel
def _scan(html: Array, codes: Array, flags: Array) -> int:
    stack = np.zeros((MAX_DEPTH + 1, 3), np.int64)  # Name, traits, and a hash of the whole tag.
    # A parser recreates each unclosed formatting element in every later paragraph. `carried` holds
    # the distinct ones, so that those copies count towards the limit on elements.
    carried, carrying = np.zeros(MAX_DEPTH, np.int64), 0
    depth = elements = at = raw = on_root = 0
    while at + 2 < len(html):
        at += 1
        if html[at - 1] != 60:
            continue
        if not raw and html[at] == 33 and html[at + 1] == 45:
            while at < len(html) and not _ends_comment(html, at):
                at += 1
            continue
        closing = html[at] == 47
        if not 97 <= html[at + closing] | 0x20 <= 122 or (raw and not closing):
            continue
        code, at = _name(html, at + closing)
        if raw and code != raw:
            continue
        at, attributes, digest = _rest_of_tag(html, at)
        raw, elements = 0, elements + (not closing) + carrying
        if elements > MAX_ELEMENTS:
            return _TOO_MANY_ELEMENTS
        known, step = 0, 64
        while step:
            known += step if known + step < len(codes) and codes[known + step] <= code else 0
            step //= 2
        traits = flags[known] if codes[known] == code else 0
        on_root += attributes if traits & _ROOT else 0
        if attributes > MAX_ATTRIBUTES or on_root > MAX_ATTRIBUTES:
            return _TOO_MANY_ATTRIBUTES
        if traits & _VOID:
            continue
        if closing or traits & _OPTIONAL_END:
            stops = _SCOPE | (0 if closing or traits & _CELL else _LIST)
            stops |= 0 if traits & (_BLOCK | _FORMATTING | _OPTIONAL_END) else _BLOCK
            match = depth
            while match and stack[match, 0] != code and not stack[match, 1] & stops:
                match -= 1
            if match and stack[match, 0] == code:
                if traits & _FORMATTING:  # Misnested: what was opened inside it stays open.
                    for level in range(match, depth):
                        for field in range(3):
                            stack[level, field] = stack[level + 1, field]
                    match = depth
                for level in range(match + 1, depth + 1):
                    is_new = stack[level, 1] & _FORMATTING and not traits & _CELL
                    for earlier in range(carrying):
                        is_new = is_new and carried[earlier] != stack[level, 2]
                    if is_new and carrying < MAX_DEPTH:
                        carried[carrying] = stack[level, 2]
                        carrying += 1
                depth = match - 1
        is_foreign = (traits | stack[depth, 1]) & _FOREIGN and not traits & (_BLOCK | _FORMATTING)
        if closing or (is_foreign and html[at - 1] == 47):
            continue
        if depth == MAX_DEPTH:
            return _TOO_DEEP
        depth += 1
        stack[depth, 0], stack[depth, 2] = code, digest + code
        stack[depth, 1] = traits | (_FOREIGN if is_foreign else 0)
        raw = code if traits & _RAW and not is_foreign else 0
    return _FINE
