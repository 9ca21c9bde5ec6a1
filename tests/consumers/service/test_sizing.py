from consumers.service.sizing import predict
from tests.support.pipeline import Pipeline, make_plan
from tests.support.tools import cli
from tests.support.traffic import flows

CONFIG = """
[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["src_addr"]
window = "10s"
retention = "1m"
"""


def test_the_state_of_a_long_run_fits_the_prediction():
    pipeline = Pipeline(CONFIG, partitions=2)
    lines = flows(120_000, 200).to_json()
    for partition in range(2):
        pipeline.append(lines[partition::2], partition)
    pipeline.run(3)
    pipeline.checkpoint()
    stored = sum(map(len, pipeline.table.values()))
    assert stored < pipeline.plan.monitors["top"].footprint(2, 1).disk < 4 * stored


def test_memory_follows_the_partitions_and_the_sketches():
    few, many = (predict(make_plan(CONFIG), partitions) for partitions in (4, 64))
    assert many.ingest - few.ingest >= 60 * 3 * 82_000  # Three open panes on each.
    assert predict(make_plan(CONFIG + "epsilon = 0.0001"), 64).both > many.both + 100e6
    assert "all 64 source partitions takes at most" in cli("check", "--partitions", 64).stdout
