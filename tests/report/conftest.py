from functools import cache

import pytest

from tests.report.stores import unpacked


@pytest.fixture(scope="session")
def archived(tmp_path_factory):
    """The result in an archived store, by name. Tests leave it as it is."""
    folder = tmp_path_factory.mktemp("archived")
    return cache(lambda name: unpacked(name, folder))


@pytest.fixture(scope="session")
def reported(archived):
    """The path of an archived store's report, by name."""
    return cache(lambda name: archived(name).report())
