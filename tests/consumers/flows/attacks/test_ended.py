"""The record of ended attacks, through the real readers and shard."""

import random
from pathlib import Path

import msgspec
import pytest

from consumers.core.metrics import total
from consumers.core.store import ARCHIVED_BYTES
from consumers.core.units import DAY
from consumers.flows.attacks import ended, lookup
from consumers.flows.attacks.ended_block import EndedBlock
from consumers.flows.attacks.lookup import IncidentSearch
from tests.support import incidents
from tests.support.incidents import Script, attack, day, surge, ticks
from tests.support.pipeline import NOW_MS, MemoryTable, Pipeline
from tests.support.served import at
from tests.support.traffic import START_MS

CONFIG = incidents.CONFIG.replace("$TOPIC", "input")
FIXTURES = Path(__file__).parents[3] / "fixtures/attacks"
LATER_MS = START_MS + 500 * DAY


def play(pipeline, *seconds):
    for second in seconds:
        for later in (0, 20):
            pipeline.append(ticks(second + later))
            pipeline.run()
    assert not total(pipeline.metrics.monitor_errors)


def find(pipeline, is_restoring=False, **parameters):
    def look(function):
        with pipeline.shard.reading(pipeline.plan.monitors["attacks"]) as merger:
            return merger and function(merger)

    return lookup.find(IncidentSearch.read(parameters, LATER_MS), look, is_restoring)


def test_a_year_of_attacks_is_kept_and_then_expires(monkeypatch):
    attacks = [attack(day(10 * n) + 60) for n in range(39)]
    Script(monkeypatch, [*attacks, surge(90, state="resolved")])
    pipeline = Pipeline(CONFIG, now_ms=LATER_MS)
    play(pipeline, 0, *(day(10 * n) + 600 for n in range(40)))
    pipeline.restart()
    found = find(pipeline, start=at(0))
    assert found.incidents == attacks[::-1]
    assert (found.warnings, found.incomplete, found.kept_since) == ([], False, at(0))
    assert pipeline.shard.view(pipeline.plan.monitors["attacks"]).recent == attacks[-20:]

    play(pipeline, day(415))
    found = find(pipeline, start=at(0))
    assert found.incidents == attacks[:1:-1] and found.expired and found.incomplete
    assert found.warnings == [
        f"Attacks that ended before {at(day(15))} have expired (keep_incidents)"
    ]
    assert find(pipeline, end=at(day(2))).expired
    assert not find(pipeline).warnings and not find(pipeline, start=at(day(15))).warnings
    pipeline.checkpoint()
    assert sum(ARCHIVED_BYTES in key for key in pipeline.table) == 37


def test_an_attack_is_found_by_any_part_of_its_time(monkeypatch):
    long = attack(60, window_end=at(day(5)))
    early = attack(day(6), "2001:db8::1", network="other")
    early.vectors[0].since = at(day(6) - 50)  # Its first flows were exported as they ended.
    running = attack(day(7), "192.0.2.0/28", state="firing")
    Script(monkeypatch, [long, early], [running, surge()])
    pipeline = Pipeline(CONFIG, now_ms=LATER_MS)
    play(pipeline, 0, day(2), day(4), day(5) + 60, day(6) + 600)
    for _ in range(2):  # In an open day, and in a closed one.
        assert find(pipeline).incidents == [running, early, long]
        assert find(pipeline, start=at(day(1)), end=at(day(2))).incidents == [long]
        assert find(pipeline, start=at(day(5) + 1), end=at(day(6) - 40)).incidents == [early]
        assert find(pipeline, start=at(day(5) + 1), end=at(day(6) - 50)).incidents == []
        assert find(pipeline, start=at(day(9))).incidents == [running]
        assert find(pipeline, network="other").incidents == [early]
        assert find(pipeline, victim="192.0.2.10").incidents == [running, long]
        play(pipeline, day(8))
    assert "are not on record" in find(pipeline, start=at(-1)).warnings[0]


def test_pages_hold_each_attack_once(monkeypatch):
    rng = random.Random(0)
    starts = [rng.randrange(8) * day(1) // 2 for _ in range(40)]  # Many begin together.
    attacks = [
        attack(start, f"192.0.2.{n}", window_end=at(start + rng.choice([60, day(2)])))
        for n, start in enumerate(starts)
    ]
    Script(monkeypatch, attacks)
    pipeline = Pipeline(CONFIG, now_ms=LATER_MS)
    play(pipeline, *(day(n) + 600 for n in range(7)))
    pages = [find(pipeline, limit="3")]
    while pages[-1].next:
        pages.append(find(pipeline, limit="3", after=pages[-1].next))
    listed = [alert for page in pages for alert in page.incidents]
    assert listed == sorted(attacks, key=lookup.place_of, reverse=True) and len(pages) == 14


def test_a_day_with_too_many_keeps_the_largest_and_says_so(monkeypatch, caplog):
    peaks = [5, 1, 10**30, 2, 7]
    attacks = [attack(60 + n, peak_bps=peak) for n, peak in enumerate(peaks)]
    Script(monkeypatch, [*attacks, attack(day(1) + 60)])
    pipeline = Pipeline(CONFIG + "incidents_per_day = 3", now_ms=LATER_MS)
    play(pipeline, 0, 600)
    for _ in range(2):
        found = find(pipeline, end=at(day(1)))
        assert [alert.peak_bps for alert in found.incidents] == [7, 10**30, 5]
        assert found.incomplete and "2026-01-01 than incidents_per_day" in found.warnings[0]
        play(pipeline, day(1) + 600)
    assert not find(pipeline, start=at(day(1))).incomplete
    assert caplog.text.count("raise incidents_per_day") == 1


@pytest.mark.parametrize("seed", range(3))
def test_crashes_change_no_stored_byte(seed, monkeypatch):
    attacks = [attack(n * 20_000, peak_bps=n % 5) for n in range(20)]
    Script(monkeypatch, attacks, listed=[attack(-day(3))])
    config, rng = CONFIG + 'incidents_per_day = 3\nkeep_incidents = "7d"', random.Random(seed)
    calm, crashing = (Pipeline(config, now_ms=LATER_MS) for _ in range(2))
    for second in range(0, day(6), 15_000):
        play(calm, second)
        play(crashing, second)
        if (chance := rng.random()) < 0.3:
            crashing.checkpoint()
        elif chance < 0.7:
            if chance < 0.5:  # The facts were written, and the checkpoint was not.
                crashing.table.write(crashing.shard.prepare().facts)
            crashing.shard = crashing.open_shard()
            crashing.merge()
    for pipeline in (calm, crashing):
        pipeline.checkpoint()
    archived = [{k: v for k, v in p.table.items() if ARCHIVED_BYTES in k} for p in (calm, crashing)]
    assert archived[0] == archived[1] and len(archived[0]) == 5
    assert find(calm) == find(crashing) and len(find(calm).incidents) == 14


def test_those_of_the_earlier_release_are_carried_over_once():
    """The fixture is a table with version 1 of the state, after two attacks have ended."""
    pipeline = Pipeline(CONFIG, now_ms=NOW_MS + 60_000)
    pipeline.table = MemoryTable(
        msgspec.msgpack.decode((FIXTURES / "listed-1.msgpack").read_bytes())
    )
    pipeline.shard = pipeline.open_shard()
    pipeline.partials = [b""] * pipeline.shard.next_offset
    before = find(pipeline).incidents
    assert [alert.key["victim"] for alert in before] == ["192.0.2.11", "192.0.2.10"]
    for second in (3600, 3700, day(1), day(2)):
        play(pipeline, second)
        pipeline.restart()
        assert find(pipeline).incidents == before
        assert pipeline.shard.view(pipeline.plan.monitors["attacks"]).recent == before[::-1]
    assert find(pipeline).kept_since == before[-1].window_end


def test_stored_attacks_keep_opening():
    """The fixture is a table with a closed day that dropped an attack, and an open day."""
    pipeline = Pipeline(CONFIG, now_ms=LATER_MS)
    pipeline.table = MemoryTable(
        msgspec.msgpack.decode((FIXTURES / "ended-1.msgpack").read_bytes())
    )
    pipeline.shard = pipeline.open_shard()
    found = find(pipeline)
    assert found.incidents == [attack(day(1) + 60), attack(70)]
    assert found.incomplete and found.kept_since == at(0)


def test_a_day_that_is_missing_or_damaged_is_never_an_empty_one(monkeypatch):
    Script(monkeypatch, [attack(60), attack(day(1) + 60)])
    pipeline = Pipeline(CONFIG, now_ms=LATER_MS)
    play(pipeline, 0, 600, day(1) + 600)
    pipeline.checkpoint()
    (key,) = (key for key in pipeline.table if ARCHIVED_BYTES in key)
    pipeline.table[key] = pipeline.table[key][:-9] + b"damaged!!"
    found = find(pipeline)
    assert found.warnings == ["The attacks that ended on 2026-01-01 cannot be read"]
    assert (len(found.incidents), found.incomplete, found.restoring) == (1, True, False)
    del pipeline.table[key]
    found = find(pipeline, is_restoring=True)
    assert found.restoring and found.incomplete and "being restored" in found.warnings[0]
    assert not find(pipeline, is_restoring=True, start=at(day(1))).warnings


def test_a_full_day_fits_in_the_disk_that_is_promised():
    rng, config = random.Random(0), Pipeline(CONFIG).plan.monitors["attacks"].config
    attacks = [attack(rng.random() * 80_000, peak_bps=rng.random()) for _ in range(500)]
    assert 400 * len(EndedBlock.of(START_MS, attacks).data) < ended.disk_bytes(config)
