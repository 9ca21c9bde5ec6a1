"""A provider's flows, a step at a time: customers with rhythms, noise, outages and surges."""

from datetime import datetime
from ipaddress import IPv4Address
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from consumers.core.units import DAY, HOUR, SECOND, epoch_ms
from consumers.flows.usage.pane import PANE_MS
from consumers.flows.usage.table import STEP_MS
from consumers.formats.batch import Batch
from sketches.extension import ADDRESS, IPV4_MAPPED, Array, Column

ZONE = ZoneInfo("Europe/Berlin")  # Its clocks go forward on 29 March, in the sixth week.
START_MS = epoch_ms("2026-02-16")
SAMPLING = 1024
_ROUTERS, _UPLINKS_EACH = 4, 25
_CUSTOMERS, _PEERS, _ROUTER = (
    IPV4_MAPPED | int(IPv4Address(text)) for text in ("100.64.0.0", "203.0.113.0", "192.0.2.1")
)
_PACKET_BYTES = 1000
_NOISE_STEPS = 6  # A customer's slow noise lasts about so long.


class Planted(NamedTuple):
    customer: int
    start_ms: int  # It lasts an hour.
    factor: float


class Flows(NamedTuple):
    customer: Array
    is_outbound: Array
    uplink: Array
    time_ms: Array
    duration_ms: Array
    sizes: Array


def inventory(customers: int) -> str:
    """Each customer has a /24 and a port. The four routers also have 100 uplinks."""
    tables = [
        f'[[networks]]\nname = "c{n}"\nprefixes = ["100.{64 + n // 256}.{n % 256}.0/24"]'
        for n in range(customers)
    ]
    for router in range(_ROUTERS):
        tables.append(f'[[routers]]\naddress = "192.0.2.{router + 1}"\nname = "r{router}"')
        tables.append("[routers.interfaces]")
        ports = {1 + n: f"up{n}" for n in range(_UPLINKS_EACH)}
        ports |= {100 + n: f"c{n}" for n in range(router, customers, _ROUTERS)}
        tables += [f'{at} = {{ name = "{name}", speed = "100G" }}' for at, name in ports.items()]
    return "\n".join(tables) + "\n"


class Provider:
    """Half are offices, which are quiet at night and at weekends, and half are homes."""

    def __init__(self, customers: int, weeks: int, seed: int, planted: int = 0) -> None:
        self._rng = rng = np.random.default_rng(seed)
        self._levels = 10 ** rng.uniform(7.3, 9.5, customers)
        self._is_office = rng.random(customers) < 0.5
        self._peak_hours = np.where(self._is_office, 13, 21) + rng.uniform(-2, 2, customers)
        self._troughs = rng.uniform(0.1, 0.5, customers)
        self._noises = rng.uniform(0.03, 0.15, customers)
        self._slow = rng.normal(size=customers)
        span = START_MS + 21 * DAY, START_MS + 7 * weeks * DAY - 3 * HOUR
        self.planted = [
            Planted(int(rng.integers(customers)), int(rng.integers(*span)), factor)
            for factor in (n % 2 * rng.uniform(3, 6) for n in range(planted))
        ]

    def flows(self, step_ms: int) -> Flows:
        """The records that come just after a step. Each way, a long flow and a shorter one."""
        rng, count = self._rng, len(self._levels)
        customer, part = np.arange(4 * count) // 4, np.arange(4 * count) % 4
        is_outbound, is_long = part >= 2, part % 2 == 0
        bps = self._rates(step_ms)[customer] * np.where(is_outbound, 0.3, 1)
        sizes = bps * np.where(is_long, 0.8, 0.2) * STEP_MS / SECOND / 8
        return Flows(
            customer,
            is_outbound,
            customer // _ROUTERS % _UPLINKS_EACH,
            step_ms + STEP_MS + rng.integers(PANE_MS, size=len(part)),
            np.where(is_long, STEP_MS, rng.integers(STEP_MS, size=len(part))),
            rng.poisson(sizes / SAMPLING / _PACKET_BYTES) * SAMPLING * _PACKET_BYTES,
        )

    def _rates(self, step_ms: int) -> Array:
        rng, local = self._rng, datetime.fromtimestamp(step_ms / SECOND, ZONE)
        phases = 2 * np.pi * (local.hour + local.minute / 60 - self._peak_hours) / 24
        busy = np.where(self._is_office, 1 / (1 + np.exp(4 - 12 * np.cos(phases))), 0.5)
        busy += ~self._is_office * np.cos(phases) / 2
        busy *= np.where(self._is_office, 0.15, 1.2) if local.weekday() >= 5 else 1
        kept = np.exp(-1 / _NOISE_STEPS)
        self._slow = kept * self._slow + np.sqrt(1 - kept**2) * rng.normal(size=len(busy))
        noise = np.exp(self._noises * (self._slow + rng.normal(size=len(busy))) / 2**0.5)
        growth = 1.01 ** ((step_ms - START_MS) / (7 * DAY))
        rates: Array = self._levels * (self._troughs + (1 - self._troughs) * busy) * noise * growth
        for customer, start_ms, factor in self.planted:
            overlap_ms = min(start_ms + HOUR, step_ms + STEP_MS) - max(start_ms, step_ms)
            rates[customer] *= 1 + (factor - 1) * max(overlap_ms, 0) / STEP_MS
        return rates


def to_batch(flows: Flows) -> Batch:
    count, customer = len(flows.sizes), flows.customer
    ours, theirs = _CUSTOMERS + 256 * customer + 1, _PEERS + customer % 200
    addresses = {
        "sampler_address": _ROUTER + customer % _ROUTERS,
        "dst_addr": np.where(flows.is_outbound, theirs, ours),
        "src_addr": np.where(flows.is_outbound, ours, theirs),
    }
    numbers = {
        "in_if": np.where(flows.is_outbound, 100 + customer, 1 + flows.uplink),
        "out_if": np.where(flows.is_outbound, 1 + flows.uplink, 100 + customer),
        "bytes": flows.sizes,
        "packets": flows.sizes // _PACKET_BYTES,
        "duration_ms": flows.duration_ms,
        "sampling_rate": np.full(count, SAMPLING),
        **dict.fromkeys(("src_port", "dst_port", "src_as", "flow_direction"), np.zeros(count, int)),
    }
    tags, zeros = np.full(count, ADDRESS, np.uint8), np.zeros(count, np.uint64)
    columns = {name: Column.of_integers(values) for name, values in numbers.items()}
    columns |= {name: Column(tags, zeros, low.astype(np.uint64)) for name, low in addresses.items()}
    batch = Batch(columns, flows.time_ms, np.arange(count))
    return batch.take(np.flatnonzero(flows.sizes))
