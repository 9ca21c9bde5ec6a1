from types import SimpleNamespace

import pytest

from deploy.kafka.cluster import LocalCluster
from tests.chaos import faults, harness
from tests.support.tools import new_broker


@pytest.mark.long
@pytest.mark.kafka
@pytest.mark.timeout(900)
def test_faults_of_workers_brokers_and_traffic_change_no_result(tmp_path):
    names = [*faults.WORKERS, *faults.TRAFFIC, "kill_leader", "kill_controller"]
    with new_broker(kind=LocalCluster) as cluster:
        summary, failures = harness.run(cluster, tmp_path, names, seed=1)
    assert failures == [], summary


@pytest.mark.timeout(900)
def test_topic_changes_leave_no_window_wrong_or_missing_in_silence(kafka, tmp_path):
    shared = SimpleNamespace(bootstrap=kafka)
    summary, failures = harness.run(shared, tmp_path, list(faults.TOPICS), seed=1)
    assert failures == [], summary


@pytest.mark.long
def test_the_harness_notices_a_broken_invariant(kafka, tmp_path):
    shared = SimpleNamespace(bootstrap=kafka)
    _, failures = harness.run(shared, tmp_path, ["kill_ingest"] * 2, seed=1, sabotage=True)
    assert failures
