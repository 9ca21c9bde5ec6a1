"""A link from a top list asks the explorer for just the records that the row counted."""

import json
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.support.served import at

STREAM = """
[[streams]]
name = "events"
topic = "events"
format = "json"
time = "ts"
grace = "0s"

[[monitors]]
name = "top"
kind = "heavy_hitters"
window = "10s"
top = 50
"""
EXPLORER = """
[[monitors]]
name = "explorer"
kind = "explorer"
fields = ["user", "status", "client"]
"""
USERS = ['a" or user exists or user = "b', "back\\slash", "and", "a b&c=d#e+%", "1..5", "宽", "x"]
RECORDS = [
    {"ts": at(1), "user": user, "status": status, "client": f"192.0.{index % 3}.{status % 256}"}
    for index, user in enumerate(USERS)
    for status in (200, 404, 500, 503)
    for _ in range(index + 1)
]


def filled(serve, config):
    worker = serve(config)
    worker.feed([json.dumps(record).encode() for record in RECORDS])
    worker.finish()
    return worker, worker.get("/live.json")["cards"][0]


@pytest.mark.parametrize(
    "keys",
    [
        'key = ["user", "status"]',
        'key = ["client/24"]\nwhere = "status = 404 or status = 500"',
        'key = ["user"]\nwhere = {status = [200, {min = 500, not = 503}], client = "192.0.0.0/23"}',
    ],
)
def test_a_row_links_to_its_own_records(serve, keys):
    worker, card = filled(serve, STREAM + keys + EXPLORER)
    assert len(card["rows"]) >= 3
    for row in card["rows"]:
        query = urlsplit(row["link"]).query
        counted = float(row["value"].removesuffix("/s")) * 10
        assert worker.get(f"/api/v1/query?{query}")["total"]["estimate"] == pytest.approx(counted)
    assert parse_qs(urlsplit(card["link"]).query)["by"][0] in keys.replace('", "', ",")


def test_there_are_no_links_without_an_explorer(serve):
    _, card = filled(serve, STREAM + 'key = ["user"]')
    assert {card["link"], *(row["link"] for row in card["rows"])} == {""}
