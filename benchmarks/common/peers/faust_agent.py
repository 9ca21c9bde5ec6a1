"""A per-record Faust agent. It keeps no table, so a restart loses the open windows."""

import tempfile
from typing import Any

import faust

from benchmarks.common.peers import work

app = faust.App(
    work.GROUP,
    broker=f"kafka://{work.BOOTSTRAP}",
    datadir=tempfile.gettempdir(),
    broker_check_crcs=False,
    topic_disable_leader=True,
    web_enabled=False,
)


async def count(stream: Any) -> None:
    add = work.make_counter()
    async for event in stream.events():
        add(event.value, event.message.partition)


if __name__ == "__main__":
    app.agent(app.topic(work.TOPIC, value_serializer="raw"))(count)
    faust.Worker(
        app, loglevel="error", quiet=True, redirect_stdouts=False
    ).execute_from_commandline()
