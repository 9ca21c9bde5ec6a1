"""sketchwatch routes"""

import json
import time
from collections.abc import Callable
from functools import cached_property, wraps
from pathlib import Path
from typing import Any, Literal

import click
import msgspec

from consumers.cli import answers, options
from consumers.core.errors import UserError, printable
from consumers.core.messages.common import SCHEMA
from consumers.core.units import Duration
from consumers.mitigation import control
from consumers.mitigation.history import History
from consumers.mitigation.journal import journal_path
from consumers.mitigation.messages import (
    MOST_EVENTS,
    AddRoute,
    Answer,
    LiftRoute,
    ListedRule,
    ListRoutes,
    Request,
    ShowLog,
)
from consumers.service import loader

_REPLY_S, _POLL_S = 2, 0.1  # How long `add` waits to hear what ExaBGP says.
_OBJECTION_S = 0.5  # How long `lift` waits to hear of a refusal.
_LONGEST_LINE = 2000

_pid = click.option("--pid", type=int, metavar="N", help="Which mitigate, if several run.")
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_reason = click.option("--reason", default="", metavar="TEXT", help="Why, for the log.")


class _Mitigate:
    """The running one that has the same config."""

    def __init__(self, config: Path | None, pid: int | None) -> None:
        self.settings, self._pid = loader.load(config), pid
        self.journal = journal_path(self.settings)

    @cached_property
    def _socket(self) -> Path:
        return control.find(self.journal, self._pid)

    def ask(self, request: Request) -> Answer:
        return control.ask(self._socket, request)


def _asking(function: Callable[..., None]) -> Callable[..., None]:
    """Gives a command its `mitigate`. The config may be named before the command, or after."""

    @options.config
    @_pid
    @wraps(function)
    def command(config: Path | None, pid: int | None, **others: Any) -> None:
        context = click.get_current_context()
        outer = context.parent.params if context.parent else {}
        if context.get_parameter_source("config") != click.core.ParameterSource.COMMANDLINE:
            config = outer.get("config") or config
        function(_Mitigate(config, pid), **others)

    return command


@click.group()
@options.config
def routes(config: Path | None) -> None:
    """Each of its commands reads `config`."""


@routes.command("list", help="Show each rule, its state, its reason and when it expires.")
@_asking
@_json
def list_rules(mitigate: _Mitigate, as_json: bool) -> None:
    answer = mitigate.ask(ListRoutes())
    if as_json:
        _print_json("routes", enforce=answer.enforce, items=answer.rules)
    elif not answer.rules:
        print("There are no rules." if answer.enforce else "There are no rules in this dry run.")
    else:
        _show(answer.rules)


@routes.command(help="Show what a filter would have dropped, ask, and then announce it.")
@_asking
@click.option("--where", required=True, metavar="FILTER", help="It must name a dst_addr.")
@click.option("--for", "length", metavar="DURATION", help="By default, and at most, `expire`.")
@click.option(
    "--action",
    type=click.Choice(["discard", "rate-limit"]),
    help="By default discard, but a filter on tcp_flags is rate-limited.",
)
@_reason
@click.option("--yes", is_flag=True, help="Do not ask.")
@options.from_environment(
    "--url", metavar="URL", help="Any merge worker. By default, the one that mitigate follows."
)
def add(
    mitigate: _Mitigate,
    where: str,
    length: str | None,
    action: Literal["discard", "rate-limit"] | None,
    reason: str,
    yes: bool,
    url: str | None,
) -> None:
    from consumers.mitigation.preview import preview  # It is slow to load.

    try:
        for_ms = None if length is None else int(Duration.parse(length))
    except ValueError as error:
        raise click.BadParameter(printable(error), param_hint="--for") from None
    request = AddRoute(where, action, for_ms, reason)
    answer = mitigate.ask(request)
    if not (plan := answer.plan):
        raise UserError("`sketchwatch mitigate` is of another release")
    http = mitigate.settings.http

    def fetch(path: str) -> bytes:
        client = answers.client_for(http, url or plan.url)
        return client.get(path, timeout_s=http.query_timeout / 1000 + 10)

    for line in preview(fetch, where, plan.destinations):
        _print(line)
    print(f"\nFor {Duration(plan.for_ms)}{'' if answer.enforce else ', as a dry run'}:")
    for line in (*(f"  {rule}" for rule in plan.rules), *(f"Note: {n}." for n in plan.notes)):
        _print(line)
    if not yes:
        _confirm()
    request.confirmed = True
    added = mitigate.ask(request).rules
    deadline_s, ids = time.monotonic() + _REPLY_S, {rule.id for rule in added}
    while any(rule.state == "unconfirmed" for rule in added) and time.monotonic() < deadline_s:
        time.sleep(_POLL_S)
        added = [rule for rule in mitigate.ask(ListRoutes()).rules if rule.id in ids]
    print()
    _show(added)
    if any(rule.state == "refused" for rule in added):
        raise UserError("it was refused, and drops nothing so far. See `routes list`")


@routes.command(help="Withdraw a rule. An automatic one stays off for the rest of its incident.")
@_asking
@_reason
@click.argument("rule_id", metavar="ID")
def lift(mitigate: _Mitigate, rule_id: str, reason: str) -> None:
    answer = mitigate.ask(LiftRoute(rule_id, reason))
    if answer.enforce:
        time.sleep(_OBJECTION_S)
        states = {rule.id: rule.state for rule in mitigate.ask(ListRoutes()).rules}
        if states.get(rule_id) == "withdrawal refused":
            raise UserError("ExaBGP refused to withdraw it, so it may still be in force")
    for rule in answer.rules:
        _print(f"Lifted {rule.id}: {rule.rule}")


@routes.command("log", help="Show what was done, when, why and by whom. It needs no mitigate.")
@_asking
@click.option(
    "--last",
    type=click.IntRange(1, MOST_EVENTS),
    default=50,
    metavar="N",
    help="How many events. By default, 50.",
)
@_json
def show_log(mitigate: _Mitigate, last: int, as_json: bool) -> None:
    try:
        events = mitigate.ask(ShowLog(last)).events
    except control.NotRunning:
        if not (events := History(mitigate.journal).last(last)):
            raise
    if as_json:
        _print_json("routes_log", items=events)
        return
    for event in events:
        _print(f"{event.time}  {event.action}  {event.id}  {event.rule}")
        _print(f"    {_author(event.by, event.user)}{': ' if event.why else ''}{event.why}")
    if not events:
        print("Nothing has been done yet.")


def _confirm() -> None:
    try:
        agreed = input("Go ahead? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        raise UserError("nothing is done: there was no answer. In a script, give --yes") from None
    if not agreed:
        raise UserError("nothing is done")


def _show(rules: list[ListedRule]) -> None:
    for rule in rules:
        _print(f"{rule.id}  {rule.state}  {rule.rule}")
        until = f", until {rule.expires}" if rule.expires else ""
        _print(f"    {_author(rule.by, rule.user)}{until}: {rule.why}")
        if rule.end_unknown:
            print("    The flows have stopped, so the attack's end is unknown.")


def _author(by: str, user: str | None) -> str:
    return f"by hand ({user})" if user else by


def _print(line: str) -> None:
    print(printable(line, _LONGEST_LINE), flush=True)


def _print_json(kind: str, **fields: Any) -> None:
    """In ASCII, which is safe in any terminal and any locale."""
    message = {"schema": SCHEMA, "kind": kind, **msgspec.to_builtins(fields)}
    print(json.dumps(message, separators=(",", ":")))
