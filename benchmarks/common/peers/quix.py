"""Quix Streams with no state store, so a restart loses the open windows."""

from quixstreams import Application, message_context

from benchmarks.common.peers import work

if __name__ == "__main__":
    app = Application(
        work.BOOTSTRAP,
        consumer_group=work.GROUP,
        auto_offset_reset="earliest",
        loglevel="ERROR",
        consumer_extra_config={"fetch.queue.backoff.ms": 5},
    )
    add = work.make_counter()
    flows = app.dataframe(app.topic(work.TOPIC, value_deserializer="bytes"))
    flows.update(lambda value: add(value, message_context().partition))
    app.run()
