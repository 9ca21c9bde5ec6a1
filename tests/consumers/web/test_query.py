import csv
import io
import json
from urllib.parse import urlencode

import pytest

from consumers.core.units import iso_time
from tests.support.explorer import config
from tests.support.served import EVENTS, at, event
from tests.support.traffic import START_MS, flows

USERS = config('fields = ["user"]\nweights = ["bytes"]', 'format = "json"\ntime = "ts"')
HOSTILE = ["=1+1", "+x", "-x", "@x", " =x", "a;=x", "\x1b[2J", '"q"\\', "\t=x", "a\r\n=b", "and"]


def path(**parameters):
    return "/api/v1/query?" + urlencode({"start": at(0), "end": at(60)} | parameters)


def test_the_open_minute_is_answered_by_any_worker(serve):
    owner = serve(USERS)
    other = serve(USERS, owner.url)
    assert other.get(path())["warnings"] == ["no records were seen in that range"]
    owner.feed([event(1, "ann", 70), event(31, "bob", 20), event(32, "ann", 5)])
    asked = path(by="user", step="30s", top=1, rows=1, where="bytes > 1", measure="")
    answer = other.get(asked)
    assert answer == owner.get(asked)
    assert answer["items"] == [
        {
            "estimate": 75,
            "lower": 75,
            "upper": 75,
            "rows": 2,
            "peak": {**dict.fromkeys(("estimate", "lower", "upper"), 2.333333), "confidence": 0.95},
            "key": {"user": "ann"},
            "series": [[START_MS, 70, 70, 70], [START_MS + 30_000, 5, 5, 5]],
            "filter": 'user = "ann"',
            "filters": {"user": 'user = "ann"'},
        }
    ]
    assert (answer["other"]["estimate"], answer["total"]["estimate"]) == (20, 95)
    assert answer["records"] == [{"time": at(1), "user": "ann", "bytes": 70, "stands_for": 70}]
    assert answer["final"] is False


def test_grafana_gets_rates_by_time(serve):
    worker = serve(USERS)
    worker.feed([event(1, "ann", 300)])
    worker.finish()
    asked = path(start=START_MS, end=START_MS + 60_000, by="user", step="30s", format="csv")
    _, headers, text = worker.request(asked)
    assert headers["Content-Type"] == "text/csv; charset=utf-8"
    assert text.splitlines() == [
        "time,user,estimate,lower,upper,bps",
        f"{at(0)},ann,300,300,300,80.0",
        f"{at(30)},ann,0,0,0,0.0",
    ]


def test_hostile_text_stays_text_and_can_be_filtered_on(serve):
    worker = serve(USERS)
    users = [*HOSTILE, None, True, 7, 0.5, "192.0.2.1"]
    worker.feed([event(1, user, 100 - n) for n, user in enumerate(users)])
    items = worker.get(path(by="user", top=100))["items"]
    assert [item["key"]["user"] for item in items] == users
    for item in items:
        assert worker.get(path(where=item["filter"]))["total"]["estimate"] == item["estimate"]
    for more in ({"by": "user", "top": 100}, {"rows": 100}):
        text = worker.request(path(format="csv", **more))[2]
        assert len(text.splitlines()) == 1 + len(users) and text.replace("\n", "").isprintable()
        for delimiter in ",;":
            cells = [c for line in csv.reader(io.StringIO(text), delimiter=delimiter) for c in line]
            assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]


@pytest.mark.parametrize(
    ("parameters", "cause", "place"),
    [
        ({"where": "bytes > 1 and usr = a"}, 'Did you mean "user"', ["where", 14]),
        ({"where": "user = "}, "the end", ["where", 7]),
        ({"by": "usr"}, 'Did you mean "user"', ["by"]),
        ({"by": ",".join("abcdefghi")}, "at most 8", ["by"]),
        ({"by": "user/200"}, "at most 32 bits", ["by"]),
        ({"measure": "byte"}, 'Did you mean "bytes"', ["measure"]),
        ({"top": "1001"}, "from 1 to 1000", ["top"]),
        ({"rows": "-1"}, "from 0 to 10000", ["rows"]),
        ({"step": "0s"}, "such as 10s", ["step"]),
        ({"start": "last night"}, "must be a time", ["start"]),
        ({"start": at(60)}, "must be before", ["start"]),
        ({"start": "2999-01-01", "end": ""}, "in the future", ["start"]),
        ({"format": "xml"}, "json or csv", ["format"]),
        ({"were": "x"}, 'Did you mean "where"', []),
    ],
)
def test_a_bad_question_is_refused_with_its_place(serve, parameters, cause, place):
    refusal = serve(USERS).get(path(**parameters), 400)
    assert cause in refusal.pop("error")
    assert list(refusal.values()) == place


def test_filters_are_joined_by_the_parser(serve):
    worker = serve(USERS)

    def joined(status=200, **parts):
        return worker.get(f"/api/v1/query/filter?{urlencode(parts)}", status)

    assert joined(where="user = 'a or b'", **{"and": "bytes > 1"})["where"].startswith("user")
    wanted = "(user = '\"' || user = b) and not (user = c or user = d)"
    assert (
        joined(where="user = '\"' || user = b", **{"not": "user = c or user = d"})["where"]
        == wanted
    )
    assert joined(400, where="usr = a", **{"and": "user = a"})["position"] == 0


def test_cost_is_limited(serve):
    worker = serve(USERS)
    answer = worker.get(path(start=0, step="1s", by="user", top=1000))
    assert len(answer["total"]["series"]) <= 50 and "step was raised" in answer["warnings"][0]
    hurried = serve('[http]\nquery_timeout = "1ms"\n' + config())
    hurried.feed(flows(2000, 3000).to_json())
    assert "query_timeout" in hurried.error(path(end=iso_time(START_MS + 10**7)), 504)


def test_queries_need_the_token(serve, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "a-long-enough-test-token")
    worker = serve(USERS)
    for route in (path(), "/api/v1/query/filter", "/api/v1/explain", "/internal/monitors/0/query"):
        assert worker.request(route)[0] == 401
    worker.get(path(), headers={"Authorization": "Bearer a-long-enough-test-token"})


def test_a_config_without_an_explorer_says_so(serve):
    assert "no explorer" in serve(EVENTS).error(path(), 404)


def test_named_networks_are_fields_and_labels(serve):
    networks = '[[networks]]\nname = "servers"\nprefixes = ["172.16.0.0/12"]\n'
    worker, made = serve(config(more=networks)), flows(300, 50)
    worker.feed(made.to_json())
    fields = {f["name"]: f for f in worker.get("/api/v1/query/fields")["fields"]}
    assert (fields["dst_network"]["values"], fields["src_addr"]["type"]) == (["servers"], "address")
    asked = path(start=at(-60), where="direction = inbound", by="dst_network,dst_addr", top=1)
    answer = worker.get(asked)
    assert answer["total"]["estimate"] == made.size[made.dst < 2**32].sum()
    assert answer["items"][0]["labels"] == {"dst_addr": "servers"}
    assert json.dumps(answer["items"][0]["key"]).startswith('{"dst_network": "servers"')
