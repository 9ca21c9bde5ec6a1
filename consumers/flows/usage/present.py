"""What links and networks carry now, for the page, the API and the metrics."""

import numpy as np

from consumers.core.messages.usage import PresentItem, PresentRate, PresentUsage
from consumers.core.units import MINUTE, iso_time
from consumers.events.windows.partials import NEVER
from consumers.flows.usage.catalog import Catalog
from consumers.flows.usage.causes import Talkers, weighed
from consumers.flows.usage.live import LiveRates
from consumers.flows.usage.pane import PANE_MS
from consumers.flows.usage.question import UsageQuestion

_PANES = MINUTE // PANE_MS
_Z = 1.96
_SHOWN_ASES = 20


def present(
    live: LiveRates, question: UsageQuestion, catalog: Catalog, full_above: float, is_quiet: bool
) -> PresentUsage:
    """`is_quiet` says that the stream has stopped, so that its last rates are not the present."""
    chosen = {key: at for key, at in live.places.items() if question.matches(key, catalog)}
    has_flows = live.end_ms > NEVER
    bps, deviations = live.rates(_PANES)[:2] if has_flows else np.zeros((2, 2 * len(live.places)))
    is_known = live.is_known() if has_flows and not is_quiet else np.zeros(len(bps), bool)
    items = []
    for key, at in chosen.items():
        subject, rates = catalog.subject(key), []
        for column, text in enumerate(subject.filters, 2 * at):
            own = float(f"{bps[column]:.6g}")
            rate = PresentRate(bps=round(own) if is_known[column] else None, filter=text)
            rate.error = round(min(_Z * float(deviations[column]) / own, 1), 4) if rate.bps else 0
            if rate.bps and subject.speed_bps and len(chosen) == 1 and catalog.is_listed(key):
                rate.talkers = Talkers(live, column, _PANES, catalog.context).causes()
            rates.append(rate)
        fuller = max((rate.bps for rate in rates if rate.bps is not None), default=None)
        speed = subject.speed_bps
        item = PresentItem(
            key=subject.key,
            is_listed=catalog.is_listed(key),
            speed_bps=speed and round(speed),
            external=subject.external,
            utilisation=round(fuller / speed, 4) if speed and fuller is not None else None,
            inbound=rates[0],
            outbound=rates[1],
        )
        items.append((-(item.utilisation or 0), -(fuller or 0), subject.title, item))
    return PresentUsage(
        time=iso_time(live.end_ms) if has_flows else None,
        full_above=full_above,
        items=[item for *_, item in sorted(items, key=lambda each: each[:3])],
    )


def source_ases(live: LiveRates, catalog: Catalog) -> dict[int, float]:
    """The bps from the largest ASes, into the external links, or into all that have a speed."""
    has_speed = np.flatnonzero(catalog.speeds).tolist()
    places = [at for at in has_speed if catalog.subject(catalog.listed[at]).external] or has_speed
    if live.end_ms <= NEVER or not places:
        return {}
    columns = 2 * np.array(places)
    rows, shares = live.talkers(columns, _PANES)
    bps, _ = weighed(rows, shares, float(live.rates(_PANES).bps[columns].sum()))
    numbers, which = np.unique(rows["src_as"], return_inverse=True)
    sums = np.bincount(which, bps, len(numbers)) * (numbers > 0)
    return {int(numbers[at]): float(sums[at]) for at in np.argsort(-sums)[:_SHOWN_ASES] if sums[at]}
