import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.served import Servers
from tests.support.site import Site
from tests.support.tools import new_broker

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if {"kafka", "own_kafka"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.kafka)


@pytest.fixture(scope="session")
def kafka():
    """The address of a real Apache Kafka: the launcher's, or one started for this run."""
    if address := os.environ.get("SKETCHWATCH_LOCAL_KAFKA"):
        yield address
    else:
        with new_broker() as broker:
            yield broker.bootstrap


@pytest.fixture
def own_kafka():
    """A broker that the test may stop and start."""
    with new_broker() as broker:
        yield broker


@pytest.fixture
def site(kafka, tmp_path):
    with Site(kafka, tmp_path) as made:
        yield made


@pytest.fixture
def serve(tmp_path):
    with Servers(tmp_path) as servers:
        yield servers


@pytest.fixture(scope="session")
def data():
    """Public data sets with known answers; see docs/development.md."""
    folder = Path(
        os.environ.get("SKETCHWATCH_TEST_DATA", Path(__file__).parents[2] / "shared/data")
    )
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set SKETCHWATCH_TEST_DATA")
    return folder
