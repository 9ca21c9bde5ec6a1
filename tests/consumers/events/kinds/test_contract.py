"""What the drivers, alert rules and pages expect of every windowed kind."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

from consumers.core.errors import ConfigError
from tests.support.monitors import EVENTS, KINDS, decoded, monitor, readings, rendered, result
from tests.support.traffic import flows

FIXTURES = Path(__file__).parents[3] / "fixtures/sketches"
GROUPED = '\ngroup_by = ["dst_port"]\nmax_groups = 3\nwhere = { bytes = { min = 300 } }'
every_kind = pytest.mark.parametrize("kind", KINDS)
plain_and_grouped = pytest.mark.parametrize("extra", ["", GROUPED], ids=["plain", "grouped"])


@cache
def lines():
    return flows(1500, 60).to_json()


@every_kind
@plain_and_grouped
def test_a_partial_is_a_function_of_the_log(kind, extra):
    def partial(cuts):
        watcher = monitor(KINDS[kind] + extra)
        batch, summary = decoded(watcher, lines()), watcher.new_summary(7)
        for rows in np.split(np.arange(len(batch)), cuts):
            watcher.add(summary, batch.take(rows))
        return summary.to_bytes()

    assert partial([]) == partial([0, 1, 2, 700, 701, 1499])


@every_kind
@plain_and_grouped
def test_results_flatten_and_render(kind, extra):
    watcher = monitor(KINDS[kind] + extra)
    batch = decoded(watcher, lines())
    nothing = batch.take(np.arange(0))
    full = result(watcher, batch, batch.take(np.arange(500)), partitions=3, top=12)
    rows = list(readings(full))
    assert rows or kind == "sample"
    assert all(row.lower <= row.estimate <= row.upper for row in rows)
    assert len({str(row.key) for row in rows}) == len(rows)
    if "top" in watcher.config.__struct_fields__ and not extra and kind != "prefixes":
        assert len(rows) == 12
    for found in (full, result(watcher, nothing), result(watcher, nothing, batch, final=False)):
        assert f"{found['records']:,} records" in rendered(found)
    assert watcher.cost().nbytes >= watcher.load_summary(_partial(watcher, batch)).sketch.nbytes


def _partial(watcher, batch, salt=0):
    summary = watcher.new_summary(salt)
    watcher.add(summary, batch)
    return summary.to_bytes()


@pytest.mark.parametrize("kind", ["sample", "count"])
def test_partitions_toss_different_coins(kind):
    watcher = monitor(KINDS[kind])
    batch = decoded(watcher, lines())
    summaries = (watcher.load_summary(_partial(watcher, batch, salt)) for salt in range(5))
    assert len({str(watcher.result(part, None, (0, 1), final=True)) for part in summaries}) >= 4


def test_a_stored_grouped_summary_is_still_read():
    watcher = monitor('kind = "f2"\nkey = ["k"]\nepsilon = 0.5\ngroup_by = ["g"]', EVENTS)
    stored = watcher.load_summary((FIXTURES / "groups_of_moments.v1").read_bytes())
    watcher.add(stored, decoded(watcher, [{"g": "a", "k": 1}]))
    groups = watcher.result(stored, None, (0, 1), final=True).groups
    found = [(part.group["g"], part.estimate, part.keys) for part in groups]
    assert found == [("a", 3**2 + 1, 2), ("b", 1, 1)]


@pytest.mark.parametrize(
    ("kind", "extra", "cause"),
    [
        ("count", 'weight = "bytes"', 'the kind count has no use for "weight"'),
        ("exaloglog", 'method = "k_min"', 'Did you mean "k_min_values"'),
        ("exaloglog", "top = 3", 'unknown key "top"'),
        ("exaloglog", "prorate = true", '"prorate" needs a "weight"'),
        ("exaloglog", "max_groups = 3", '"max_groups" needs "group_by"'),
        ("exaloglog", 'group_by = ["src_addr"]', "names a field twice"),
        ("exaloglog", 'group_by = ["src_adr"]', 'no field "src_adr"'),
        ("exaloglog", 'group_by = ["dst_addr/129"]', "at most 32 bits for IPv4"),
        ("exaloglog", 'group_by = ["dst_port/24"]', '"dst_port" holds no addresses'),
        ("count", 'key = ["src_addr"]', 'no use for "key"'),
        ("majority", "epsilon = 0.1", 'no use for "epsilon"'),
        ("majority", 'weight = "src_addr"', "is an address, not a number"),
        ("spread", 'group_by = ["in_if"]\nmax_groups = 100', "or lower max_groups to 13"),
        ("heavy_hitters", 'group_by = ["in_if"]\ntop = 1000', "lower max_groups to 10"),
        ("l2_heavy_hitters", "epsilon = 0.01", "over the limit .* Raise epsilon"),
        ("prefixes", "share = 0.001", "at least twice epsilon"),
        ("prefixes", "ipv4 = [40]", "from 0 to 32"),
        ("changes", 'direction = "dwn"', 'Did you mean "down"'),
        ("sample", "size = 3\nepsilon = 0.1", "not both"),
        ("sample", "epsilon = 0.01", "Raise epsilon"),
        ("sample", "delta = 0.01", 'only together with "epsilon"'),
    ],
)
def test_a_key_that_makes_no_sense_is_an_error(kind, extra, cause):
    with pytest.raises(ConfigError, match=f'monitor "m": .*{cause}'):
        monitor(f"{KINDS[kind]}\n{extra}")
