"""The worker's schemas describe what it really publishes."""

import json
from contextlib import closing

import jsonschema
import numpy as np
import openapi_spec_validator
import pytest

from consumers.core.input import Messages, Reject
from consumers.core.messages import MESSAGES, message_name
from consumers.core.metrics import Metrics
from consumers.demo import floods
from consumers.matrices import encode_chunks
from consumers.runtime.ingest.outbox import KafkaOutbox
from consumers.service.registry import KINDS as REGISTERED
from tests.support import documents
from tests.support.matrices import Bench
from tests.support.monitors import KINDS
from tests.support.pipeline import Pipeline, make_plan
from tests.support.served import EVENTS, Served, at, event
from tests.support.traffic import START_MS, flows
from tests.support.usage import UsageRun, steady

_EXPLORER = '[[monitors]]\nname = "explorer"\nkind = "explorer"\nfields = ["user"]'


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with closing(Served(tmp_path_factory.mktemp("schemas"), EVENTS + _EXPLORER)) as worker:
        worker.feed([event(1, "a", 2e6), event(2, "b")])
        worker.advance(15)
        yield worker


def window_messages():
    tables = [*KINDS.values(), 'kind = "sparsifier"']
    tables += [f'{table}\ngroup_by = ["in_if"]\nmax_groups = 2' for table in KINDS.values()]
    config = "".join(f'[[monitors]]\nname = "m{n}"\n{table}\n' for n, table in enumerate(tables))
    pipeline = Pipeline(config + '[[alerts]]\nname = "a"\nmonitor = "m0"\nabove = 1')
    pipeline.append(flows(300, 120).to_json())
    pipeline.run(13)
    return [output.message for output in pipeline.outputs]


def attack_messages():
    pipeline, rng = (
        Pipeline('[[monitors]]\nname = "attacks"\nkind = "attacks"'),
        np.random.default_rng(0),
    )
    for start_ms in range(START_MS, START_MS + 20_000, 1000):
        pipeline.append(floods.ntp_amplification(rng, 200, (start_ms, start_ms + 1000)).to_json())
    pipeline.run(13)
    return [output.message for output in pipeline.outputs]


def usage_messages():
    return UsageRun(steady(9e9, (0, 100), in_if=2, count=5)).alerts()


def matrix_messages():
    kinds = "product", "cur", "least_squares", "sparsifier", "frequent_directions"
    bench = Bench([{"name": kind, "kind": kind} for kind in kinds])
    bench.send_chunks(encode_chunks("a", np.random.default_rng(0).normal(size=(60, 4))))
    bench.send_chunks(list(encode_chunks("cut", np.eye(40), cells=400))[:1]).finish()
    return [output.message for output in bench.outputs]


def duplicate_messages(folder):
    words = " ".join(f"word{n}" for n in range(80))
    cluster = documents.Cluster(folder)
    cluster.ingest([json.dumps({"id": name, "text": words}).encode() for name in "ab"])
    return cluster.merge()


def dead_letters():
    class Sent(list):
        def send(self, topic, value, **_):
            self.append(json.loads(value))

    plan, sent = make_plan(""), Sent()
    outbox = KafkaOutbox(plan.stream(None), plan.settings.kafka, 1, sent, Metrics())
    for index in range(2):
        outbox.reject(0, Messages.of([b"{", b"\xff"], np.arange(2)), Reject(index, "bad"))
    outbox.flush()
    return sent


def test_real_output_of_every_kind_fits_its_schema(served, tmp_path):
    messages = window_messages() + matrix_messages() + duplicate_messages(tmp_path) + dead_letters()
    messages += attack_messages() + usage_messages()
    names = served.get("/api/v1/schemas")["schemas"]
    validators = {
        n: jsonschema.Draft202012Validator(served.get(f"/api/v1/schemas/{n}")) for n in names
    }
    for message in messages:
        validator = validators[message_name(message)]
        validator.validate(message)
        assert not validator.is_valid({**message, "schema": "one"})
    assert set(map(message_name, messages)) == set(MESSAGES)
    without_results = {"attacks", "explorer", "usage"}
    assert {message["kind"] for message in messages} >= set(REGISTERED) - without_results


def test_the_description_is_valid_and_fits_every_answer(served):
    description = served.get("/api/v1/openapi.json")
    openapi_spec_validator.validate(description)
    for path in "incidents", "usage", "usage/series", "usage/now":
        del description["paths"][f"/api/v1/{path}"]  # They need flows, and have their own tests.
    for path, item in description["paths"].items():
        asked = path.replace("{name}", "alert" if "schemas" in path else "top")
        if "start" in [parameter["name"] for parameter in item["get"]["parameters"]]:
            asked += f"?start={at(0)}&end={at(20)}"
        if path.endswith("explain"):
            asked = f"{path}?start={at(10)}&end={at(20)}"
        if path.endswith("query"):
            asked += "&by=user&step=5s&rows=1"
        schema = item["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        jsonschema.validate(served.get(asked), {**schema, "components": description["components"]})
