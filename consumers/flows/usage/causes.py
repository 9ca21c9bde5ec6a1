"""Who fills a link: a few filters that cover what is new on it, and then what is large."""

from collections.abc import Iterator
from ipaddress import ip_network

import numpy as np

from consumers.core.messages.usage import Cause
from consumers.flows.attacks.rows import address, address_keys
from consumers.flows.inventory.context import FlowContext
from consumers.flows.usage.live import LiveRates
from sketches.extension import Array

_MOST_CAUSES = 3
_BEFORE_PANES, _BEFORE_LAG = 12, 12  # What is new was not there two to four minutes ago.
LEAST_SHARE = 0.05  # Of the link's traffic, for a cause.
_DEVIATIONS = 3  # By which a rise must stand out from the sample's noise.
_TERM_KEEPS = 0.9  # Of a cause's traffic, for a term to be added to it.
_LEAST_ROWS = 3  # For a filter on more than an address, unless its flows are all there are.
# The first wins a tie. Ports explain a rise only where no address or AS does.
_ENDS, _PORTS = ("dst_addr", "src_addr", "src_as", "dst_prefix"), ("src_port", "dst_port")


class Talkers:
    """A link's sampled flows of now and of before, each with the bps that it stands for."""

    def __init__(self, live: LiveRates, column: int, panes: int, context: FlowContext) -> None:
        self._context = context
        windows = (panes, 0), (_BEFORE_PANES, _BEFORE_LAG)
        parts = [live.talkers(np.array([column]), *window) for window in windows]
        totals = [float(live.rates(*window).bps[column]) for window in windows]
        self._rows = np.concatenate([rows for rows, _ in parts])
        self._total_bps, count = totals[0], len(parts[0][0])
        self._bps, self._variances = np.zeros((2, len(self._rows))), np.zeros(len(self._rows))
        for at, own in enumerate((slice(count), slice(count, None))):
            self._bps[at, own], self._variances[own] = weighed(*parts[at], totals[at])
        # With no past of this link's router, nothing is known to be new.
        self._has_past = bool(live.rates(_BEFORE_PANES, _BEFORE_LAG).bps.any())
        self._values = {name: self._field(name) for name in (*_ENDS, *_PORTS)}

    def causes(self) -> list[Cause]:
        left, found = np.ones(len(self._rows), bool), list[Cause]()
        for is_new in (True, False) if self._has_past else (False,):
            while len(found) < _MOST_CAUSES and (seed := self._seed(left, is_new, not found)):
                terms, own = self._narrowed(seed, left)
                now, before = self._bps[:, own].sum(axis=1).tolist()
                texts, words = zip(*self._words(terms), strict=True)
                new_bps = round(max(now - before, 0)) if is_new else 0
                found.append(Cause(" and ".join(texts), round(now), new_bps, " ".join(words[::-1])))
                left &= ~own
        return found

    def _seed(self, left: Array, is_new: bool, is_first: bool) -> tuple[str, int] | None:
        """The field, and a row with the value, that explain most and little else."""
        best, least = None, 0.0
        for name in (*_ENDS, *_PORTS) if is_new else _ENDS[:3]:
            rows = np.flatnonzero(left & (self._values[name] != 0))
            _, firsts, which = np.unique(self._values[name][rows], True, True)
            now, before, variances = (
                np.bincount(which, amounts[rows], len(firsts))
                for amounts in (*self._bps, self._variances)
            )
            scores = now * (is_first or now >= LEAST_SHARE * self._total_bps)
            if is_new:
                noise = np.maximum(_DEVIATIONS * np.sqrt(variances), LEAST_SHARE * self._total_bps)
                scores = (now - before) ** 2 / np.maximum(now, 1) * (now - before > noise)
            if scores.max(initial=0) * _TERM_KEEPS > least:
                best, least = (name, int(rows[firsts[scores.argmax()]])), scores.max()
        return best

    def _narrowed(self, seed: tuple[str, int], left: Array) -> tuple[dict[str, int], Array]:
        terms, own = dict([seed]), left & (self._values[seed[0]] == self._values[seed[0]][seed[1]])
        for name in _ENDS[:3]:
            rows = np.flatnonzero(own & (self._bps[0] > 0))
            is_chance = len(rows) < _LEAST_ROWS and self._variances[rows].any()
            _, firsts, which = np.unique(self._values[name][rows], True, True)
            sums = np.bincount(which, self._bps[0, rows])
            row = int(rows[firsts[sums.argmax()]])
            if sums.max() >= _TERM_KEEPS * sums.sum() and self._values[name][row] and not is_chance:
                terms[name], own = row, own & (self._values[name] == self._values[name][row])
        if "dst_addr" in terms:
            terms.pop("dst_prefix", None)
        return terms, own

    def _field(self, name: str) -> Array:
        """0 where the flow does not say."""
        if name == "dst_prefix":
            return address_keys(self._rows, "dst", 24, 48)
        return address_keys(self._rows, name[:3]) if "addr" in name else self._rows[name]

    def _words(self, terms: dict[str, int]) -> Iterator[tuple[str, str]]:
        """Each term as a filter and in words, the destination first."""
        for name in sorted(terms, key=lambda name: (name[:3], "port" not in name, name)):
            row, way = self._rows[terms[name]], "to" if name.startswith("dst") else "from"
            if name in _PORTS:
                yield f"{name} = {row[name]}", f"{way} port {row[name]}"
            elif name == "src_as":
                title = self._context.as_name(int(row[name]))
                words = f"from AS{row[name]}" + (f" ({title})" if title else "")
                yield f"src_as = {row[name]}", words
            else:
                host = address(row[f"{name[:3]}_high"], row[f"{name[:3]}_low"])
                subnet = ip_network((host, 24 if host.version == 4 else 48), strict=False)
                shown, sign = (subnet, "in") if name == "dst_prefix" else (host, "=")
                network = self._context.network_of(shown)
                way = "at" if name == "src_addr" and "src_as" in terms else way
                words = f"{way} {shown}" + (f" ({network})" if network else "")
                yield f"{name[:3]}_addr {sign} {shown}", words


def weighed(rows: Array, shares: Array, total_bps: float) -> tuple[Array, Array]:
    """Each row's part of a rate that is known, and the variance of that part."""
    sizes = np.maximum(rows["bytes"], rows["floor"]).astype(float)
    chances = rows["bytes"] / sizes
    bps = sizes * shares * total_bps / (sizes @ shares or 1)
    of_router = np.minimum(rows["variance"] / rows["bytes"].astype(float) ** 2, 1)
    return bps, bps**2 * (1 - chances + chances * of_router)
