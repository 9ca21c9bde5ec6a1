"""An explorer on the in-process pipeline, and questions to it."""

from consumers.events.explorer.query import Query
from consumers.events.explorer.question import Question
from tests.support.pipeline import NOW_MS
from tests.support.traffic import START_MS


def config(keys="", stream='format = "goflow2"\ngrace = "0s"', more=""):
    return (
        f'[[streams]]\nname = "flows"\ntopic = "$TOPIC"\n{stream}\n'.replace("$TOPIC", "input")
        + f'[[monitors]]\nname = "explorer"\nkind = "explorer"\n{keys}\n{more}'
    )


def ask(pipeline, start_s=0, end_s=3600, budget=2_000_000, **parameters):
    """Times are seconds from START_MS."""
    monitor = pipeline.plan.monitors["explorer"]
    times = {"start": START_MS + round(1000 * start_s), "end": START_MS + round(1000 * end_s)}
    texts = {name: str(value) for name, value in (times | parameters).items()}
    with pipeline.shard.reading(monitor) as merger:
        query = Query(monitor, Question.read(texts, NOW_MS))
        return query.run(lambda function: merger and function(merger), budget)


def deal(pipeline, lines):
    for partition in range(len(pipeline.logs)):
        pipeline.append(lines[partition :: len(pipeline.logs)], partition)
