"""Links and named networks: their alerts, their reports and their series."""

from typing import Annotated, Literal

from msgspec import Struct

from consumers.core.messages.alerts import Alert
from consumers.core.messages.common import SCHEMA, Json, Number, doc

_DIRECTIONS = {"inbound": "in", "outbound": "out"}
Key = Annotated[Json, doc('{"network": name}, or {"router": name, "interface": name}')]


class Cause(Struct):
    filter: Annotated[str, doc("Selects this traffic among the link's, in the filter language")]
    bps: Annotated[Number, doc("Its rate, estimated from a sample")]
    new_bps: Annotated[Number, doc("How much of that is new in the last minutes, or 0")] = 0
    text: Annotated[str, doc('Such as "from AS64500 to 192.0.2.10 (acme)"')] = ""


class UsageAlert(Alert, kw_only=True):
    """`alert` is link-full, link-down, router-silent or unusual-traffic."""

    causes: Annotated[list[Cause], doc("For link-full, who fills it. What is new comes first")]
    filter: Annotated[str, doc("Selects the flows of the link, the router or the network")] = ""
    bps: Annotated[Number | None, doc("The rate that changed the state")] = None
    usual_bps: Annotated[Number | None, doc("For unusual-traffic, the rate that was expected")] = (
        None
    )
    speed_bps: Annotated[Number | None, doc("A link's speed, if the config has it")] = None
    external: Annotated[bool, doc("Whether it is a link at the edge of your network")] = False


class Volume(Struct, kw_only=True):
    """One direction over the range."""

    bytes: int
    packets: int
    average_bps: Number
    p95_bps: Annotated[Number, doc("The highest five-minute average once the top 5% are dropped")]
    peak_bps: Annotated[Number, doc("The highest five-minute average")]
    bytes_error: Annotated[float, doc("From sampling in routers: a share, at 95% confidence")] = 0
    p95_error: Annotated[float, doc("The same, of one five-minute average at that level")] = 0
    maybe_counted_twice: Annotated[bool, doc("Some flows were exported at two places")] = False
    growth_per_month: Annotated[
        float | None, doc("Of a link's busy hours, as a share. It needs 14 days")
    ] = None
    full_on: Annotated[
        str | None, doc("The date on which a link's busy hours reach full_above, at that growth")
    ] = None


class UsageItem(Struct, kw_only=True, rename=_DIRECTIONS):
    key: Key
    coverage: Annotated[float, doc("The share of the range's steps that are known to be whole")]
    speed_bps: Number | None = None
    inbound: Annotated[Volume, doc("Toward the network, or into the router")]
    outbound: Volume


class UsageReport(Struct, kw_only=True):
    schema: int = SCHEMA
    kind: Literal["usage"] = "usage"
    window_start: str
    window_end: str
    steps: Annotated[int, doc("The five-minute steps from the first flows to the last")]
    items: Annotated[list[UsageItem], doc("Highest 95th percentile first")]
    warnings: list[str] = []


class UsageSeries(Struct, kw_only=True):
    schema: int = SCHEMA
    kind: Literal["usage_series"] = "usage_series"
    key: Key
    step_seconds: int
    points: Annotated[
        list[tuple[int, Number | None, Number | None, bool]],
        doc("A step's start in ms, bps in and out or null if unseen, and whether it is whole"),
    ]
    warnings: list[str] = []


class PresentRate(Struct, kw_only=True):
    bps: Annotated[Number | None, doc("Over the last minute. Null if no router was heard")]
    error: Annotated[float, doc("From sampling in routers: a share, at 95% confidence")] = 0
    filter: Annotated[str, doc("Selects its flows in the explorer")]
    talkers: Annotated[list[Cause], doc("Only when one link with a speed is asked for")] = []


class PresentItem(Struct, kw_only=True, rename=_DIRECTIONS):
    key: Key
    is_listed: Annotated[bool, doc("Whether the config names it")]
    speed_bps: Number | None = None
    external: bool = False
    utilisation: Annotated[float | None, doc("Of the fuller direction, from 0 to 1")] = None
    inbound: PresentRate
    outbound: PresentRate


class PresentUsage(Struct, kw_only=True):
    schema: int = SCHEMA
    kind: Literal["usage_now"] = "usage_now"
    time: Annotated[str | None, doc("The end of the newest flows that these rates have")]
    full_above: float
    items: Annotated[list[PresentItem], doc("Fullest first, then busiest")]
