"""An alert as Alertmanager takes it: labels to route on, text for a person, and a link."""

from urllib.parse import quote, urlencode

from consumers.core.errors import printable
from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert, Vector
from consumers.core.messages.common import Json
from consumers.core.messages.results import key_text
from consumers.core.messages.usage import Cause, UsageAlert
from consumers.core.units import MINUTE, iso_time, now_ms, with_prefix
from consumers.events.windows.monitor import PaneMonitor
from consumers.flows.attacks import wording
from consumers.runtime.worker_state import WorkerState
from consumers.web.links import ExplorerLinks

# Alertmanager resolves an alert that is not repeated in time. This outlasts a restart.
_VALID_MS = 10 * MINUTE
_ANNOTATIONS = "summary value lower upper threshold unit window_start window_end since"
# The fields of a rule's key that give each label. The first that has a value wins.
_LABEL_FIELDS = {
    "network": ("network", "dst_network", "src_network"),
    "router": ("router", "sampler_address"),
    "interface": ("interface", "in_if_name", "in_if", "out_if_name", "out_if"),
}


def identity(alert: Alert) -> tuple[str, ...]:
    """The labels that every alert has, and that tell it from the others."""
    return alert.alert, alert.monitor, printable(key_text(alert.key)), alert.severity


def to_alertmanager(alert: Alert, worker_state: WorkerState) -> Json:
    plan = worker_state.plan
    monitor = plan.monitors.get(alert.monitor)
    names = monitor.source.context.names(alert.key) if isinstance(monitor, PaneMonitor) else {}
    labels = dict(zip(("alertname", "monitor", "key", "severity"), identity(alert), strict=True))
    labels |= {name: printable(text) for name, text in _routing_labels(alert, names).items()}
    page_url = plan.settings.alertmanager.page_url or worker_state.url
    link = f"{page_url.rstrip('/')}/{_page_of(alert)}"
    # These times are the wall clock's, since event time may be far behind. Of the start times
    # that it is sent for one alert, Alertmanager keeps the earliest.
    ends_ms = now_ms() + (_VALID_MS if alert.state == "firing" else 0)
    annotations = _annotations(alert)
    causes = ExplorerLinks(monitor, plan.monitors.values(), now_ms()).to_causes(alert)
    if causes and page_url:
        annotations["what_changed"] = f"{page_url.rstrip('/')}/{causes}"
    return {
        "labels": {name: value for name, value in labels.items() if value},
        "annotations": annotations,
        "startsAt": iso_time(now_ms() - 1000),
        "endsAt": iso_time(ends_ms),
        **({"generatorURL": link} if page_url else {}),
    }


def _routing_labels(alert: Alert, names: dict[str, str]) -> dict[str, str]:
    """Only what is fixed when an alert fires, since a changed label would open another.

    So an attack has no router or interface: they change with its vectors.
    """
    if isinstance(alert, UsageAlert):
        is_link = "interface" in alert.key
        return alert.key | ({"external": str(alert.external).lower()} if is_link else {})
    if isinstance(alert, AttackAlert):
        return {"network": alert.network or ""}
    owners = [names[f] for side in ("dst_addr", "src_addr") for f in names if f.startswith(side)]
    found = {"network": owners[0]} if owners else {}
    for label, fields in _LABEL_FIELDS.items():
        if field := next((f for f in fields if alert.key.get(f) not in (None, "")), None):
            found[label] = names.get(field, str(alert.key[field]))
    return found


def _page_of(alert: Alert) -> str:
    if not isinstance(alert, UsageAlert):
        return ""  # The live page, which leads from each alert to the explorer.
    subject = {name: value for name, value in alert.key.items() if name != "direction"}
    page = "customers" if "network" in subject else "links"
    return f"{page}?{urlencode(subject, quote_via=quote)}"


def _annotations(alert: Alert) -> dict[str, str]:
    """All that changes during an incident is here."""
    found = {name: str(getattr(alert, name)) for name in _ANNOTATIONS.split()}
    if isinstance(alert, AttackAlert):
        found |= {
            "rate": wording.rates_text(alert.bps, alert.pps),
            "description": "\n".join(_describe(alert, vector) for vector in alert.vectors),
            "filter": wording.any_of(wording.safe_filters(alert)),
            "reasons": "\n".join(alert.reasons),
            "direction": alert.direction,
            "network": alert.network or "",
        }
    elif isinstance(alert, UsageAlert):
        # It has no `filter`, which receivers take for traffic that is safe to drop.
        found |= {"rate": _rate(alert), "causes": "\n".join(map(_cause, alert.causes))}
    return {name: text for name, text in found.items() if text or name in _ANNOTATIONS.split()}


def _rate(alert: UsageAlert) -> str:
    if alert.bps is None:
        return ""
    text = with_prefix(alert.bps, "bps")
    if alert.speed_bps:
        text += f" of {with_prefix(alert.speed_bps, 'bps')}"
    if alert.usual_bps is not None:
        text += f", usually {with_prefix(alert.usual_bps, 'bps')}"
    return text


def _cause(cause: Cause) -> str:
    rate, new = (with_prefix(bps, "bps") for bps in (cause.bps, cause.new_bps))
    news = ", all new" if new == rate else f", of which {new} is new"
    return f"{rate} {printable(cause.text)}{news if cause.new_bps else ''}: {cause.filter}"


def _describe(alert: AttackAlert, vector: Vector) -> str:
    size = wording.rates_text(vector.bps, vector.pps)
    if wording.is_surge(alert):
        return f"{wording.name_of(alert, vector)}, {size}"
    advice = "no filter is known to tell it from ordinary traffic"
    if vector.separable:
        advice = f"drop {vector.filter} ({wording.collateral(vector).text})"
    harms = (harm.removesuffix(".") for harm in vector.harms)
    return ". ".join([f"{vector.name}, {size}: {advice}", *harms])
