"""What a filter would have dropped in the last day, by the explorer's samples."""

from collections.abc import Callable, Iterator
from urllib.parse import urlencode

import msgspec

from consumers.core.errors import UserError, printable
from consumers.core.messages.query import QueryResult, Sum
from consumers.core.units import with_prefix
from consumers.core.wording import percent
from consumers.events.explorer.terms import tested_fields

_SERVICES = 5
_NO_PROOF = "Flows are sampled, so the filter can also match traffic that is not shown here."
_CAVEATS = {
    "packet_size": "A router tests the IP length. With sFlow, packet_size is longer than that.",
    "tcp_flags": "A router tests each packet's flags, and NetFlow shows a whole flow's, so the "
    "route can match far more than this.",
}


def preview(fetch: Callable[[str], bytes], where: str, destinations: list[str]) -> Iterator[str]:
    """Lines to show. `fetch` gives the body of the service's answer at a path, or raises."""
    to_them = f"dst_addr in ({', '.join(destinations)})"
    matching = f"({where}) and {to_them}"

    def ask(where: str, **more: str | int) -> QueryResult:
        question = {"where": where, "measure": "bytes", "start": "-1d", **more}
        body = fetch(f"/api/v1/query?{urlencode(question)}")
        try:
            return msgspec.json.decode(body, type=QueryResult)
        except (ValueError, RecursionError):
            raise UserError("the service's answer cannot be read") from None

    def share(day: QueryResult) -> str:
        whole = ask(to_them).total
        if not whole.estimate:
            return "unknown"
        own = day.total
        least = min(own.lower / whole.upper, 1)
        most = min(own.upper / whole.lower, 1) if whole.lower else 1
        middle = percent(min(own.estimate / whole.estimate, 1))
        bounds = f" ({percent(least)} to {percent(most)})" if least < most else ""
        return f"{middle}{bounds} of the destination's {with_prefix(whole.estimate, 'B')}"

    yield "In the last day, this filter would have dropped:"
    try:
        day = ask(matching, by="proto,dst_port", top=_SERVICES)
    except UserError as error:
        yield _line("bytes", f"unknown: {printable(error, 500)}")
        yield from (_line(name, "unknown") for name in ("share", "services hit"))
        return
    yield _line("bytes", _amount(day.total))
    if day.total.estimate:
        yield _line("share", _or_unknown(lambda: share(day)))
        yield _line("services hit", _services(day))
        sources = _or_unknown(lambda: _services(ask(matching, by="proto,src_port", top=_SERVICES)))
        yield _line("coming from", sources)
        # An attack that is under way swamps the ordinary traffic that the filter also matches.
        yield _line("until 1h ago", _or_unknown(lambda: _amount(ask(matching, end="-1h").total)))
    else:
        yield from (_line(name, "unknown") for name in ("share", "services hit"))
    yield from (f"Note: {printable(warning, 500)}." for warning in day.warnings)
    fields = {name.lower() for name in tested_fields(where)}
    yield from (caveat for name, caveat in _CAVEATS.items() if name in fields)
    yield _NO_PROOF


def _line(name: str, text: str) -> str:
    return f"  {name:<14}{text}"


def _or_unknown(find: Callable[[], str]) -> str:
    try:
        return find()
    except UserError as error:
        return f"unknown: {printable(error, 500)}"


def _amount(own: Sum) -> str:
    estimate, lower, upper = (with_prefix(n, "B") for n in (own.estimate, own.lower, own.upper))
    if own.estimate:
        return f"{estimate} (95% bounds: {lower} to {upper})"
    limit = f". It could be up to {upper}" if own.upper else ""
    return f"unknown: no sampled flow matched, which does not prove that there was none{limit}"


def _services(result: QueryResult) -> str:
    total, names = result.total.estimate, []
    for item in result.items if total else ():
        name = "/".join(printable(value, 40) for value in item.key.values())
        names.append(f"{name} {percent(min(item.estimate / total, 1))}")
    if names and result.other and result.other.estimate:
        names.append(f"others {percent(min(result.other.estimate / total, 1))}")
    return ", ".join(names) or "unknown"
