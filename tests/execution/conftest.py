import pytest

import stochupd
from tests.execution.campaigns import SMALL_BRIDGE, SMALL_SPRINGS
from tests.execution.gate import Gate


@pytest.fixture(scope="session")
def bridge(tmp_path_factory):
    """The small bridge campaign's file, and its store from a run without Dask."""
    campaign = tmp_path_factory.mktemp("bridge") / "bridge.toml"
    campaign.write_text(SMALL_BRIDGE)
    return campaign, stochupd.run(campaign, workers=0).path


@pytest.fixture
def springs(tmp_path):
    (tmp_path / "springs.toml").write_text(SMALL_SPRINGS)
    return tmp_path / "springs.toml"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def gate(store, monkeypatch):
    gate = Gate(store, monkeypatch)
    yield gate
    gate.open()
