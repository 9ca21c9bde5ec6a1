"""What a filter would drop, tried on true packets as a router sees them.

Later fragments then have ports of 0, whatever was exported.
"""

from typing import Literal

import numpy as np

from consumers.core.config.stream import StreamConfig
from consumers.demo.packets.tables import Table, to_batch
from consumers.events.filters import Filter
from consumers.flows.format import Goflow2
from sketches.extension import Array


def matching(table: Table, *filters: str) -> Array:
    """Which rows any of these filters selects."""
    source, batch = Goflow2(StreamConfig(name="flows", format="goflow2")), to_batch(table)
    matched = np.zeros(len(batch), bool)
    for text in filters:
        compiled = Filter(text, source)
        if absent := [field for field in compiled.fields if field not in batch.columns]:
            raise ValueError(f'generated packets have no field "{absent[0]}"')
        matched |= compiled.mask(batch)
    return matched


def dropped_share(
    packets: Table, *filters: str, of: Literal["packets", "bytes"] = "packets"
) -> float:
    """From 0 to 1, and 0 if there are no packets."""
    amounts = packets[of] * packets["sampling_rate"]
    return float(amounts[matching(packets, *filters)].sum() / max(amounts.sum(), 1))
