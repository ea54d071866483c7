from itertools import count

import pytest

import stochupd


@pytest.fixture
def solve(tmp_path):
    """Runs a campaign in the process, into a new store each time."""
    numbers = count()
    return lambda campaign: stochupd.run(campaign, tmp_path / f"{next(numbers)}.zarr", workers=0)
