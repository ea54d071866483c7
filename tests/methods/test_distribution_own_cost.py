"""A staircase cost and constraints of the user's own, through a whole campaign."""

import cvxpy as cp
import numpy as np
import pytest

import stochupd

COSTS = """
import cvxpy as cp
def smooth(masses):
    return cp.sum_squares(cp.diff(masses))
def empty_ends(masses):
    return [masses[0] == 0, masses[-1] == 0]
"""
SPECIMENS = np.random.default_rng(0).normal(1, 0.12, 40)


def campaign(**staircase):
    return stochupd.Campaign(
        model={"python": lambda a: 2 * a[:, None], "vectorized": True},
        parameters={"a": {"staircase": [0.5, 1.5]}},
        observations={"values": 2 * SPECIMENS[:, None]},
        staircase={"bins": 12, **staircase},
        simulation={"pool_size": 256},
        sampler={"particles": 40, "max_moves": 4},
    )


def test_the_stored_distribution_is_that_of_the_users_cost_and_needs_no_code(tmp_path):
    (file := tmp_path / "costs.py").write_text(COSTS)
    own = campaign(cost=f"{file}:smooth", constraints=f"{file}:empty_ends")
    store = stochupd.run(own, tmp_path / "run.zarr", workers=0).path
    file.unlink()
    result = stochupd.open(store)
    error = SPECIMENS.std() / np.sqrt(len(SPECIMENS))
    found = result.summary()["estimates"]["a_mean"]["mean"]
    assert found == pytest.approx(SPECIMENS.mean(), abs=error)
    family = stochupd.StaircaseFamily(
        (0.5, 1.5),
        bins=12,
        solver="cvxpy",
        cost=lambda masses: cp.sum_squares(cp.diff(masses)),
        constraints=lambda masses: [masses[0] == 0, masses[-1] == 0],
    )
    draws = {key: result.tree["posterior"][f"a_{key}"].values.ravel() for key in family.keys}
    coordinates, middles = family.coordinates(draws), family.edges[1:] - family.bin_width / 2
    for predictive, rows in ((True, coordinates), (False, coordinates.mean(axis=0))):
        density = result.distribution(predictive=predictive).marginal("a").pdf(middles)
        np.testing.assert_allclose(density, family.pdf(rows, middles).mean(axis=0), atol=1e-4)
        assert density[[0, -1]].max() < 1e-8


def test_a_misspelt_cost_and_a_broken_one_are_named(tmp_path):
    with pytest.raises(stochupd.InputError, match=r"no cost 'entrpy'. Did you mean 'entropy'"):
        campaign(cost="entrpy")
    (file := tmp_path / "costs.py").write_text(COSTS)
    with pytest.raises(stochupd.InputError, match=r"staircase: rough of .*costs.py fails"):
        stochupd.run(campaign(cost=f"{file}:rough"), tmp_path / "run.zarr", workers=0)


def test_the_released_import_still_works():
    from stochupd.distributions.marginals import StaircaseFamily

    assert StaircaseFamily is stochupd.StaircaseFamily
