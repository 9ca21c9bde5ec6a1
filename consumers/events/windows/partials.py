"""What window readers send to window mergers. Fields may be added at the end, with defaults."""

import msgspec

NEVER, FOREVER = -(2**62), 2**62

Span = tuple[int, int]  # Event time in milliseconds, from the first up to the second.


class Partial(msgspec.Struct, tag=1, array_like=True):
    """All of one pane on one partition, up to the offset `version`. It replaces earlier ones."""

    partition: int
    pane_ms: int
    version: int
    records: int
    summary: bytes
    live: bool  # False for files and backlogs, read in turn, so that an open window is lopsided.
    topic_id: str = ""
    rates: bytes = b""  # Apart from `summary`, so that a release without rates can read that.
    ends: bytes = b""  # A sample of keys with their other ends, if the monitor's alerts name them.


class Progress(msgspec.Struct, tag=2, array_like=True):
    """A partition's committed watermark. Panes that end at or before it have been sent in full."""

    partition: int
    partitions: int  # 0 if only `gaps` is meant.
    watermark_ms: int
    idle_ms: int | None  # If it is idle: the wall time at which the broker had nothing unread.
    quiet_ms: int  # How long it has been caught up without a usable record.
    gaps: list[Span]  # Where records may be missing.
    grace_ms: int = 0  # It may follow from the format of records, which merge never sees.
    topic_id: str = ""


encode = msgspec.msgpack.Encoder().encode
decode = msgspec.msgpack.Decoder(Partial | Progress).decode
