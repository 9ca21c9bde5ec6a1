"""The search for attacks: its API route, and what the search page and a report draw."""

from collections.abc import Mapping
from urllib.parse import urlencode

from aiohttp import web

from consumers.core.errors import printable, suggest
from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.incidents import IncidentList
from consumers.core.messages.results import key_text
from consumers.core.screen import IncidentPage, IncidentView
from consumers.core.units import iso_time, now_ms
from consumers.events.explorer.question import QueryError
from consumers.flows.attacks import lookup
from consumers.flows.attacks.lookup import IncidentSearch
from consumers.flows.attacks.monitor import AttacksMonitor
from consumers.flows.attacks.report import report_of
from consumers.flows.attacks.wording import describe
from consumers.runtime.plan import Plan
from consumers.runtime.worker_state import WorkerState
from consumers.web.cluster import Cluster
from consumers.web.errors import HttpError
from consumers.web.links import ExplorerLinks
from consumers.web.mergers import MergerAccess, ask_here, asked_by_peer
from consumers.web.middleware import json_response
from consumers.web.openapi import ApiRoute
from consumers.web.time_range import check_names

_PARAMETERS = lookup.PARAMETERS | {"monitor": "Only this attacks monitor. By default, all"}
_OF_REPORT = "monitor", "victim", "since"


def incident_view(alert: AttackAlert, links: ExplorerLinks, now: int) -> IncidentView:
    """With its links to the explorer and to its report."""
    incident = describe(alert, now)
    incident.link, incident.explain = links.to_attack(alert), links.to_causes(alert)
    for shown, vector in zip(incident.vectors, alert.vectors, strict=True):
        shown.link = links.to_vector(alert, vector)
    if not incident.is_surge:
        names = zip(_OF_REPORT, (alert.monitor, key_text(alert.key), alert.since), strict=True)
        incident.report = f"report?{urlencode(dict(names), safe=':/')}"
    return incident


class Incidents:
    def __init__(self, worker_state: WorkerState, cluster: Cluster) -> None:
        self._worker_state, self._cluster = worker_state, cluster

    @property
    def _plan(self) -> Plan:
        return self._worker_state.plan

    @property
    def _monitors(self) -> dict[str, AttacksMonitor]:
        return self._worker_state.plan.of_kind(AttacksMonitor)

    def routes(self) -> list[ApiRoute]:
        summary = "Attacks, running and ended, by time, customer and victim"
        return [ApiRoute("/api/v1/incidents", self._list, summary, IncidentList, _PARAMETERS)]

    def internal_routes(self) -> list[web.RouteDef]:
        return [
            web.get("/internal/monitors/{id}/incidents", self._own_list),
            web.get("/incidents.json", self._page),
            web.get("/report.json", self._report),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        return json_response(await self._search(request.query))

    async def _page(self, request: web.Request) -> web.Response:
        found, now, monitors = await self._search(request.query), now_ms(), self._plan.monitors
        views = [
            incident_view(a, ExplorerLinks(monitors.get(a.monitor), monitors.values(), now), now)
            for a in found.incidents
        ]
        warnings = [printable(text, 500) for text in found.warnings]
        return json_response(
            IncidentPage(views, found.next, found.kept_since, warnings, self._networks())
        )

    async def _report(self, request: web.Request) -> web.Response:
        check_names(request.query, _OF_REPORT)
        monitor, victim, since = (request.query.get(name, "") for name in _OF_REPORT)
        since_ms = _read({"start": since}).start_ms
        if not (monitor and victim) or since_ms is None:
            raise HttpError(400, 'a report needs "monitor", "victim" and "since"')
        place = since_ms, monitor, victim
        asked = {"monitor": monitor, "victim": victim, "limit": str(lookup.HIGHEST_LIMIT)}
        span = {"start": iso_time(since_ms), "end": iso_time(since_ms + 1)}
        found = await self._search(asked | span)
        for alert in found.incidents:
            if lookup.place_of(alert) == place:
                return json_response(report_of(alert))
        problem = ". ".join(["That attack is not on record", *found.warnings])
        raise HttpError(503 if found.restoring else 404, problem)

    async def _search(self, parameters: Mapping[str, str]) -> IncidentList:
        check_names(parameters, _PARAMETERS)
        monitors, search = self._chosen(parameters.get("monitor")), _read(parameters)
        pages = [await self._ask(monitor, search) for monitor in monitors]
        found = lookup.combine(pages, search.limit)
        lookup.note_unknown_network(found, search.network, self._networks())
        return found

    def _networks(self) -> list[str]:
        return sorted({n for m in self._monitors.values() for n in m.source.context.networks})

    def _chosen(self, name: str | None) -> list[AttacksMonitor]:
        if not self._monitors:
            raise HttpError(
                404, 'this config looks for no attacks. Add a monitor with kind = "attacks"'
            )
        if name and name not in self._monitors:
            hint = suggest(name[:100], self._monitors)
            raise HttpError(404, f'no attacks monitor "{printable(name)}". {hint}', "monitor")
        return [self._monitors[name]] if name else list(self._monitors.values())

    async def _ask(self, monitor: AttacksMonitor, search: IncidentSearch) -> IncidentList:
        path = f"/internal/monitors/{monitor.id.hex()}/incidents"
        found = await self._cluster.ask_owner(monitor, path, IncidentList, search.parameters())
        return found or await self._answer(monitor, search)

    async def _own_list(self, request: web.Request) -> web.Response:
        monitor = asked_by_peer(request, self._cluster, self._monitors)
        return json_response(await self._answer(monitor, _read(request.query)))

    async def _answer(self, monitor: AttacksMonitor, search: IncidentSearch) -> IncidentList:
        def find(merger: MergerAccess) -> IncidentList:
            return lookup.find(search, merger.look, merger.is_restoring)

        return await ask_here(self._worker_state, self._cluster, monitor, find)


def _read(parameters: Mapping[str, str]) -> IncidentSearch:
    try:
        return IncidentSearch.read(parameters, now_ms())
    except QueryError as error:
        raise HttpError(400, str(error), error.parameter) from None
