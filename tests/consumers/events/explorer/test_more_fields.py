"""Fields that are added later, and lists that are too long to store whole."""

import pytest

from consumers.core.errors import ConfigError
from consumers.core.messages.query import AT_LEAST
from consumers.events.explorer.explain.explanation import Explain
from consumers.events.explorer.question import Comparison, QueryError, Question
from tests.support.explorer import ask, config, deal, flow
from tests.support.pipeline import Pipeline, make_plan
from tests.support.traffic import START_MS

MORE = 'more_fields = ["as_path", "bgp_communities"]'
LONG = list(range(4_200_000_000, 4_200_000_100))


def explorer(keys):
    return make_plan(config(keys)).monitors["explorer"]


def minute(number, paths):
    return [flow(60 * number + n / 10, 100, as_path=path) for n, path in enumerate(paths)]


def run(pipeline, lines):
    deal(pipeline, lines)
    pipeline.run(16)


def explain(pipeline, number, where=""):
    monitor, start_ms = pipeline.plan.monitors["explorer"], START_MS + 60_000 * number
    asked = Comparison(Question(where, start_ms=start_ms, end_ms=start_ms + 60_000))
    with pipeline.shard.reading(monitor) as merger:
        return Explain(monitor, asked).run(lambda function: function(merger))


def test_more_fields_keep_the_id_and_the_usual_fields():
    usual, wider = explorer(""), explorer(MORE)
    assert wider.id == usual.id
    assert "next_hop_as" in usual.lengths
    assert wider.lengths.keys() == {*usual.lengths, "as_path", "bgp_communities"}
    both = explorer(
        'fields = ["src_addr/24", "dst_addr"]\nmore_fields = ["src_addr", "dst_addr/8"]'
    )
    assert (both.lengths["src_addr"], both.lengths["dst_addr"]) == ((24, 48), (8, 16))
    with pytest.raises(ConfigError, match='Did you mean "as_path"'):
        explorer('more_fields = ["aspath"]')


def test_the_largest_sample_with_routers_still_fits():
    routers = '[[routers]]\naddress = "192.0.2.1"\nname = "edge"\ninterfaces = { 1 = "a" }'
    assert "next_hop_as" not in explorer(f"size = 32768\n{routers}").lengths


@pytest.mark.parametrize("is_rolled_up", [False, True])
def test_an_answer_claims_nothing_of_the_time_before_a_field_was_stored(is_rolled_up):
    pipeline = Pipeline(config(), 1)
    run(pipeline, minute(0, [[1299]] * 7))
    with pytest.raises(QueryError, match=r'more_fields = \["as_path"\]'):
        ask(pipeline, where="as_path has 1299")
    pipeline.restart(config(f'{MORE}\nkeep_minutes = "1m"'))
    run(pipeline, minute(2, [[1299, 3356], [1299, 3356], [174], []]))
    run(pipeline, [flow(s, 1) for s in ((3700, 7300, 11_000) if is_rolled_up else (3700,))])
    for where, flows in {
        "as_path has 1299": 2,
        "not as_path has 1299": 2,
        "not as_path exists": 1,
        "as_path has 174 or bytes = 100": 11,
        "not (as_path has 174 and bytes = 5)": 11,
    }.items():
        answer = ask(pipeline, where=where, measure="flows")
        assert (answer.total.estimate, answer.shortfall) == (flows, AT_LEAST), where
        assert answer.complete_from == "2026-01-01T00:01:00Z"
        assert answer.warnings == ['"as_path" was not stored before 2026-01-01T00:01:00Z']
    later = ask(pipeline, 60, by="as_path", measure="flows", where="as_path exists")
    assert (later.complete_from, later.warnings) == (None, [])
    assert [(item.filter, item.estimate) for item in later.items] == [
        ('as_path = "1299 3356"', 2),
        ('as_path = "174"', 1),
    ]


def test_a_list_that_was_cut_short_is_not_taken_to_lack_a_member():
    pipeline = Pipeline(config(MORE), 1)
    run(pipeline, [*minute(0, [[1299, *LONG, 3356], [1299], [3356]]), flow(3700, 1)])
    for where, flows, is_incomplete in [
        ("as_path has 1299", 2, False),
        ("not as_path has 1299", 1, False),
        ("as_path has 3356", 1, True),
        ("not as_path has 3356", 1, True),
    ]:
        answer = ask(pipeline, where=where, measure="flows")
        assert (answer.total.estimate, answer.incomplete) == (flows, is_incomplete), where
        assert any("too long" in warning for warning in answer.warnings) == is_incomplete
    for item in ask(pipeline, by="as_path").items:
        assert ask(pipeline, where=item.filter).total.estimate == 100


def test_explain_names_a_path_but_not_the_start_of_its_storing():
    pipeline = Pipeline(config(), 1)
    run(pipeline, minute(0, [[1299, 7], [174]] * 150))
    pipeline.restart(config(MORE))
    lines = minute(1, [[1299, 7], [174]] * 150) + minute(2, [[1299, 7]] * 3 * 150 + [[174]] * 150)
    run(pipeline, [*lines, flow(600, 1)])
    assert explain(pipeline, 1).causes == []
    with pytest.raises(QueryError, match='"as_path" was not stored before'):
        explain(pipeline, 1, "as_path has 1299")
    assert [cause.filter for cause in explain(pipeline, 2).causes] == ['as_path = "1299 7"']
    assert explain(pipeline, 2, "as_path has 1299").after.estimate == 750
