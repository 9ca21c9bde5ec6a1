"""/live.json: the whole screen, for the live page and `top`."""

import asyncio
from collections.abc import Iterator, Sequence
from typing import Any

from aiohttp import web

from consumers.core.errors import printable
from consumers.core.messages import Message
from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.results import WindowResult
from consumers.core.messages.routers import RouterList
from consumers.core.monitor import Monitor
from consumers.core.screen import (
    AlertBanner,
    Card,
    Figure,
    Label,
    Point,
    Screen,
    Tone,
)
from consumers.core.units import SECOND, counted, epoch_ms, iso_time, now_ms, with_prefix
from consumers.core.wording import clock, roughly
from consumers.events.monitor import WindowMonitor
from consumers.flows.attacks.wording import is_paused, is_surge
from consumers.runtime.plan import Plan
from consumers.runtime.worker_state import WorkerState
from consumers.web.cards import as_past, blank_card, events_card, waiting_note, window_card
from consumers.web.cluster import Cluster, ClusterView
from consumers.web.errors import HttpError
from consumers.web.health import Health
from consumers.web.incidents import incident_view
from consumers.web.links import ExplorerLinks
from consumers.web.middleware import json_response
from consumers.web.report import point
from consumers.web.router_rows import add_routers, silence_problems, silent_routers
from consumers.web.routers import Routers
from consumers.web.time_range import MOST, TimeRange, check_names, read_time_range
from consumers.web.wording import Scale, rate_unit

_ALERTS, _TREND_POINTS = 200, 2000
_ENDED = 20
_SEVERITY_RANKS = {"critical": 1, "info": -1}  # Any other is as a warning.
_ROUTERS_KEPT_MS = 2 * SECOND  # Workers report them less often than pages ask.
_SLACK_MS = 15 * SECOND  # For the trip through Kafka, before a result counts as old.
_TROUBLES: dict[str, tuple[str, str]] = {
    "rejected_records": ("unreadable record", "see the dead-letters topic"),
    "late_records": ("late record", "raise the stream's grace"),
    "lost_messages": ("message", "deleted from Kafka before being read"),
    "kafka_errors": ("Kafka error", "see the log"),
}


class Live:
    def __init__(self, worker_state: WorkerState, cluster: Cluster) -> None:
        self._worker_state, self._cluster = worker_state, cluster
        self._routers = Routers(worker_state, cluster)
        self._listed: tuple[int, RouterList] | None = None
        self._seen: dict[str, list[Message]] = {}

    @property
    def _plan(self) -> Plan:
        return self._worker_state.plan

    @property
    def _with_cards(self) -> list[Monitor]:
        return [monitor for monitor in self._plan.monitors.values() if monitor.card_form]

    async def handle(self, request: web.Request) -> web.Response:
        """The last final windows; with `open`, the open ones; with `start`, a past range."""
        query, question = request.query, None
        check_names(query, ("open", "start", "end"))
        if "start" in query or "end" in query:
            question = read_time_range(query, now_ms(), self._plan.settings.http.max_range)
        survey, routers = await asyncio.gather(
            self._cluster.survey(self._plan.monitors.values()), self._router_list()
        )
        screen = await asyncio.to_thread(self._screen, survey, routers, "open" in query)
        add_routers(screen, routers, self._stream_links, now_ms())
        if question:
            screen.range = iso_time(question.start_ms), iso_time(question.end_ms)
        for index, monitor in enumerate(self._with_cards):
            if question and (windowed := self._plan.windowed.get(monitor.name)):
                screen.cards[index] = await self._past_card(windowed, question)
        return json_response(screen)

    async def _router_list(self) -> RouterList:
        if not self._listed or abs(now_ms() - self._listed[0]) > _ROUTERS_KEPT_MS:
            self._listed = now_ms(), await self._routers.listing()
        return self._listed[1]

    def _screen(self, survey: ClusterView, routers: RouterList, prefer_open: bool) -> Screen:
        now = now_ms()
        cards = [self._card(m, survey, prefer_open, now) for m in self._with_cards]
        kinds = {monitor.config.kind for monitor in self._plan.monitors.values()}
        silent = silent_routers(routers, survey.alerts)
        problems = [*_problems(survey), *silence_problems(silent)]
        if len(survey.alerts) > _ALERTS:
            text = f"only {_ALERTS} of {len(survey.alerts):,} firing alerts are shown"
            problems.append(Label(text, "warning"))
        tones = {problem.tone for problem in problems}
        if "bad" in tones:
            state = Label("pipeline degraded", "bad")
        elif silent:
            state = Label(f"{counted(len(silent), 'router')} not heard", "warning")
        elif tones:
            state = Label("pipeline needs a look", "warning")
        elif awaited := sum(not router.flows for router in routers.routers):
            state = Label(f"waiting for {counted(awaited, 'router')}")
        elif any(worker.records_per_second for worker in survey.workers) or any(
            card.span and all(label.tone == "plain" for label in card.labels) for card in cards
        ):
            state = Label("pipeline healthy", "good")
        else:
            state = Label("waiting for records")
        collector = self._plan.settings.http.collector
        if collector and not survey.missing and not _has_had_flows(survey, routers, cards):
            text = f"No flows have come yet. Send NetFlow, IPFIX or sFlow to {collector}."
            problems.append(Label(printable(text, 500)))
        if survey.missing:
            no_alerts = Label("Alerts are not known: some monitors cannot be asked", "warning")
        elif self._plan.alerts or any(m.raises_alerts for m in self._plan.monitors.values()):
            no_alerts = Label("No alerts are firing", "good")
        else:
            no_alerts = Label("No alert rules are configured")
        alerts = sorted(survey.alerts, key=_urgency, reverse=True)[:_ALERTS]
        attacks = [alert for alert in alerts if isinstance(alert, AttackAlert)]
        return Screen(
            time=iso_time(now // SECOND * SECOND),
            worker=self._worker_state.url,
            state=state,
            problems=problems,
            figures=self._figures(survey),
            alerts=[_alert(alert, self._links(alert.monitor, now), now) for alert in alerts],
            no_alerts=no_alerts,
            cards=cards,
            incidents=[
                incident_view(alert, self._links(alert.monitor, now), now)
                for alert in attacks + _ended(survey)
            ],
            has_explorer="explorer" in kinds,
            has_incidents="attacks" in kinds,
            has_usage="usage" in kinds,
        )

    def _links(self, name: str, now: int) -> ExplorerLinks:
        monitors = self._plan.monitors
        return ExplorerLinks(monitors.get(name), monitors.values(), now)

    def _stream_links(self, stream: str) -> ExplorerLinks:
        monitors = self._plan.monitors.values()
        return ExplorerLinks(
            next((m for m in monitors if m.source.stream.name == stream), None), monitors, now_ms()
        )

    def _card(self, monitor: Monitor, survey: ClusterView, prefer_open: bool, now: int) -> Card:
        parts, missing = survey.parts[monitor.name], monitor.name in survey.missing
        alerts = [alert for alert in survey.alerts if alert.monitor == monitor.name]
        if not parts:
            card = blank_card(monitor, f"Unavailable: {survey.missing[monitor.name]}.")
        elif not (windowed := self._plan.windowed.get(monitor.name)):
            card = events_card(monitor, self._as_seen(monitor.name, survey.recent(monitor.name)))
        elif result := _choose(parts[0].latest, parts[0].current, alerts, prefer_open):
            links = self._links(monitor.name, now)
            card = window_card(windowed, result, parts[0].trend, alerts, links, now)
            age_ms = now - result.span[1]
            if age_ms > windowed.pane_ms + parts[0].grace_ms + _SLACK_MS:
                card.labels.append(Label(f"{roughly(age_ms)} old", "warning"))
        else:
            card = blank_card(monitor, waiting_note(windowed))
        if missing:
            card.labels.append(Label("partial" if parts else "unavailable", "bad"))
        card.firing = bool(alerts)
        return card

    def _as_seen(self, name: str, recent: list[Message]) -> list[Message]:
        """Outputs of different shards have no order, so those that are new here go last."""
        known = [message for message in self._seen.get(name, ()) if message in recent]
        self._seen[name] = ordered = known + [message for message in recent if message not in known]
        return ordered

    async def _past_card(self, monitor: WindowMonitor[Any], question: TimeRange) -> Card:
        try:
            result = await self._cluster.past("range", monitor, question)
            is_single = result.estimate is not None
            trend = await self._past_trend(monitor, question) if is_single else []
        except HttpError as refusal:
            card = blank_card(monitor, f"Unavailable: {refusal}.")
            card.is_passing = refusal.status in (429, 503)
            return card
        now = now_ms()
        card = window_card(monitor, result, trend, (), self._links(monitor.name, now), now)
        return as_past(card) if rate_unit(monitor, result) else card

    async def _past_trend(self, monitor: WindowMonitor[Any], question: TimeRange) -> list[Point]:
        """Every window of the range, or none if they are too many to draw."""
        trend: list[Point] = []
        while len(trend) < _TREND_POINTS:
            page = await self._cluster.past("results", monitor, question._replace(limit=MOST))
            trend += (point(monitor, result) for result in page.results)
            if not page.next:
                return trend
            question = question._replace(start_ms=epoch_ms(page.next))
        return []

    def _figures(self, survey: ClusterView) -> list[Figure]:
        workers = survey.workers

        def total(name: str) -> int:
            return sum(getattr(worker, name) or 0 for worker in workers)

        def trouble(name: str, counter: str) -> Figure:
            count = sum(getattr(worker.since_start, counter) for worker in workers)
            is_recent = any(getattr(worker.last_minute, counter) for worker in workers)
            return Figure(name, Scale()(count), "warning" if is_recent else "plain")

        figures = [Figure("merge lag", Scale()(total("merge_lag_messages")))]
        # Workers that only ingest are not known here, and a 0 would say that nothing flows.
        if any(worker.since_start.records or worker.lag_messages for worker in workers):
            figures = [
                Figure("records/s", Scale()(round(total("records_per_second")))),
                Figure("ingest lag", Scale()(total("lag_messages"))),
                *figures,
                trouble("unreadable", "rejected_records"),
            ]
        figures.append(trouble("late", "late_records"))
        if memory := total("memory_bytes"):
            figures.append(Figure("memory", with_prefix(memory, "B")))
        if len(workers) > 1:
            figures.append(Figure("workers", str(len(workers))))
        return figures


def _choose(
    latest: WindowResult | None,
    current: WindowResult | None,
    alerts: Sequence[Alert],
    prefer_open: bool,
) -> WindowResult | None:
    """An alert that fired in an open window brings that up: the final one has no trace of it."""
    if latest:
        ends = (alert.window_end for alert in alerts if alert.condition != "silence")
        prefer_open |= any(epoch_ms(end) > latest.span[1] for end in ends)
    return (current or latest) if prefer_open else (latest or current)


def _has_had_flows(survey: ClusterView, routers: RouterList, cards: Sequence[Card]) -> bool:
    return (
        any(worker.since_start.records for worker in survey.workers)
        or any(router.flows for router in routers.routers)
        or any(card.span for card in cards)
    )


def _problems(survey: ClusterView) -> Iterator[Label]:
    for reason in dict.fromkeys(survey.missing.values()):
        count = list(survey.missing.values()).count(reason)
        yield Label(f"{counted(count, 'monitor')} unavailable: {reason}", "bad")
    for name, parts in survey.parts.items():
        for failure in {part.failure for part in parts if part.failure}:
            yield Label(printable(f"the monitor {name} has failed: {failure}"), "bad")
    for worker in survey.workers:
        yield from _troubles(worker, survey.workers)


def _troubles(worker: Health, workers: Sequence[Health]) -> Iterator[Label]:
    where = f"{worker.url}: " if len(workers) > 1 else ""
    for problem in worker.problems:
        yield Label(printable(where + problem), "bad")
    for counter, (noun, advice) in _TROUBLES.items():
        if count := getattr(worker.last_minute, counter):
            tone: Tone = "bad" if counter == "lost_messages" else "warning"
            yield Label(f"{where}{counted(count, noun)} in the last minute: {advice}", tone)


def _urgency(alert: Alert) -> tuple[int, bool, float, str]:
    """Attacks, then other alerts, then surges, and those that run before those that pause.

    Then attacks by peak, which reorders them less often than their rate, and other alerts by
    severity. Then the newest.
    """
    if not isinstance(alert, AttackAlert):
        return 1, True, _SEVERITY_RANKS.get(alert.severity, 0), alert.since
    return 0 if is_surge(alert) else 2, not is_paused(alert), alert.peak_bps, alert.since


def _ended(survey: ClusterView) -> list[AttackAlert]:
    recent = (message for name in survey.parts for message in survey.recent(name))
    ended = [m for m in recent if isinstance(m, AttackAlert) and m.state == "resolved"]
    return sorted(ended, key=lambda alert: alert.window_end, reverse=True)[:_ENDED]


def _alert(alert: Alert, links: ExplorerLinks, now: int) -> AlertBanner:
    since, summary = clock(epoch_ms(alert.since) // SECOND * SECOND, now), alert.summary
    for edge in (alert.window_start, alert.window_end):
        summary = summary.replace(edge, clock(epoch_ms(edge), now))
    notes = f"{alert.severity} · {alert.monitor} · since {since}"
    link = links.to_attack(alert) if isinstance(alert, AttackAlert) else links.to_alert(alert)
    is_attack = isinstance(alert, AttackAlert)
    return AlertBanner(
        alert.alert, printable(summary, 500), notes, link, is_attack, links.to_causes(alert)
    )
