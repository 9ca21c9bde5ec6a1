"""Which end of a flow a monitor's key leaves open."""

from collections.abc import Sequence

from consumers.events.columns import parse_field
from consumers.events.other_ends import OtherEnd

_SOURCES = {"src_addr", "src_network", "src_as"}
_DESTINATIONS = {"dst_addr", "dst_network", "dst_as"}


def other_end(fields: Sequence[str]) -> OtherEnd | None:
    """None if the fields name neither end, or both addresses. An address outranks a network."""
    names = {parse_field(field).name for field in fields}
    for sources, destinations in (({"src_addr"}, {"dst_addr"}), (_SOURCES, _DESTINATIONS)):
        has_source, has_destination = bool(names & sources), bool(names & destinations)
        if has_source != has_destination:
            return OtherEnd("dst_addr", "to") if has_source else OtherEnd("src_addr", "from")
    return None
