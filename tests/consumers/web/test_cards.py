"""Where routers sample, a card's bounds are those of the number that it shows."""

from collections import Counter

import pytest

from consumers.core.wording import margin
from consumers.terminal.client import Client
from consumers.web.wording import Scale
from tests.support.explorer import flow
from tests.support.served import at

CONFIG = """
[[streams]]
name = "flows"
topic = "flows"
format = "goflow2"
grace = "0s"

[[monitors]]
name = "unevenness"
kind = "f2"
key = ["dst_port"]
weight = "bytes"
window = "10s"
"""


@pytest.mark.parametrize("rate", [1, 1000])
def test_the_variance_card_has_the_bounds_of_f2_and_not_of_the_total(serve, rate):
    worker, sizes = serve(CONFIG), [(1 + n % 7, 100 + 10 * n) for n in range(100)]
    worker.feed([flow(1, size, dst_port=port, sampling_rate=rate) for port, size in sizes])
    worker.feed([flow(11, 100, dst_port=1, sampling_rate=rate)] * 5)
    worker.advance(11)
    sums = Counter()
    for port, size in sizes:
        sums[port] += size * rate
    result = worker.get(f"/api/v1/monitors/unevenness/range?start={at(0)}&end={at(10)}")
    estimate, lower, upper = (result[name] for name in ("estimate", "lower", "upper"))
    assert lower <= sum(size**2 for size in sums.values()) <= upper
    assert ("total_sampling" in result) == (rate > 1)
    (card,), shown = Client(worker.url, None).screen(False).cards, Scale()
    assert (card.value, card.error) == (shown(estimate), margin(estimate, lower, upper))
    assert card.details[0].startswith(f"{shown(lower)} to {shown(upper)} (")
    assert card.details[1:] == [
        *["of the flows as the routers sampled them"] * (rate > 1),
        f"variance {shown(result['variance'])}",
    ]
