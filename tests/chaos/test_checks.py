"""The judge of the fault runs must be able to fail."""

import numpy as np
import pytest

from tests.chaos import checks
from tests.chaos.checks import STEP_MS, Evidence, Windows, iso
from tests.chaos.router import MAY, MUST, MUST_NOT, Ledger
from tests.support.traffic import START_MS, flows

FLAG = {"incomplete": True}


@pytest.mark.parametrize(
    ("fate", "changes", "verdict"),
    [
        (MUST, [{}, {}], checks.EXACT),
        (MUST, [{"records": 9}], checks.WRONG),
        (MUST, [{"total": 9}], checks.WRONG),
        (MUST, [{"holds": False}], checks.WRONG),
        (MUST, [{"records": 9, **FLAG}], checks.FLAGGED),
        (MUST, [{"records": 11, **FLAG}], checks.WRONG),
        (MUST, [{}, FLAG], checks.CHANGED),
        (MUST, [], checks.MISSING),
        (MUST, [{"window_start": iso(START_MS + STEP_MS)}], checks.MISSING),
        (MUST, [{"window_start": iso(START_MS + STEP_MS), **FLAG}], checks.GAP),
        (MAY, [{"records": 9}], checks.IN_RANGE),
        (MAY, [{"records": 8}], checks.WRONG),
        (MUST_NOT, [{}], checks.WRONG),
    ],
)
def test_the_verdict_on_a_window_of_ten_flows(fate, changes, verdict):
    ledger = Ledger([(flows(10, 1), np.array([fate] + [MUST] * 9))])
    right = {"monitor": "m", "window_start": iso(START_MS), "records": 10, "total": 10}
    evidence = Evidence(
        ledger, START_MS + STEP_MS, [right | one for one in changes], [], None, None
    )
    check = Windows("m", "", lambda result, *_: result.get("holds", True), STEP_MS)
    assert [found for found, _ in check.judge(evidence)] == [verdict]


@pytest.mark.parametrize(
    ("repeat", "verdict"),
    [({"records": 4, **FLAG}, checks.EXACT), ({"records": 4}, checks.CHANGED)],
)
def test_only_a_flagged_repeat_may_differ_once_its_partials_are_deleted(repeat, verdict):
    right = {"monitor": "m", "window_start": iso(START_MS), "records": 10, "total": 10}
    ledger, end_ms = Ledger([(flows(10, 1), np.array([MUST] * 10))]), START_MS + STEP_MS
    evidence = Evidence(ledger, end_ms, [right, right | repeat], [], None, None, (end_ms,))
    check = Windows("m", "", lambda *_: True, STEP_MS)
    assert [found for found, _ in check.judge(evidence)] == [verdict]
