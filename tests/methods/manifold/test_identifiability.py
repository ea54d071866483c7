import numpy as np
import pytest
from scipy import stats

from tests.methods.manifold.problems import campaign, noisy, said

WIDE = {"a": {"uniform": [-3, 3]}, "b": {"uniform": [-3, 3]}}


def test_all_optima_are_found_and_weighted_by_eq_5(solve):
    def outputs(a, b):
        return np.column_stack([a * a, np.where(b > 0, b, -3 * b)])

    observed = noisy([2.0, 1.0], 0.1)
    result = solve(campaign(outputs, observed, WIDE))
    summary, branches = result.summary(), result.tree["branches"]
    assert (summary["manifold_dimension"], summary["branches"]) == (0, 4)
    assert summary["identifiable"] and said(summary, "locally identifiable")
    assert summary["branch_weights"] == pytest.approx([3 / 8, 3 / 8, 1 / 8, 1 / 8], abs=0.003)
    square, level = observed.mean(axis=0)
    optima = [[square**0.5, level]] * 2 + [[square**0.5, level / 3]] * 2
    assert np.abs(branches["optimum"].to_numpy()) == pytest.approx(np.array(optima), rel=1e-4)
    variance = observed.var(axis=0).mean() * 200 / 199 / 100
    expected = np.diag([variance / (4 * square), variance])
    assert branches["covariance"][0].to_numpy() == pytest.approx(expected, rel=1e-3, abs=1e-9)


def test_the_hessian_is_that_of_nj_ln_j_also_under_model_error(solve):
    def outputs(a, b):
        return np.column_stack([a, b, a * b, np.exp(a - b)])

    observed = noisy([2.0, 2.0, 4.0, 0.2], 0.01, tests=500)
    branches = solve(campaign(outputs, observed)).tree["branches"]

    def g(point):
        return (observed.size - 1) / 2 * np.log(np.mean((outputs(*point) - observed) ** 2))

    at, moves = branches["optimum"][0].to_numpy(), 1e-4 * np.eye(2)
    exact = [
        [(g(at + i + j) - g(at + i - j) - g(at - i + j) + g(at - i - j)) / 4e-8 for j in moves]
        for i in moves
    ]
    assert branches["hessian"][0].to_numpy() == pytest.approx(np.array(exact), rel=1e-3)


@pytest.mark.parametrize(("order", "dimension"), [(0, 0), (1000, 1), (1e6, 2)])
def test_the_order_decides_the_dimension_but_not_the_posterior(solve, order, dimension):
    # The eigenvalues are 1/3 of the squares of 10 and 100.
    tables = {"likelihood": {"sd": 1.0}, "manifold": {"order": order}}
    problem = campaign(lambda a, b: np.column_stack([10 * a, 100 * b]), [[20, 200]], **tables)
    summary = solve(problem).summary()
    assert summary["eigenvalues"] == pytest.approx([100 / 3, 10_000 / 3], rel=1e-4)
    assert summary["manifold_dimension"] == dimension
    deviations = [summary["estimates"][name]["sd"] for name in "ab"]
    assert deviations == pytest.approx([0.1, 0.01], rel=0.01)


def test_the_open_combination_is_named_in_the_parameters_own_units(solve):
    parameters = {"a": {"uniform": [0, 2e9]}, "b": {"uniform": [0, 4e-3]}, "c": {"uniform": [0, 1]}}

    def outputs(a, b, c):
        return np.column_stack([a / 1e9 + b / 1e-3, c])

    summary = solve(campaign(outputs, noisy([3.0, 0.5], 0.01), parameters)).summary()
    assert summary["open_combinations"] == [
        "Left open: a can rise by 5.2e+07 if b falls by 5.2e-05, and the fit stays the same."
    ]
    assert said(summary, "The data do not determine the parameters")


def test_an_optimum_beyond_a_bound_gives_the_truncated_posterior_and_a_warning(solve):
    problem = campaign(lambda a, b: np.column_stack([a, b]), [[3.05, 2]], likelihood={"sd": 0.01})
    summary = solve(problem).summary()
    exact = stats.truncnorm(-np.inf, -5, 3.05, 0.01)
    assert 3 - summary["estimates"]["a"]["mean"] == pytest.approx(3 - exact.mean(), rel=0.02)
    assert said(summary, "on a bound of the prior of a,")


def test_a_posterior_that_is_not_gaussian_around_its_optimum_is_reported(solve):
    def outputs(a, b):
        return np.column_stack([30 * (a - 2), 1e3 * (b - 2) - 4e3 * (a - 2) ** 2])

    summary = solve(
        campaign(outputs, [[0, 0]], likelihood={"sd": 1}, manifold={"order": 1})
    ).summary()
    assert said(summary, "far from Gaussian")
