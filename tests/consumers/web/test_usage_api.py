"""The usage routes and metrics, on the worker that has the monitor and on another."""

import json

import jsonschema
import pytest

from tests.support.served import Servers, at
from tests.support.usage import CONFIG, steady


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    with Servers(tmp_path_factory.mktemp("usage")) as start:
        owner = start(CONFIG)
        flows = steady(4e9, (0, 1200), count=8, in_if=2, src_as=64500) + steady(1e7, (0, 1200))
        flows.sort(key=lambda record: record["time_received_ns"])
        owner.feed([json.dumps(record).encode() for record in flows])
        yield owner, start(CONFIG, owner=owner.url)


@pytest.mark.parametrize("which", [0, 1])
def test_either_worker_answers(workers, which):
    worker, span = workers[which], f"start={at(0)}&end={at(600)}"
    acme, zenith = worker.get(f"/api/v1/usage?{span}")["items"]
    assert (acme["in"]["p95_bps"], acme["coverage"], zenith["in"]["bytes"]) == (4.01e9, 1, 0)
    link = "router=edge-1&interface=peering"
    points = worker.get(f"/api/v1/usage/series?{link}&start={at(0)}&end={at(1200)}")["points"]
    assert [point[1:] for point in points[:2]] == [[4e9, 0, True]] * 2 and not points[-1][3]
    fullest, *others = worker.get("/api/v1/usage/now?by=link")["items"]
    assert (fullest["key"]["interface"], fullest["utilisation"]) == ("peering", 0.4)
    assert {item["in"]["bps"] for item in others if item["key"]["router"] == "edge-2"} == {None}
    (one,) = worker.get(f"/api/v1/usage/now?{link}")["items"]
    assert one["in"]["talkers"][0]["filter"] == "dst_addr = 198.51.100.1 and src_as = 64500"
    assert ",acme,in,300750000000," in worker.request(f"/api/v1/usage?{span}&format=csv")[2]


@pytest.mark.parametrize("path", ["usage", "usage/series", "usage/now"])
def test_answers_fit_their_description(workers, path):
    description = workers[0].get("/api/v1/openapi.json")
    answer = description["paths"][f"/api/v1/{path}"]["get"]["responses"]["200"]["content"]
    schema = answer["application/json"]["schema"] | {"components": description["components"]}
    month = "&month=2026-01" * (path != "usage/now")
    jsonschema.validate(workers[0].get(f"/api/v1/{path}?network=acme{month}"), schema)


def test_refusals_name_the_parameter(workers):
    assert "such as 2026-01" in workers[0].error("/api/v1/usage?month=May", 400)
    assert '"router" and "interface"' in workers[1].error("/api/v1/usage/series", 400)
    assert 'no network "acne"' in workers[0].get("/api/v1/usage?network=acne")["warnings"][-1]


def test_metrics_have_listed_links_and_leave_out_what_is_unknown(workers):
    text, own = workers[0].request("/metrics")[2], 'monitor="usage"'
    labels = f'direction="in",external="true",interface="peering",{own},router="edge-1"'
    assert f"sketchwatch_link_utilisation_ratio{{{labels}}} 0.4\n" in text
    assert f'sketchwatch_network_bps{{direction="in",{own},network="acme"}} 4.01e+09\n' in text
    assert 'sketchwatch_source_as_bps{asn="64500"' in text and 'interface="9"' not in text
    assert not [line for line in text.splitlines() if "_link_bps{" in line and "edge-2" in line]
