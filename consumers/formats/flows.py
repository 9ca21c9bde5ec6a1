"""Flow collectors' JSON, mapped to one set of fields."""

from collections.abc import Iterator, Sequence
from ipaddress import ip_address
from pathlib import Path
from typing import Any, ClassVar

from consumers.errors import ConfigError, printable, suggest
from consumers.formats import reference
from consumers.formats.base import Decoder, Progress, RecordFormat
from consumers.formats.files import read_lines
from consumers.formats.messages import Messages
from consumers.formats.reference import Record
from consumers.units import SECOND

_PMACCT = {
    "src_addr": "ip_src",
    "dst_addr": "ip_dst",
    "sampler_address": "peer_ip_src",
    "src_port": "port_src",
    "dst_port": "port_dst",
    "proto": "ip_proto",
    "tcp_flags": "tcp_flags",
    "bytes": "bytes",
    "packets": "packets",
    "src_as": "as_src",
    "dst_as": "as_dst",
    "in_if": "iface_in",
    "out_if": "iface_out",
}
FIELDS = (*_PMACCT, "duration_ms")


class Goflow2(RecordFormat):
    default_topic: ClassVar[str | None] = "flow-messages"
    default_grace_ms = 10 * SECOND
    is_flows = True
    _names: ClassVar[dict[str, str]] = {}
    _times: tuple[str, ...] = ("time_received_ns", "time_flow_end_ns")
    _span = ("time_flow_start_ns", "time_flow_end_ns")

    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        return read_lines(path, progress)

    def check_field(self, name: str) -> None:
        if name not in FIELDS:
            where = f"{self.stream.format} records"
            raise ConfigError(f'no field "{printable(name)}" in {where}. {suggest(name, FIELDS)}')

    def decoder(self, fields: Sequence[str]) -> Decoder:
        def extract(record: Record) -> tuple[int, list[Any]] | None:
            if record.get("event_type") in ("purge_init", "purge_close"):
                return None
            time = next(filter(None, (self._time(record, name) for name in self._times)), 0)
            return time, [self._field(record, name) for name in fields]

        return lambda messages: reference.decode(messages, fields, reference.json_records, extract)

    def _time(self, record: Record, name: str) -> int:
        return reference.parse_time(record.get(name), self.stream.timezone)

    def _field(self, record: Record, name: str) -> Any:
        value = record.get(self._names.get(name, name))
        if name == "duration_ms":
            start, end = (self._time(record, edge) for edge in self._span)
            return end - start if 0 < start < end else 0
        if "addr" in name:
            return ip_address(value) if value else None
        if name in ("bytes", "packets"):
            return int(value or 0) * int(record.get("sampling_rate") or 1)
        return str(value).upper() if name == "proto" else int(value or 0)


class Pmacct(Goflow2):
    default_topic = "pmacct.acct"
    default_grace_ms = 90 * SECOND
    _names = _PMACCT
    _times = ("timestamp_arrival", "timestamp_end", "stamp_updated", "timestamp_start")
    _span = ("timestamp_start", "timestamp_end")
