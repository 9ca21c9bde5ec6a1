"""The filter language: `proto = udp and src_port in (53, 123) and dst_addr in 192.0.2.0/24`."""

from consumers.events.filters.compiler import Filter
from consumers.events.filters.parser import parse
from consumers.events.filters.tokens import FilterError

__all__ = ["Filter", "FilterError", "parse"]
