"""A cause as a filter, with names and a sentence."""

from ipaddress import IPv4Network, IPv6Network
from typing import Any

import numpy as np

from consumers.core.messages.explanations import ChangeCause
from consumers.core.rate_units import rate_text
from consumers.events.explorer.explain.causes import Found
from consumers.events.explorer.explain.compared import Compared
from consumers.events.explorer.terms import Terms
from consumers.events.filters.composing import both, without
from sketches.extension import Array, networks

_MOSTLY, _UNUSUAL = 0.85, 0.5  # Of a cause's change; and at most so much of the other traffic.
_MOST_TRAITS = 3
_PREFIX_KEEPS = 0.99  # Of a cause's change, for a longer prefix to be taken.


class Wording:
    def __init__(self, compared: Compared, terms: Terms, where: str, causes: list[Found]) -> None:
        self._compared, self._terms, self._where, self._causes = compared, terms, where, causes
        self._values: dict[Found, dict[str, Any]] = {}
        for found in causes:
            self._values[found] = self._tightened(found)

    def causes(self) -> list[ChangeCause]:
        """Largest change first, but the fall and the rises of a move stay together."""
        groups: dict[Found, list[Found]] = {}
        for found in sorted(self._causes, key=lambda each: -abs(each.change)):
            groups.setdefault(found.move or found, []).append(found)
        return [
            self._cause(found, group)
            for group in groups.values()
            for found in sorted(group, key=lambda each: each.change > 0)
        ]

    def _cause(self, found: Found, group: list[Found]) -> ChangeCause:
        before, after = self._compared.rates(found.mask)
        mostly, values = self._mostly(found), self._values[found]
        cause = ChangeCause(
            filter=both(self._where, self._filter(found)),
            change="move" if found.move else "rise" if found.change > 0 else "fall",
            before=before,
            after=after,
            text=self._named(values, mostly) or "elsewhere",
            mostly=self._named(self._unusual(found, mostly), values | mostly, ", "),
            summary="",
        )
        if self._terms.measure == "bytes":
            cause.before_bps, cause.after_bps = (
                round(8 * before.estimate),
                round(8 * after.estimate),
            )
        size = rate_text(self._terms.measure, abs(found.change))
        cause.summary = f"{size} {'more' if found.change > 0 else 'less'} of {cause.text}"
        if found.move:
            sides = [[each for each in group if (each.change > 0) == at] for at in (False, True)]
            moved = min(sum(abs(each.change) for each in side) for side in sides)
            start, end = (" and ".join(map(self._path, side)) for side in sides)
            cause.summary = f"{rate_text(self._terms.measure, moved)} moved from {start} to {end}"
        return cause

    def _filter(self, found: Found) -> str:
        text = self._terms_of(found)
        for other in found.without:
            text = without(text, self._terms_of(other))
        return text

    def _terms_of(self, found: Found) -> str:
        values = self._values.get(found) or self._tightened(found)
        return " and ".join(self._terms.term(*pair) for pair in values.items())

    def _named(self, values: dict[str, Any], known: dict[str, Any], joint: str = " and ") -> str:
        """`known` says which router an interface is of."""
        terms = self._terms
        labels = terms.labels({name: terms.shown(name, v) for name, v in (known | values).items()})
        return joint.join(
            terms.term(name, value) + (f" ({labels[name]})" if name in labels else "")
            for name, value in values.items()
        )

    def _path(self, found: Found) -> str:
        paths = {d.field.name for d in self._compared.dimensions if d.role == "path"}
        own = {name: value for name, value in self._values[found].items() if name in paths}
        return self._named(own, self._mostly(found)) or "other links"

    def _shares(self, found: Found, mask: Array) -> Array:
        return self._compared.sums(self._compared.changes, mask) / found.change

    def _mostly(self, found: Found) -> dict[str, Any]:
        """For each field, the narrowest value that nearly all of the change has."""
        compared = self._compared
        terms = np.flatnonzero(compared.is_common & (self._shares(found, found.mask) >= _MOSTLY))
        return {compared.dimension(t).field.name: compared.values[t] for t in terms[::-1].tolist()}

    def _unusual(self, found: Found, mostly: dict[str, Any]) -> dict[str, Any]:
        """Those that the filter does not say, and that other traffic seldom has."""
        compared, others = self._compared, ~found.mask
        shares = compared.sums(compared.amounts, others) / (compared.amounts[others].sum() or 1)
        unusual = {
            name: value
            for term, value in enumerate(compared.values)
            for name in [compared.dimension(term).field.name]
            if value and mostly.get(name) == value and shares[term] <= _UNUSUAL
            if compared.dimension(term).role == "party" and name not in self._values[found]
        }
        return dict(list(unusual.items())[:_MOST_TRAITS])

    def _tightened(self, found: Found) -> dict[str, Any]:
        """The search tries a few lengths of prefix. This finds the longest that loses nothing."""
        compared, values = self._compared, {}
        for term in sorted(found.terms):
            (name, lengths), value = compared.dimension(term).field, compared.values[term]
            stored = self._terms.monitor.lengths[name]
            while lengths != stored and isinstance(value, IPv4Network | IPv6Network):
                bits, rows = value.prefixlen + 1, np.flatnonzero(found.mask)
                if bits > ((stored or (0, 0))[value.version == 6] or value.max_prefixlen):
                    break
                halves = networks(compared.columns[name].take(rows), min(bits, 32), bits)
                is_first = halves.hashes == halves.hashes[0]
                share = compared.changes[rows[is_first]].sum() / found.change
                if 1 - _PREFIX_KEEPS < share < _PREFIX_KEEPS:
                    break
                is_kept = is_first if share > 0.5 else ~is_first
                value = halves.value(int(is_kept.argmax()))
                if isinstance(value, IPv4Network | IPv6Network) and value.num_addresses == 1:
                    value = value.network_address
                found.mask[rows[~is_kept]] = False
            values[name] = value
        return values
