import numpy as np
import pytest

from consumers.flows.rates.pane_rates import PaneRates
from consumers.formats.batch import Batch
from sketches.extension import Column
from tests.support.exporter import BY_HOST, STREAM, monitors, read, record
from tests.support.monitors import monitor

TRIALS = 1000
SIZES = np.array([64, 576, 1500])
# For each key: the packets that are expected to be sampled, their mix of sizes, and its records.
KEYS = [
    (0.7, (0, 0, 1), 9),
    (3, (0.58, 0.33, 0.09), 9),
    (30, (0.9, 0, 0.1), 1),
    (30, (1, 0, 0), 50),
    (2000, (0.58, 0.33, 0.09), 3),
    (2000, (0, 0, 1), 20),
]


@pytest.mark.parametrize("weight", ["bytes", "packets"])
@pytest.mark.parametrize("rate", [100, 1000, 10_000])
def test_intervals_cover_the_traffic_that_was_sampled(rate, weight):
    """Each trial of each key is a key of one window. Records sum the sampled packets of a flow."""
    watcher = monitor(
        f'kind = "heavy_hitters"\nkey = ["in_if"]\nweight = "{weight}"\nprorate = true\ntop = 1000'
    )
    rng, all_missed = np.random.default_rng(rate), 0
    for expected, mix, flows in KEYS:
        sent = np.rint(expected * rate / flows * np.array(mix)).astype(int)
        truth = flows * int(sent @ SIZES if weight == "bytes" else sent.sum())
        sampled = rng.binomial(sent, 1 / rate, (TRIALS * flows, 3))
        seen = np.flatnonzero(sampled.any(1))
        numbers = {
            "in_if": seen // flows,
            "bytes": sampled[seen] @ SIZES * rate,
            "packets": sampled[seen].sum(1) * rate,
            "sampling_rate": np.full(len(seen), rate),
            "duration_ms": 0 * seen,
        }
        columns = {name: Column.of_integers(values) for name, values in numbers.items()}
        summary = watcher.new_summary()
        watcher.add(summary, Batch(columns, 0 * seen, np.arange(len(seen))))
        summary.rates = PaneRates.from_bytes(summary.rates_to_bytes()).between(0, 60_000, 60_000)
        result = watcher.result(summary, None, (0, 60_000), final=True)
        intervals = [item.sampling for item in result.items]
        missed = sum(not found.lower <= truth <= found.upper for found in intervals)
        assert missed <= 0.07 * TRIALS, (expected, mix)  # 5%, and three standard deviations.
        all_missed += missed
        assert result.total_sampling.upper / result.total_sampling.lower < 1.3
        if expected > 1000:  # Nor are they wide for the sake of it.
            assert max(found.upper / found.lower for found in intervals) < 1.25
    assert all_missed <= 0.05 * TRIALS * len(KEYS)


def test_one_sampled_packet_does_not_look_exact():
    config = STREAM + monitors(m=BY_HOST)
    [result] = read(config, [record(0, 0, 1500, sampling_rate=1000)]).finals("m")
    [item] = result["items"]
    assert item["lower"] == item["upper"] == 1_500_000
    assert item["sampling"] == result["total_sampling"]
    # The exact Poisson interval of one event is 0.025 to 5.57.
    assert 0 < item["sampling"]["lower"] <= 0.0254 * 1_500_000
    assert item["sampling"]["upper"] == pytest.approx(5.57 * 1_500_000, rel=0.01)


def test_unsampled_flows_have_no_sampling_interval():
    [result] = read(STREAM + monitors(m=BY_HOST), [record(0, 0, 1500)]).finals("m")
    assert "total_sampling" not in result and "sampling" not in result["items"][0]
