"""Finds a monitor's state, which is stored under the id that the first of its lineage had."""

from collections.abc import Mapping

from consumers.core.errors import ConfigError
from consumers.core.monitor import Monitor
from consumers.runtime.plan import Plan
from consumers.runtime.state.checkpoint import SavedMonitor


class Lineages:
    def __init__(self, plan: Plan, stored: Mapping[bytes, SavedMonitor]) -> None:
        self.plan = plan
        self._of_id: dict[bytes, bytes] = {}
        self._kept_ms: dict[bytes, int] = {}  # By spec.
        # An earlier release may have left two states of one lineage. The one in use goes on.
        oldest_first = sorted(stored, key=lambda own: stored[own].last_sent_ms)
        self._stored_ids = {self._lineage(own, stored[own].spec): own for own in oldest_first}

    def find(self, monitor: Monitor) -> bytes | None:
        return self._stored_ids.get(monitor.lineage)

    def place(self, monitor_id: bytes, spec: bytes) -> bytes:
        """The id under which this sender's state is stored, or will be."""
        return self._stored_ids.setdefault(self._lineage(monitor_id, spec), monitor_id)

    def stored_id(self, monitor_id: bytes) -> bytes:
        return self._stored_ids.get(self._of_id.get(monitor_id, b""), monitor_id)

    def configured(self, stored_id: bytes) -> Monitor | None:
        """The monitor of the plan that uses this state."""
        is_used = self.stored_id(stored_id) == stored_id
        return self.plan.by_lineage.get(self._of_id[stored_id]) if is_used else None

    def kept_ms(self, spec: bytes) -> int:
        if spec not in self._kept_ms:
            monitor = self._rebuilt(spec)
            self._kept_ms[spec] = monitor.kept_ms if monitor else 0
        return self._kept_ms[spec]

    def forget(self, stored_id: bytes) -> None:
        self._stored_ids = {key: own for key, own in self._stored_ids.items() if own != stored_id}

    def _lineage(self, monitor_id: bytes, spec: bytes) -> bytes:
        if monitor_id not in self._of_id:
            monitor = self.plan.by_id.get(monitor_id) or self._rebuilt(spec)
            self._of_id[monitor_id] = monitor.lineage if monitor else monitor_id
        return self._of_id[monitor_id]

    def _rebuilt(self, spec: bytes) -> Monitor | None:
        try:
            return self.plan.rebuild(spec)
        except ConfigError:
            return None
