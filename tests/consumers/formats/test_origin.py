"""Fields that are decoded late belong to the right records."""

import json

import numpy as np

from tests.support.pipeline import Pipeline
from tests.support.traffic import START_MS

CONFIG = '[[monitors]]\nname = "m"\nkind = "count"\nwhere = { proto = "udp" }'


def seen(messages, at_a_time):
    pipeline, found = Pipeline(CONFIG), []

    def update(sketch, batch):
        later = batch.take(np.arange(len(batch))[::-1])
        ports = later.decode(["src_port"])["src_port"]
        found.extend((int(n), ports.value(row)) for row, n in enumerate(later.ids()))

    pipeline.plan.monitors["m"].update = update
    pipeline.append(messages)
    while pipeline.ingesters[0].unread:
        pipeline.ingesters[0].read(at_a_time)
    return dict(found)


def test_ids_and_late_fields_do_not_depend_on_batches():
    def flow(port, proto="udp"):
        return json.dumps({"time_received": START_MS // 1000, "proto": proto, "src_port": port})

    lines = [
        flow(1),
        flow(2, "tcp"),
        "\n".join([flow(3, "tcp"), flow(4), flow(5)]),
        flow("x"),
        flow(7),
    ]
    messages = [line.encode() for line in lines]
    whole = seen(messages, 9)
    assert whole == seen(messages, 1)
    assert sorted(whole.values(), key=str) == [1, 4, 5, 7, None]
