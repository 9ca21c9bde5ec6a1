"""Links from the live page to the explorer, each with the question that comes next."""

import re
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote, urlencode

from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert, Vector
from consumers.core.monitor import Monitor
from consumers.core.units import MINUTE, epoch_ms, iso_time
from consumers.events.columns import parse_field

_BARE = re.compile(r"[A-Za-z_][\w.]*|-?[0-9][0-9a-f.:/]*|[0-9a-f]*:[0-9a-f.:/]+", re.ASCII)
_KEYWORDS = ("and", "or", "not", "in", "has", "exists")
_CONTEXT_MS = 5 * MINUTE  # Of what came before, to compare with.
_MEASURES = ("bytes", "packets")
_SMALL_PACKET = 100
_LONGEST_LINK = 7000  # Servers refuse a longer request line.


class Links:
    """For one monitor. They are empty if no explorer samples its stream."""

    def __init__(self, monitor: Monitor | None, monitors: Iterable[Monitor], now_ms: int) -> None:
        explorers = [each for each in monitors if each.config.kind == "explorer"]
        own = [each.name for each in explorers if monitor and each.source is monitor.source]
        self._exists, self._config, self._now_ms = bool(own), monitor and monitor.config, now_ms
        self._explorer = own[0] if own and len(explorers) > 1 else ""

    def to_key(self, key: Mapping[str, Any], span: tuple[int, int]) -> str:
        """The key's traffic; for no key, all that the monitor counts, by the monitor's keys."""
        config, where = self._config, getattr(self._config, "where", "")
        terms = [_term(field, value) for field, value in key.items()]
        if where:
            text = where if isinstance(where, str) else _table(where)
            terms.insert(0, f"({text})" if terms and re.search(r"\bor\b", text, re.I) else text)
        fields = (*getattr(config, "group_by", ()), *getattr(config, "key", ()))
        weight = getattr(config, "weight", None)
        return self._link(
            span,
            where=" and ".join(terms),
            by="" if key else ",".join(fields),
            measure=weight if weight in _MEASURES else "",
        )

    def to_alert(self, alert: Alert) -> str:
        key = {} if alert.condition == "silence" else alert.key
        return self.to_key(key, self._span(alert))

    def to_attack(self, alert: AttackAlert) -> str:
        """All of the victim's traffic, so that the attack stands out from the rest."""
        side = "dst_addr" if alert.direction == "incoming" else "src_addr"
        where, measure = _term(side, alert.key["victim"]), _measure(alert.peak_bps, alert.peak_pps)
        by = "proto,src_port" if measure == "bytes" else "proto,dst_port"
        return self._link(self._span(alert), where=where, by=by, measure=measure)

    def to_vector(self, alert: AttackAlert, vector: Vector) -> str:
        by, measure = "src_as" if vector.source_as else "src_addr", _measure(vector.bps, vector.pps)
        return self._link(self._span(alert), where=vector.filter, by=by, measure=measure)

    def to_router(self, address: str) -> str:
        span = self._now_ms - 10 * MINUTE, self._now_ms
        return self._link(span, where=_term("sampler_address", address), by="in_if")

    def _span(self, alert: Alert) -> tuple[int, int]:
        end_ms = epoch_ms(alert.window_end)
        is_current = alert.state == "firing" and self._now_ms - end_ms < 60 * MINUTE
        return epoch_ms(alert.since), self._now_ms if is_current else end_ms + MINUTE

    def _link(self, span: tuple[int, int], **question: str) -> str:
        if not self._exists:
            return ""
        question["start"] = iso_time(max(span[0] - _CONTEXT_MS, 0) // MINUTE * MINUTE)
        if span[1] < self._now_ms - 2 * MINUTE:
            question["end"] = iso_time(-(-span[1] // MINUTE) * MINUTE)
        question["monitor"] = self._explorer
        given = {name: value for name, value in question.items() if value}
        link = "explore?" + urlencode(given, safe=":,/", errors="replace", quote_via=quote)
        return link if len(link) <= _LONGEST_LINK else ""


def _measure(bps: float, pps: float) -> str:
    """A flood of small packets hardly shows in bits."""
    return "packets" if bps < 8 * _SMALL_PACKET * pps else "bytes"


def _term(field: str, value: Any) -> str:
    name = _word(parse_field(field).name)
    if value is None:
        return f"not {name} exists"
    literal = _word(value)
    return f"{name} {'in' if '/' in literal and literal == value else '='} {literal}"


def _word(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if _BARE.fullmatch(text) and text.lower() not in _KEYWORDS:
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _table(table: Mapping[str, Any]) -> str:
    """A `where` table in the filter language."""
    return " and ".join(_condition(field, wanted) for field, wanted in table.items())


def _condition(field: str, wanted: Any) -> str:
    if isinstance(wanted, list):
        if any(isinstance(choice, dict) for choice in wanted):
            return f"({' or '.join(_condition(field, choice) for choice in wanted)})"
        return f"{_word(field)} in ({', '.join(map(_word, wanted))})"
    if not isinstance(wanted, dict):
        return _term(field, wanted)
    signs = {"min": ">=", "max": "<="}
    return " and ".join(
        f"{_word(field)} {signs[name]} {_word(value)}"
        if name in signs
        else f"not ({_condition(field, value)})"
        for name, value in wanted.items()
    )
