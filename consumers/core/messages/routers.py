"""What is known of each router that exports flows."""

from typing import Annotated, Literal

from msgspec import Struct

from consumers.core.messages.common import doc

Problem = Literal["no_sampling_rate", "no_bytes", "clock_ahead", "clock_behind"]


class RouterWarning(Struct):
    problem: Problem
    text: Annotated[str, doc("What is wrong, and what to change")]


class Router(Struct, kw_only=True):
    stream: str
    address: Annotated[str | None, doc("Null for flows that name no router")]
    name: Annotated[str | None, doc("From [[routers]]")]
    flows: Annotated[int, doc("Since the workers started")]
    flows_per_second: Annotated[float, doc("Over the last minutes")]
    last_seen: Annotated[str, doc("When its last flow reached Kafka")]
    sampling_rate: Annotated[int, doc("In use: 1 in this many packets")]
    stated_sampling_rate: Annotated[int | None, doc("What the router says, if anything")]
    clock_offset_seconds: Annotated[
        float | None, doc("Its newest flows' dates less their arrival. Positive is ahead")
    ]
    warnings: list[RouterWarning]


class RouterList(Struct, kw_only=True):
    routers: Annotated[list[Router], doc("Busiest first")]
    unlisted_flows: Annotated[int, doc("Flows of routers beyond the limit of the list")]
    warnings: Annotated[list[str], doc("About a whole stream, such as a field that no record has")]
    unavailable: Annotated[list[str], doc("Why the list may lack some workers' flows")]
