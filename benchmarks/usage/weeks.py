"""Weeks of a provider: its bills and its alerts. python -m benchmarks.usage.weeks"""

import argparse
import time
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from benchmarks.common.panes import PaneRun, plan_of
from benchmarks.usage.provider import START_MS, ZONE, Flows, Provider, inventory, to_batch
from consumers.core.messages.usage import UsageAlert, UsageReport
from consumers.core.store import ARCHIVED_BYTES
from consumers.core.units import DAY, HOUR, epoch_ms
from consumers.flows.usage import billing
from consumers.flows.usage.monitor import UsageMonitor
from consumers.flows.usage.question import UsageQuestion
from consumers.flows.usage.table import BPS_PER_BYTE, STEP_MS

_MONITOR = '[[monitors]]\nname = "usage"\nkind = "usage"\n'
_ROUTERS, _UPLINKS = 4, 100


class Simulation:
    """The monitor on a provider's flows, beside their true sums in floating point."""

    def __init__(self, customers: int, weeks: int, seed: int, planted: int) -> None:
        self.monitor = plan_of(inventory(customers) + _MONITOR).of_kind(UsageMonitor)["usage"]
        self.run, self.provider = PaneRun(self.monitor), Provider(customers, weeks, seed, planted)
        steps, self._customers = 7 * weeks * DAY // STEP_MS, customers
        # [step, customer or uplink, direction], and the same over all time in whole bytes.
        self._true = np.zeros((steps + 1, customers + _UPLINKS, 2))
        self._totals = np.zeros(self._true.shape[1:], np.int64)
        for step in range(steps):
            flows = self.provider.flows(START_MS + step * STEP_MS)
            self.run.close(START_MS + (step + 1) * STEP_MS, [to_batch(flows)])
            self._add(step, flows)

    def report(self, **asked: str) -> UsageReport:
        question, merger = UsageQuestion.read(asked, START_MS), self.run.merger
        return billing.report(question, self.monitor.catalog, 0.8, lambda look: look(merger))

    def errors(self, report: UsageReport) -> Iterator[tuple[float, float, bool]]:
        """For each series: the bytes off, the 95th percentile's share off, and if all is exact."""
        edges = report.window_start, report.window_end
        true = self._true[slice(*((epoch_ms(edge) - START_MS) // STEP_MS for edge in edges))]
        for item in report.items:
            name = item.key.get("network") or item.key["interface"]
            volumes = [item.inbound, item.outbound]
            if name.startswith("up"):
                place = self._customers + _ROUTERS * int(name[2:]) + int(item.key["router"][1:])
            else:  # What goes toward a customer leaves by its port.
                place, volumes = int(name[1:]), volumes[:: 1 if "network" in item.key else -1]
            for way, volume in enumerate(volumes):
                steps = np.sort(true[:, place, way])
                p95 = steps[-1 - len(steps) // 20] * BPS_PER_BYTE
                off = abs(volume.bytes - float(steps.sum(dtype=np.longdouble)))
                is_exact = volume.bytes == self._totals[place, way]
                yield off, abs(volume.p95_bps - p95) / (p95 or 1), is_exact

    def unusual(self) -> tuple[Counter[str], list[UsageAlert]]:
        """How many planted events were found, and the alerts that had none."""
        events, false, found = defaultdict(list), [], set()
        for event in self.provider.planted:
            uplink = event.customer // _ROUTERS % (_UPLINKS // _ROUTERS)
            events[f"c{event.customer}"].append(event)
            events[f"r{event.customer % _ROUTERS} up{uplink}"].append(event)
        for alert in self.run.alerts:
            key, time_ms = alert.key, epoch_ms(alert.window_end)
            if (alert.alert, alert.state) != ("unusual-traffic", "firing"):
                continue
            name = key.get("network") or key["interface"]
            name = f"{key['router']} {name}" if name.startswith("up") else name
            own = [e for e in events[name] if 0 < time_ms - e.start_ms < HOUR + 3 * STEP_MS]
            found |= set(own if "network" in key else ())
            false += [] if own else [alert]
        return Counter("surges" if event.factor else "outages" for event in found), false

    def _add(self, step: int, flows: Flows) -> None:
        late_ms = flows.time_ms - START_MS - (step + 1) * STEP_MS
        later = np.minimum(
            late_ms / np.maximum(flows.duration_ms, 1e-9) + (flows.duration_ms == 0), 1
        )
        uplink = self._customers + _ROUTERS * flows.uplink + flows.customer % _ROUTERS
        for place in flows.customer, uplink:
            cells = place, flows.is_outbound.astype(int)
            np.add.at(self._totals, cells, flows.sizes)
            np.add.at(self._true[step], cells, flows.sizes * (1 - later))
            np.add.at(self._true[step + 1], cells, flows.sizes * later)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, default=300)
    parser.add_argument("--weeks", type=int, default=8)
    parser.add_argument("--planted", type=int, default=200, help="outages and surges of an hour")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    made = Simulation(options.customers, options.weeks, options.seed, options.planted)
    for by in "network", "link":
        started_s = time.perf_counter()
        month = made.report(by=by, month="2026-03", timezone=ZONE.key)
        took_s = time.perf_counter() - started_s
        off, shares, _ = zip(*made.errors(month), strict=True)
        exact = [is_exact for *_, is_exact in made.errors(made.report(by=by))]
        print(
            f"by {by}: {sum(exact)} of {len(exact)} totals are exact. March took {took_s:.2f} s. "
            f"Its totals are off by up to {max(off):.1f} bytes, and its 95th percentiles by "
            f"{max(shares):.1e}. Least coverage: {min(item.coverage for item in month.items)}"
        )
    stored = made.run.pending.puts.items()
    archived = sum(len(value) for key, value in stored if ARCHIVED_BYTES in key)
    other, days = sum(len(value) for _, value in stored) - archived, 7 * options.weeks
    print(f"400 days take {archived / days * 400 / 1e6:,.0f} MB, and the rest {other / 1e6:.0f} MB")
    found, false = made.unusual()
    weeks = Counter(1 + (epoch_ms(alert.window_end) - START_MS) // (7 * DAY) for alert in false)
    print(f"found {dict(found)} of {options.planted} planted; false ones by week: {dict(weeks)}")
    print(*(f"  {alert.window_end} {alert.summary}" for alert in false[:10]), sep="\n")
    print("fired:", dict(Counter(a.alert for a in made.run.alerts if a.state == "firing")))


if __name__ == "__main__":
    main()
