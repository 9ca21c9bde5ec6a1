"""What changed, on flows and on other events."""

import json
import random
from functools import cache

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.explorer import changes, sampled
from consumers.cli import commands
from consumers.core.errors import UserError
from consumers.core.messages.results import Interval
from consumers.core.units import MINUTE
from consumers.events.explorer.explain.explanation import Explain
from consumers.events.explorer.question import Comparison, Question
from consumers.events.filters import Filter
from consumers.terminal.query import rate_with_margin
from tests.support.explorer import config, flow, shares_within
from tests.support.served import at
from tests.support.traffic import START_MS

MIDDLE_MS, END_MS = START_MS + 5 * MINUTE, START_MS + 10 * MINUTE
LINKS = """
[[routers]]
address = "192.0.2.1"
name = "edge"
interfaces = { 1 = { name = "ix" }, 2 = { name = "transit" } }
"""
explorer = cache(changes.explorer)


def explain(flows, where=""):
    asked = Comparison(Question(where, start_ms=MIDDLE_MS, end_ms=END_MS))
    return Explain(explorer(), asked).run(sampled.looking(explorer(), flows))


def background(seed=0):
    flows = sampled.skewed(60_000, START_MS, 11 * MINUTE, seed)
    return flows | {"bytes": np.minimum(flows["bytes"], 30_000)}


def command(tmp_path, lines, settings, *arguments):
    (tmp_path / "in").write_bytes(b"\n".join(lines) + b"\n")
    (tmp_path / "c.toml").write_text(settings)
    arguments = ["explain", "-c", tmp_path / "c.toml", *arguments, tmp_path / "in"]
    return CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.parametrize("kind", [*changes.KINDS, "none"])
def test_planted_changes_are_found_and_no_others(kind):
    outcomes = [changes.trial(explorer(), [], seed, kind, 100_000) for seed in (1000, 1001)]
    assert all(each.is_right for each in outcomes), outcomes


def test_each_cause_has_the_true_rates_of_its_own_filter():
    planted = changes.plant(np.random.default_rng(3), background(), "two", MIDDLE_MS)
    flows, causes = planted.flows, explain(planted.flows).causes
    assert len(causes) >= 2
    for cause in causes:
        sizes = flows["bytes"] * Filter(cause.filter, explorer().source).mask(
            sampled.batch_of(flows)
        )
        for rate, span in (cause.before, (START_MS, MIDDLE_MS)), (cause.after, (MIDDLE_MS, END_MS)):
            truth = sizes @ shares_within(flows["time_ms"], flows["duration_ms"], *span) / 300
            assert rate.lower * 0.999 <= truth <= rate.upper * 1.001


@pytest.mark.parametrize("with_cause", [False, True])
def test_a_rise_of_everything_is_no_cause_and_hides_none(with_cause):
    flows = background()
    is_after = flows["time_ms"] >= MIDDLE_MS
    flows["duration_ms"][:] = 0
    flows["bytes"] = flows["bytes"] * (
        2 + is_after + 6 * with_cause * is_after * (flows["out_if"] == 21)
    )
    found = explain(flows)
    assert [cause.filter for cause in found.causes] == ["out_if = 21"] * with_cause
    assert "rose by 5" in found.summary or "rose by 4" in found.summary


def test_a_dead_links_traffic_that_spreads_over_the_others_is_one_move():
    flows = background()
    flows["in_if"] = np.where(flows["src_as"] % 4 == 0, 1, 2 + flows["dst_port"] % 30)
    moved = (flows["in_if"] == 1) & (flows["time_ms"] >= MIDDLE_MS)
    flows["in_if"][moved] = 2 + flows["dst_port"][moved] % 30
    causes = explain(flows).causes
    assert causes[0].filter == "in_if = 1" and {cause.change for cause in causes} == {"move"}


def test_a_move_is_told_from_new_traffic_with_names(tmp_path):
    def of(second, number, interface, size):
        fields = {"src_as": number, "in_if": interface, "sampler_address": "192.0.2.1"}
        return flow(second, size, src_addr=f"203.0.113.{second % 200}", **fields)

    lines = [of(s, 64501, 1, 5 * 10**8) for s in range(0, 1200, 5)]
    lines += [of(s, 64502, 2 if s < 600 else 1, 10**9) for s in range(0, 1200, 5)]
    lines += [of(s, 64503, 1, 6 * 10**9) for s in range(900, 1200, 20)]
    fall, rise, new = json.loads(command(tmp_path, lines, LINKS, "--start", at(600), "--json"))[
        "causes"
    ]
    assert (fall["change"], fall["before_bps"], fall["after_bps"]) == ("move", 1.6e9, 0)
    assert rise["summary"] == "1.6 Gbps moved from in_if = 2 (transit) to in_if = 1 (ix)"
    assert (new["change"], new["filter"], new["after_bps"]) == ("rise", "src_as = 64503", 1.2e9)
    # As much is lost on one link as is new on the other, but they are not the same flows.
    lines = [line.replace(b'64502, "in_if": 1', b'64999, "in_if": 1') for line in lines]
    assert "moved" not in command(tmp_path, lines, LINKS, "--start", at(600))


def test_one_long_transfer_is_a_cause(tmp_path):
    lines = [flow(n / 4, 10**5, src_port=n % 999) for n in range(4800)]
    lines.append(flow(1100, 10**9, 400, dst_addr="192.0.2.77"))
    (cause,) = json.loads(command(tmp_path, lines, "", "--start", at(600), "--json"))["causes"]
    assert cause["filter"] == "dst_addr = 192.0.2.77"


@pytest.mark.parametrize("form", ["json", "csv"])
def test_events_are_explained_by_their_own_fields_against_the_day_before(tmp_path, form):
    rng, events = random.Random(0), []
    for second in (*range(600), *range(86_400, 87_000)):
        events += [
            (at(second), f"/{rng.randrange(9)}", rng.choice([200] * 9 + [500])) for _ in "abcd"
        ]
        events += [(at(second), "/3\x1b[2J", 500)] * (second >= 86_400)
    lines = [json.dumps({"ts": t, "http": {"path": p}, "status": s}) for t, p, s in events]
    if form == "csv":
        lines = ["ts,http.path,status", *(",".join(map(str, own)) for own in events)]
    settings = f'[[streams]]\nname = "web"\nformat = "{form}"\ntime = "ts"\n'
    asked = [line.encode() for line in lines], settings, "--start", at(86_400), "--against", "1d"
    (cause,) = json.loads(command(tmp_path, *asked, "--json"))["causes"]
    assert "/3\x1b[2J" in cause["filter"] and cause["after"]["estimate"] == 1
    assert command(tmp_path, *asked).replace("\n", "").isprintable()


def test_a_question_that_cannot_be_answered_says_why(tmp_path):
    lines = [flow(second, 100) for second in range(600)]
    for arguments, cause in (
        (("--start", at(0)), "nothing to compare with: the records begin at"),
        (("--start", at(9000)), f"nothing is known after {at(600)}, .* starts at {at(9000)}"),
        (("--start", at(300), "--against", "1m"), "at least as long as the range"),
        (("--start", at(300), "--against", "soon"), "must be a duration"),
    ):
        with pytest.raises(UserError, match=cause):
            command(tmp_path, lines, "", *arguments)
    assert "No part of it changed" in command(tmp_path, lines, "", "--start", at(300))


def test_any_worker_explains_and_flows_still_to_come_are_no_fall(serve):
    owner = serve(config(stream='format = "goflow2"\ngrace = "0s"\nidle = "1h"'))
    lines = [flow(s, 10**6, 60 * (port == 1), dst_port=port) for s in range(900) for port in (1, 2)]
    owner.feed(lines[:-10])
    owner.feed(lines[-10:])
    other = serve(config(stream='format = "goflow2"\ngrace = "0s"\nidle = "1h"'), owner.url)
    found = other.get(f"/api/v1/explain?start={at(600)}&end={at(900)}")
    assert found["causes"] == [] and found["window_end"] == at(780)
    assert other.get("/api/v1/explain?where=x", 400)["parameter"] == "start"


def from_second(flows, second, end_ms=None):
    asked = Comparison(Question(start_ms=START_MS + 1000 * second, end_ms=end_ms))
    return Explain(explorer(), asked).run(sampled.looking(explorer(), flows))


@pytest.mark.parametrize("second", [20, 120])
def test_an_earlier_range_that_is_cut_short_makes_no_cause_and_hides_no_large_one(second):
    for seed in range(2):
        rng, flows = np.random.default_rng(seed), sampled.skewed(8000, START_MS, 21 * MINUTE, seed)
        flows["bytes"] = rng.lognormal(10, 1.7, 8000).astype(int) + 60
        found = from_second(flows, second)
        assert found.causes == [] and found.summary.endswith("more than chance would explain")
        assert "the earlier range is shorter" in found.warnings[-1]
    is_new = (flows["time_ms"] > START_MS + 4 * MINUTE) & (rng.random(8000) < 0.4)
    flows["dst_port"][is_new], flows["bytes"][is_new] = 7, 200_000
    assert from_second(flows, second).causes[0].filter == "dst_port = 7"


def test_large_flows_that_a_short_range_lacks_by_luck_are_no_cause():
    flows = background()
    large = np.flatnonzero(flows["time_ms"] > START_MS + 3 * MINUTE)[::5000]
    flows["dst_port"][large], flows["bytes"][large] = 7, 10**7
    assert from_second(flows, 20).causes == []


def test_the_edges_of_a_file_are_no_change(tmp_path):
    """It begins and ends within a minute, and lacks the long flows that had not ended."""
    lines = [
        flow(n / 4, 10**6, 60 * (port == 1), dst_port=port)
        for n in range(4 * 40, 4 * 320)
        for port in (1, 2)
    ]
    found = json.loads(command(tmp_path, lines, "", "--start", at(180), "--json"))
    assert (found["window_end"], found["causes"]) == (at(260), [])
    early = json.loads(command(tmp_path, lines, "", "--start", at(120), "--json"))
    assert early["against_start"] == at(40)
    for rate in (found["before"], found["after"], early["before"], early["after"]):
        assert rate["estimate"] == pytest.approx(8e6, rel=0.002)
    asked = "--start", at(200), "--end", at(300), "--json"
    (warning,) = json.loads(command(tmp_path, lines, "", *asked))["warnings"]
    assert "a fall may not be real" in warning


def test_the_least_margin_has_its_sign():
    assert rate_with_margin("bytes", Interval(1e6, 1e6 - 1, 1e6 + 1, 0.95)) == "8 Mbps ±0.1%"
