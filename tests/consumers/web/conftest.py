import pytest

from tests.support.served import Servers


@pytest.fixture
def serve(tmp_path):
    with Servers(tmp_path) as servers:
        yield servers
