"""What is known of each router that exports flows."""

from typing import Annotated, Literal

from msgspec import Struct

from consumers.core.messages.common import doc

ExportProblem = Literal["no_sampling_rate", "no_bytes", "clock_ahead", "clock_behind"]
# No one ingest worker can tell that a router is not heard, since each reads only some partitions.
Problem = Literal[ExportProblem, "not_heard"]


class RouterWarning(Struct):
    problem: Problem
    text: Annotated[str, doc("What is wrong, and what to change")]


class Router(Struct, kw_only=True):
    stream: str
    address: Annotated[str | None, doc("Null for flows that name no router")]
    name: Annotated[str | None, doc("From [[routers]]")]
    flows: Annotated[int, doc("Since the workers started")]
    flows_per_second: Annotated[float, doc("Over the last minutes")]
    last_seen: Annotated[str, doc("When its last flow reached Kafka. In 1970 if none has")]
    sampling_rate: Annotated[int, doc("In use: 1 in this many packets")]
    stated_sampling_rate: Annotated[int | None, doc("What the router says, if anything")]
    clock_offset_seconds: Annotated[
        float | None, doc("Its newest flows' dates less their arrival. Positive is ahead")
    ]
    warnings: list[RouterWarning]
    heard: Annotated[bool, doc("Whether it has sent a flow within `silent_after_seconds`")] = True
    silent_after_seconds: Annotated[float, doc("About two of its flush periods")] = 0


class RouterList(Struct, kw_only=True):
    routers: Annotated[list[Router], doc("Busiest first")]
    unlisted_flows: Annotated[int, doc("Flows of routers beyond the limit of the list")]
    warnings: Annotated[list[str], doc("About a whole stream, such as a field that no record has")]
    unavailable: Annotated[list[str], doc("Why the list may lack some workers' flows")]
    listening_since: Annotated[str | None, doc("When the newest ingest worker started")] = None
