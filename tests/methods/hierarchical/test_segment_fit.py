import numpy as np
import pytest
from scipy import optimize

from stochupd.campaign.models.response import ResponseTable
from stochupd.distributions.priors import Prior
from stochupd.inference.least_squares.laplace import marginal_precision
from stochupd.likelihoods.experiment import Experiment, Loading
from stochupd.methods.hierarchical.descent import descend_from, descend_gradually
from stochupd.methods.hierarchical.estimate import approximate
from stochupd.methods.hierarchical.objective import LinearObjective, SegmentObjective
from stochupd.methods.hierarchical.unknowns import Unknowns
from stochupd.models.record import Record
from stochupd.models.structures.oscillator import SPRING_AND_MASS, Oscillator
from tests.methods.hierarchical.records import DT, record

RANGES = {"frequency": (0.5, 6), "damping": (0, 0.3), "mass": (0.5, 2), "stiffness": (50, 400)}


def misfit(values, names=("frequency", "damping"), kind=LinearObjective, quantity="displacement"):
    bounds = np.array([*(RANGES[name] for name in names), (-1, 1), (-1, 1)], dtype=float)
    prior = Prior.uniform(names, *bounds[:-2].T)
    unknowns = Unknowns(prior, ("u0_1", "v0_1"), bounds.T, bounds.mean(axis=1))
    record = Record(values[:, 0], DT)
    model = ResponseTable(quantity=quantity).simulator(SPRING_AND_MASS, record, Oscillator)
    segment = Experiment("test", model.outputs, values[None, :, 1:].mT, Loading(record))
    return kind(model.bind(unknowns.names), unknowns, segment)


@pytest.mark.parametrize(("kind", "tolerance"), [(LinearObjective, 1e-5), (SegmentObjective, 2e-3)])
def test_gradient_and_hessian_agree_with_finite_differences(kind, tolerance):
    values = record(2.0)
    two_channels = np.column_stack([values, np.gradient(values[:, 1], DT)])
    problem = misfit(two_channels, kind=kind, quantity=["displacement", "velocity"])
    point = np.array([2.03, 0.05, 0.003, -0.04])  # Off the optimum, where every term counts.
    steps = np.diag([2e-5, 1e-5, 2e-6, 2e-5])
    sizes = np.diag(steps)

    def objective(at):
        errors = two_channels[:, 1:].T - problem.model(at[None])[0]
        return len(values) / 2 * np.log(np.square(errors).sum(axis=1)).sum()

    def differences(function):
        return lambda at: (
            np.array([function(at + h) - function(at - h) for h in steps]).T / sizes / 2
        )

    laplace, sums = problem.laplace(point), problem.sums(problem.residuals(point[None])[0])
    assert problem.value(sums) == pytest.approx(objective(point), rel=1e-12)
    np.testing.assert_allclose(laplace.gradient, differences(objective)(point), rtol=tolerance)
    expected = differences(differences(objective))(point)
    scale = np.sqrt(np.abs(np.outer(np.diag(expected), np.diag(expected))))
    np.testing.assert_allclose(laplace.hessian / scale, expected / scale, atol=10 * tolerance)
    assert np.abs((laplace.gauss_newton - expected) / scale).max() > 0.1


def test_the_optimum_is_that_of_scipy_least_squares():
    values = record(2.0)
    problem = misfit(values)
    reference = optimize.least_squares(
        lambda at: 1e3 * (problem.model(at[None])[0, 0] - values[:, 1]),
        [2.0, 0.04, 0.004, -0.05],
        x_scale="jac",
    )
    fit = approximate(problem, descend_from(problem, np.array([2.1, 0.1])))
    deviations = np.sqrt(np.diag(fit["covariance"]))
    assert (np.abs(fit["point"] - reference.x)[:2] < 0.03 * deviations).all()
    np.testing.assert_allclose(fit["covariance"], np.linalg.inv(fit["hessian"])[:2, :2], rtol=1e-8)


def test_the_stated_covariance_is_the_scatter_of_repeated_measurements():
    clean, rng, scores = record(2.0, noise=0.0), np.random.default_rng(1), []
    for _ in range(60):
        noise = 0.05 * clean[:, 1].std() * rng.standard_normal(len(clean))
        problem = misfit(np.column_stack([clean[:, 0], clean[:, 1] + noise]))
        fit = approximate(problem, descend_from(problem, np.array([2.0, 0.04])))
        error = fit["point"][:2] - [2.0, 0.04]
        scores.append(error @ np.linalg.solve(fit["covariance"], error))
    # χ² with two degrees of freedom has mean 2 and deviation 2.
    assert np.mean(scores) == pytest.approx(2, abs=3 * 2 / np.sqrt(60))


def test_the_gradual_descent_escapes_where_the_direct_one_is_caught():
    problem = misfit(record(2.0, 1600, damping=0.002), ("frequency",))
    problem.model.constants["damping"] = problem.models[0].constants["damping"] = 0.002
    start = np.array([2.2])
    assert abs(descend_from(problem, start).point[0] - 2.0) > 0.03
    assert descend_gradually(problem, start).point[0] == pytest.approx(2.0, abs=1e-3)


def test_mass_and_stiffness_under_a_base_motion_are_named_as_unidentifiable():
    problem = misfit(record(2.0), ("mass", "damping", "stiffness"))
    fit = approximate(problem, descend_from(problem, np.array([1.0, 0.05, 150.0])))
    assert fit["fault"] == "unidentifiable: the data do not determine mass and stiffness separately"


def test_a_state_that_no_sensor_sees_does_not_spoil_the_parameters():
    hessian = np.array([[4.0, 1, 0], [1, 2, 0], [0, 0, 0]])
    np.testing.assert_allclose(marginal_precision(hessian, 1), [[3.5]])
