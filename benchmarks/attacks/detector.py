"""Runs the `attacks` monitor on generated records."""

from itertools import pairwise

import numpy as np

from benchmarks.common.panes import PaneRun, plan_of
from consumers.core.messages.attacks import AttackAlert
from consumers.demo.packets.tables import Table, select, to_batch
from consumers.flows.attacks.monitor import AttacksMonitor

CONFIG = '[[monitors]]\nname = "attacks"\nkind = "attacks"\n'


def monitor(config: str = CONFIG) -> AttacksMonitor:
    return plan_of(config).of_kind(AttacksMonitor)["attacks"]


class DetectorRun(PaneRun):
    def __init__(self, attacks_monitor: AttacksMonitor, partitions: int = 1, seed: int = 0) -> None:
        super().__init__(attacks_monitor, seed)
        self._partitions = partitions

    @property
    def attacks(self) -> list[AttackAlert]:
        return [alert for alert in self.alerts if alert.alert == "attack"]

    def feed(self, records: Table) -> None:
        """Whole panes, in order of time. Each is dealt out among the partitions."""
        pane_ms, count = self._monitor.pane_ms, self._partitions
        starts = records["time_ms"] // pane_ms * pane_ms
        for first, stop in pairwise([*np.flatnonzero(np.diff(starts, prepend=0)), len(starts)]):
            parts = (select(records, slice(first + n, stop, count)) for n in range(count))
            self.close(int(starts[first]), list(map(to_batch, parts)))
