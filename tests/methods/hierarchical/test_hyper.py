import numpy as np
import pytest
from scipy import optimize, stats

from stochupd.distributions.priors import Prior
from stochupd.methods.hierarchical.hyper import Gaussian, SegmentEstimates
from stochupd.methods.hierarchical.hyper_posterior import HyperLikelihood, approximate_draws

SPREAD = np.array([[1.0, 0.6, -0.2], [0.6, 2.0, 0.3], [-0.2, 0.3, 0.5]])


def unequal(segments=25, spread=SPREAD, seed=0):
    rng = np.random.default_rng(seed)
    own = stats.wishart(5, np.eye(3) / 20).rvs(segments, random_state=rng)
    points = [rng.multivariate_normal([1, 2, 3], spread + one) for one in own]
    return SegmentEstimates(np.array(points), own)


def log_likelihood(estimates, mean, covariance):
    pairs = zip(estimates.points, estimates.covariances, strict=True)
    return sum(stats.multivariate_normal(at, covariance + own).logpdf(mean) for at, own in pairs)


def test_the_objective_is_eq_21_and_its_gradients_agree_with_finite_differences():
    estimates, mean = unequal(), np.array([0.8, 2.3, 3.1])
    value, by_mean, by_covariance = estimates.objective(Gaussian(mean, SPREAD))
    assert -value - 75 / 2 * np.log(2 * np.pi) == pytest.approx(
        log_likelihood(estimates, mean, SPREAD)
    )
    rng = np.random.default_rng(1)
    for _ in range(4):
        shift, change = rng.standard_normal(3), rng.standard_normal((3, 3))
        change += change.T
        ahead, behind = (
            log_likelihood(estimates, mean + h * shift, SPREAD + h * change) for h in (1e-6, -1e-6)
        )
        slope = by_mean @ shift + np.sum(by_covariance * change)
        assert slope == pytest.approx((behind - ahead) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("variance", [0.05, 1.0, 10.0])
def test_equal_covariances_give_the_closed_form_also_where_it_is_singular(variance):
    scales = np.array([1e-6, 1.0, 1e7])
    points, square = unequal().points, np.outer(scales, scales)
    estimates = SegmentEstimates(
        points * scales, np.tile(variance * np.eye(3) * square, (25, 1, 1))
    )
    values, directions = np.linalg.eigh(np.cov(points.T, ddof=0) - variance * np.eye(3))
    best, start = estimates.most_probable(), estimates.explicit_start()
    np.testing.assert_allclose(best.mean / scales, points.mean(axis=0), rtol=1e-9)
    np.testing.assert_allclose(start.covariance / square, directions * values @ directions.T)
    expected = directions * np.maximum(values, 0) @ directions.T
    np.testing.assert_allclose(best.covariance / square, expected, atol=1e-6)


@pytest.mark.parametrize(("segments", "spread"), [(25, 1), (25, 0), (3, 1), (2, 1)])
def test_the_map_meets_the_conditions_of_a_semi_definite_optimum(segments, spread):
    estimates = unequal(segments, spread * SPREAD)
    best = estimates.most_probable()
    _, by_mean, by_covariance = estimates.objective(best)
    assert np.linalg.eigvalsh(best.covariance)[0] > -1e-12
    assert np.linalg.eigvalsh(by_covariance)[0] > -1e-4
    np.testing.assert_allclose(by_covariance @ best.covariance, 0, atol=1e-4)
    np.testing.assert_allclose(by_mean, 0, atol=1e-7)


def test_noise_free_segments_fewer_than_the_parameters_give_their_own_scatter():
    points = unequal(3).points
    estimates = SegmentEstimates(points, np.tile(1e-26 * np.eye(3), (3, 1, 1)))
    best = estimates.most_probable()
    np.testing.assert_allclose(best.covariance, np.cov(points.T, ddof=0), atol=1e-3)
    np.testing.assert_allclose(estimates.shrunken(best).mean, points, atol=1e-6)


def test_a_shrunken_estimate_is_the_mode_of_the_product_of_two_gaussians():
    estimates, hyper = unequal(), Gaussian(np.array([1.0, 2, 3]), SPREAD)
    shrunken = estimates.shrunken(hyper)
    laws = [stats.multivariate_normal(*hyper)]
    laws.append(stats.multivariate_normal(estimates.points[4], estimates.covariances[4]))
    mode = optimize.minimize(lambda at: -sum(law.logpdf(at) for law in laws), hyper.mean).x
    np.testing.assert_allclose(shrunken.mean[4], mode, atol=1e-5)
    precision = sum(np.linalg.inv(law.cov) for law in laws)
    np.testing.assert_allclose(shrunken.covariance[4], np.linalg.inv(precision))


def test_the_compiled_likelihood_is_eq_21():
    estimates = unequal()
    likelihood = HyperLikelihood(estimates)
    rows = np.random.default_rng(2).uniform(0.1, 0.9, (4, 9))
    hypers = zip(*likelihood.gaussians(rows), strict=True)
    np.testing.assert_allclose(
        likelihood(rows), [log_likelihood(estimates, *one) for one in hypers]
    )


def test_approximate_draws_of_precise_segments_give_the_classical_intervals():
    points, count = unequal(8).points, 20_000
    estimates = SegmentEstimates(points, np.tile(1e-10 * np.eye(3), (8, 1, 1)))
    wide = Prior.uniform("abc", np.full(3, -1e3), np.full(3, 1e3))
    rng = np.random.default_rng(3)
    draws = approximate_draws(estimates, estimates.most_probable(), wide, count, rng)
    variance = points[:, 1].var(ddof=1)
    student = (draws.mean[:, 1] - points[:, 1].mean()) / np.sqrt(variance / 8)
    assert stats.kstest(student, stats.t(7).cdf).pvalue > 1e-3
    assert stats.kstest(7 * variance / draws.covariance[:, 1, 1], stats.chi2(7).cdf).pvalue > 1e-3
