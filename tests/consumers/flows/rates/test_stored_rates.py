"""Never regenerate a fixture: add another."""

from pathlib import Path

import msgspec
import pytest

from consumers.events.windows import partials
from consumers.flows.rates.pane_rates import PaneRates
from sketches.errors import CorruptSketchError

# 6,000 bytes in 60 packets for key 7, sampled 1 in 10, dated at 5 s of a 10 s pane and 30 s long.
FIXTURE = Path(__file__).parents[3] / "fixtures/rates/rates.v1"


def test_version_1_reads_the_same():
    rates = PaneRates.from_bytes(FIXTURE.read_bytes())
    assert (rates.records, rates.sampling_rate, rates.tables[1].keys.value(0)) == (1, 10, 7)
    assert rates.between(0, 10_000, 10_000).amounts == pytest.approx((1000, 10))
    assert rates.after(3, 10_000).amounts == pytest.approx((1000, 10))
    assert rates.after(4, 10_000).is_empty


def test_damage_is_noticed():
    with pytest.raises(CorruptSketchError):
        PaneRates.from_bytes(FIXTURE.read_bytes()[:-9])


def test_a_worker_that_knows_no_rates_reads_the_rest_of_a_partial():
    names = partials.Partial.__struct_fields__[:7]
    earlier = msgspec.defstruct("Partial", names, tag=1, array_like=True)
    sent = partials.encode(partials.Partial(0, 0, 5, 1, b"summary", True, "", b"rates"))
    assert msgspec.msgpack.decode(sent, type=earlier).summary == b"summary"
