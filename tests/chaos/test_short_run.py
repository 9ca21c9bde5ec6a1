import pytest

from tests.chaos import harness


@pytest.mark.timeout(600)
def test_one_fault_of_each_kind_changes_no_result(own_kafka, tmp_path):
    assert "8 faults" in harness.run(own_kafka, tmp_path, harness.FAULTS, seed=1)


def test_the_harness_notices_a_broken_invariant(kafka, tmp_path):
    broker = type("Shared", (), {"bootstrap": kafka})
    with pytest.raises(AssertionError, match="differs from the fault-free run"):
        harness.run(broker, tmp_path, ["kill_ingest"], seed=1, sabotage=True)
