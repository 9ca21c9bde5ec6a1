"""A filter as FlowSpec (RFC 8955, 8956). A term is never left out, for that would drop more."""

import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from ipaddress import IPv4Network, IPv6Network, ip_network

import numpy as np

from consumers.core.errors import suggest
from consumers.events.filters import FilterError, parse
from consumers.events.filters.parser import TCP_FLAGS, flag_bits
from consumers.events.filters.tree import And, Compare, Has, In, Node, Not, Or, Range, Word
from consumers.formats import protocols
from sketches.extension import Array

Prefix = IPv4Network | IPv6Network

# Our field: ExaBGP's name for it, and how many values it has.
_NUMERIC = {
    "proto": ("protocol", 256),
    "dst_port": ("destination-port", 65536),
    "src_port": ("source-port", 65536),
    "icmp_type": ("icmp-type", 256),
    "icmp_code": ("icmp-code", 256),
    "tcp_flags": ("tcp-flags", 256),
    "ip_length": ("packet-length", 65536),
    "fragment_offset": ("fragment", 65536),
}
_SYNONYMS = {"packet_size": "ip_length"}  # FlowSpec has only the one length.
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 47: "gre"}
_WITH_PORTS, _ICMP, _IPV6_FRAGMENT = [6, 17], [1, 58], 44
_FLAG_NAMES = {"PSH": "push", "URG": "urgent"}
_MOST_RANGES = 16  # Each takes room in a router's filter table.


class Inexpressible(Exception):
    pass


@dataclass
class Match:
    destinations: list[list[Prefix]] = field(default_factory=list)  # It is in each of these lists.
    rules: list[list[str]] = field(default_factory=list)  # The other terms of each rule.
    tests_flags: bool = False


@dataclass
class _Packets:
    """Those that a filter passes. An address must be in each of its lists."""

    destinations: list[list[Prefix]] = field(default_factory=list)
    sources: list[list[Prefix]] = field(default_factory=list)
    allowed: dict[str, Array] = field(default_factory=dict)  # For each value of a field.


def translate(text: str, ip_version: int) -> Match:
    packets = _read(text)
    allowed, sources = packets.allowed, [p for some in packets.sources for p in some]
    if len(packets.sources) > 1 or any(source.version != ip_version for source in sources):
        raise Inexpressible("it needs one test of src_addr, in the victim's family")
    if len(sources) > _MOST_RANGES:
        raise Inexpressible(f"src_addr has over {_MOST_RANGES} addresses or prefixes")
    match = Match(packets.destinations, tests_flags="tcp_flags" in allowed)
    rules = []
    if ip_version == 6 and "proto" in allowed:
        rules += _behind_fragment_header(allowed)
    if not rules or allowed["proto"].any():
        rules += [_terms(variant, ip_version) for variant in _variants(allowed)]
    from_each = [[f"source {source}"] for source in sources] or [[]]
    match.rules = [[*source, *words] for source in from_each for words in rules]
    return match


def destinations(text: str) -> list[list[Prefix]]:
    """The prefixes of each of a filter's tests of dst_addr."""
    return _read(text).destinations


@lru_cache(1024)
def overlap(first: str, second: str) -> bool:
    """Whether some packet may pass both filters."""
    packets = _read(first, second)
    allowed = packets.allowed
    if not all(values.any() for values in allowed.values()):
        return False
    ports = [allowed[name] for name in ("src_port", "dst_port") if name in allowed]
    is_later_fragment = "fragment_offset" in allowed and not allowed["fragment_offset"][0]
    if is_later_fragment and not all(values[0] for values in ports):
        return False
    return all(
        any(p.overlaps(q) for p in some for q in others)
        for lists in (packets.destinations, packets.sources)
        for some in lists
        for others in lists
    )


def _read(*texts: str) -> _Packets:
    try:
        terms = [term for text in texts for term in _conjuncts(parse(text))]
    except FilterError as error:
        raise Inexpressible(f"its filter cannot be read: {error}") from None
    if not terms:
        raise Inexpressible("it has no filter")
    packets = _Packets()
    for term in terms:
        name = _field(term)
        if name == "dst_addr":
            packets.destinations.append(_prefixes(term))
        elif name == "src_addr":
            packets.sources.append(_prefixes(term))
        elif name in _NUMERIC:
            passed = _passes(term, np.arange(_NUMERIC[name][1]))
            packets.allowed[name] = packets.allowed.get(name, True) & passed
        else:
            hint = suggest(name[:100], ("dst_addr", "src_addr", *_NUMERIC))
            raise Inexpressible(f"FlowSpec cannot match {name}. {hint}")
    return packets


def _behind_fragment_header(allowed: dict[str, Array]) -> list[list[str]]:
    """Some exporters give IPv6's fragment header as the protocol, but routers look past it."""
    seen = {name: values for name, values in allowed.items() if name == "ip_length"}
    if "fragment_offset" in allowed and not allowed["fragment_offset"][0]:
        seen["fragment_offset"] = allowed["fragment_offset"]
    unseen = allowed.keys() - {"proto", *seen}
    if not allowed["proto"][_IPV6_FRAGMENT] or not all(allowed[name][0] for name in unseen):
        return []
    allowed["proto"][_IPV6_FRAGMENT] = False
    every = [] if "fragment_offset" in seen else ["fragment [ is-fragment first-fragment ]"]
    return [[*_terms(seen, 6), *every]]


def _terms(allowed: dict[str, Array], ip_version: int) -> list[str]:
    return [_term(name, allowed[name], ip_version) for name in _NUMERIC if name in allowed]


def _variants(allowed: dict[str, Array]) -> list[dict[str, Array]]:
    """Flow records give ports of 0 to packets that have none, which no port rule matches."""
    ports = [allowed[name] for name in ("src_port", "dst_port") if name in allowed]
    if not ports:
        return [allowed]
    portless = {name: values for name, values in allowed.items() if not name.endswith("_port")}
    zero_passes = all(values[0] for values in ports)
    is_zero = [values.sum() == 1 and zero_passes for values in ports]
    if "proto" in allowed and not allowed["proto"][_WITH_PORTS].any():
        # NetFlow puts ICMP's type and code where a port would be.
        if not (all(is_zero) if allowed["proto"][_ICMP].any() else zero_passes):
            raise Inexpressible("FlowSpec matches the ports of TCP and UDP alone")
        return [portless]
    later = np.arange(65536) > 0
    if "fragment_offset" in allowed and not allowed["fragment_offset"][0]:
        if not zero_passes:
            raise Inexpressible("later fragments have no ports")
        return [portless]
    if any(is_zero) and "fragment_offset" not in allowed:
        return [portless | {"fragment_offset": later}, allowed]
    return [allowed]


def _conjuncts(node: Node) -> Iterator[Node]:
    if isinstance(node, And):
        for term in node.terms:
            yield from _conjuncts(term)
    else:
        yield node


def _field(node: Node) -> str:
    if isinstance(node, Not):
        return _field(node.term)
    if not isinstance(node, And | Or):
        name = node.field.text.lower()
        return _SYNONYMS.get(name, name)
    if len(names := set(map(_field, node.terms))) != 1:
        raise Inexpressible("one rule cannot have alternatives on different fields")
    return names.pop()


def _prefixes(node: Node) -> list[Prefix]:
    try:
        if isinstance(node, In):
            texts = [value.text for value in node.values if isinstance(value, Word)]
            if len(texts) == len(node.values) and "%" not in "".join(texts):
                return [ip_network(text, strict=False) for text in texts]
    except ValueError:
        pass
    raise Inexpressible(f"{_field(node)} must be given as addresses or prefixes")


def _passes(node: Node, values: Array) -> Array:
    """Which of a field's values pass."""
    passed: Array = np.zeros(len(values), bool)
    match node:
        case And(terms):
            passed = np.all([_passes(term, values) for term in terms], axis=0)
        case Or(terms):
            passed = np.any([_passes(term, values) for term in terms], axis=0)
        case Not(term):
            passed = ~_passes(term, values)
        case Has(_, flags) if (bits := _bits(flags)) < len(values):
            passed = values & bits == bits
        case Compare(name, sign, limit):
            passed = _COMPARISONS[sign](values, _number(name, limit))
        case In(name, choices):
            for choice in choices:
                ends = (
                    (choice.first, choice.last) if isinstance(choice, Range) else (choice, choice)
                )
                first, last = (_number(name, end) for end in ends)
                passed[int(np.ceil(first)) : int(last) + 1] = True
        case _:
            raise Inexpressible(f"FlowSpec has no such test of {_field(node)}")
    return passed


def _bits(flags: tuple[Word, ...]) -> int:
    try:
        return reduce(operator.or_, (flag_bits(flag.text) for flag in flags))
    except ValueError as error:
        raise Inexpressible(f"its filter cannot be read: {error}") from None


def _number(name: Word, word: Word) -> float:
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]{1,18})?", word.text):
        return float(word.text)
    if name.text.lower() == "proto" and word.text.lower() in protocols.NUMBERS:
        return protocols.NUMBERS[word.text.lower()]
    try:
        if name.text.lower() == "tcp_flags":
            return flag_bits(word.text)
    except ValueError:
        pass
    raise Inexpressible(f'"{word.text}" is no value of {name.text}')


def _term(name: str, allowed: Array, ip_version: int) -> str:
    if not allowed.any():
        raise Inexpressible(f"no packet has such a {name}")
    keyword = "next-header" if (name, ip_version) == ("proto", 6) else _NUMERIC[name][0]
    if name == "fragment_offset":
        if allowed[1:].any() and (allowed[0] or not allowed[1:].all()):
            raise Inexpressible("FlowSpec cannot match a fragment's offset")
        return "fragment [ !is-fragment ]" if allowed[0] else "fragment [ is-fragment ]"
    if name == "tcp_flags":
        return f"{keyword} [ {' '.join(_flags(allowed))} ]"
    edges = np.flatnonzero(np.diff(allowed, prepend=False, append=False)).reshape(-1, 2)
    if len(edges) > _MOST_RANGES:
        raise Inexpressible(f"{name} has over {_MOST_RANGES} values or ranges")
    words = []
    for first, stop in edges.tolist():
        if stop - first == 1:
            words.append(_PROTOCOLS.get(first, f"={first}") if name == "proto" else f"={first}")
        elif stop == len(allowed):
            words.append(f">={first}")
        else:
            words.append(f">={first}&<={stop - 1}" if first else f"<={stop - 1}")
    return f"{keyword} {words[0]}" if len(words) == 1 else f"{keyword} [ {' '.join(words)} ]"


def _flags(allowed: Array) -> list[str]:
    """Alternatives, each of flags that must be set and flags that must be clear."""
    values, left, words = np.arange(256), allowed.copy(), []
    while left.any():
        example, tested = int(left.argmax()), 255
        for bit in range(8):
            fewer = tested & ~(1 << bit)
            if allowed[values & fewer == example & fewer].all():
                tested = fewer
        left &= values & tested != example & tested
        names = [
            "!" * (not example >> bit & 1) + _FLAG_NAMES.get(flag, flag.lower())
            for bit, flag in enumerate(TCP_FLAGS[:8])
            if tested >> bit & 1
        ]
        words.append("&".join(sorted(names, key=lambda name: name[0] == "!")))
    if not all(words) or len(words) > _MOST_RANGES:
        raise Inexpressible("its test of tcp_flags is empty, or too long")
    return words
