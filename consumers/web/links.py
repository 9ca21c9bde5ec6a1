"""Links from the live page to the other pages, each with the question that comes next."""

from collections.abc import Iterable, Mapping
from ipaddress import ip_network
from typing import Any
from urllib.parse import quote, urlencode

from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert, Vector
from consumers.core.messages.usage import UsageAlert
from consumers.core.monitor import Monitor
from consumers.core.units import MINUTE, epoch_ms, iso_time
from consumers.events.columns import parse_field
from consumers.events.filters.composing import both
from consumers.events.filters.tokens import FilterError, is_keyword, quoted
from consumers.flows.format import Flows

_CONTEXT_MS = 5 * MINUTE  # Of what came before, to compare with.
_MEASURES = ("bytes", "packets", "flows")
_USAGE_KEYS = ("network", "router", "interface")
_OUTAGES = ("link-down", "router-silent")
_SMALL_PACKET = 100
_LONGEST_LINK = 7000  # Servers refuse a longer request line.


class ExplorerLinks:
    """For one monitor. Those to the explorer are empty if none samples its stream."""

    def __init__(self, monitor: Monitor | None, monitors: Iterable[Monitor], now_ms: int) -> None:
        monitors = list(monitors)
        explorers = [each for each in monitors if each.config.kind == "explorer"]
        own = [each.name for each in explorers if monitor and each.source is monitor.source]
        self._exists, self._config, self._now_ms = bool(own), monitor and monitor.config, now_ms
        self._measures = _MEASURES if monitor and isinstance(monitor.source, Flows) else ()
        self._explorer = own[0] if own and len(explorers) > 1 else ""
        self._has_several_usages = sum(each.config.kind == "usage" for each in monitors) > 1

    def to_key(self, key: Mapping[str, Any], span: tuple[int, int]) -> str:
        """The key's traffic; for no key, all that the monitor counts, by what it lists."""
        config = self._config
        listed = getattr(config, "key", ()) if hasattr(config, "top") else ()
        fields = (*getattr(config, "group_by", ()), *listed)
        return self._link(span, by="" if key else ",".join(fields), **self._selecting(key))

    def to_causes(self, alert: Alert) -> str:
        """What changed when it began, as against the time just before."""
        since_ms, end_ms = self._span(alert)
        if isinstance(alert, UsageAlert):
            # A dead link's traffic has gone elsewhere, and a link's own filter would hide that.
            question = {"where": "" if alert.alert in _OUTAGES else alert.filter}
        elif isinstance(alert, AttackAlert):
            measure = _measure(alert.peak_bps, alert.peak_pps)
            question = {"where": _term("dst_addr", alert.key["victim"]), "measure": measure}
        else:
            question = self._selecting({} if alert.condition == "silence" else alert.key)
        changed = since_ms, min(max(end_ms, since_ms + MINUTE), since_ms + _CONTEXT_MS)
        return self._link(changed, changed="/".join(map(iso_time, changed)), **question)

    def to_alert(self, alert: Alert) -> str:
        if isinstance(alert, UsageAlert):
            return self._to_usage(alert)
        key = {} if alert.condition == "silence" else alert.key
        return self.to_key(key, self._span(alert))

    def to_attack(self, alert: AttackAlert) -> str:
        """All of the victim's traffic, so that the attack stands out from the rest."""
        where = _term("dst_addr", alert.key["victim"])
        measure = _measure(alert.peak_bps, alert.peak_pps)
        # Each kind of vector has one port that is random, which would scatter it.
        reflected = {vector.name.endswith("amplification") for vector in alert.vectors}
        by = "proto"
        if len(reflected) == 1:
            by += ",src_port" if True in reflected else ",dst_port"
        return self._link(self._span(alert), where=where, by=by, measure=measure)

    def to_vector(self, alert: AttackAlert, vector: Vector) -> str:
        by, measure = "src_as" if vector.source_as else "src_addr", _measure(vector.bps, vector.pps)
        return self._link(self._span(alert), where=vector.filter, by=by, measure=measure)

    def to_router(self, address: str) -> str:
        span = self._now_ms - 10 * MINUTE, self._now_ms
        return self._link(span, where=_term("sampler_address", address), by="in_if")

    def _selecting(self, key: Mapping[str, Any]) -> dict[str, str]:
        """The `where` and `measure` of what the monitor counts for a key."""
        where, weight = (getattr(self._config, name, None) for name in ("where", "weight"))
        terms = [_term(field, value) for field, value in key.items()]
        text = where if isinstance(where, str) else _table(where or {})
        try:
            text = both(text, " and ".join(terms))
        except FilterError:  # A key that is too long for a filter. The page will say so.
            text = " and ".join(terms)
        measure = weight or "flows"
        return {"where": text, "measure": measure if measure in self._measures else ""}

    def _to_usage(self, alert: UsageAlert) -> str:
        """The view of the link or the customer, or the list of a silent router's links."""
        given = {name: alert.key[name] for name in _USAGE_KEYS if name in alert.key}
        if self._has_several_usages:
            given["monitor"] = alert.monitor
        page = "customers" if "network" in given else "links"
        return f"{page}?{urlencode(given, errors='replace', quote_via=quote)}"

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
    name = _name(parse_field(field).name)
    if value is None:
        return f"not {name} exists"
    return f"{name} {'in' if _is_address(value) and '/' in value else '='} {_literal(value)}"


def _name(field: str) -> str:
    return field if field.isidentifier() and not is_keyword(field) else quoted(field)


def _literal(value: Any) -> str:
    if isinstance(value, int | float) or _is_address(value):
        return str(value).lower()
    return quoted(str(value))


def _is_address(value: Any) -> bool:
    """Or a prefix."""
    try:
        return isinstance(value, str) and "%" not in value and bool(ip_network(value))
    except ValueError:
        return False


def _table(table: Mapping[str, Any]) -> str:
    """A `where` table in the filter language."""
    return " and ".join(_condition(field, wanted) for field, wanted in table.items())


def _condition(field: str, wanted: Any) -> str:
    if isinstance(wanted, list):
        if any(isinstance(choice, dict) for choice in wanted):
            return f"({' or '.join(_condition(field, choice) for choice in wanted)})"
        return f"{_name(field)} in ({', '.join(map(_literal, wanted))})"
    if not isinstance(wanted, dict):
        return _term(field, wanted)
    signs = {"min": ">=", "max": "<="}
    return " and ".join(
        f"{_name(field)} {signs[name]} {_literal(value)}"
        if name in signs
        else f"not ({_condition(field, value)})"
        for name, value in wanted.items()
    )
