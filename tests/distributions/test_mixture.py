import numpy as np
import pytest
from scipy import stats

from stochupd.distributions.mixture import GaussianMixture, fit_mixture

TRUE = GaussianMixture(
    np.array([0.2, 0.8]),
    np.array([[-3.0, 1.0], [1.0, 0.0]]),
    np.array([[[0.2, 0.1], [0.1, 0.3]], [[1.0, -0.6], [-0.6, 0.5]]]),
)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def test_the_density_is_scipys(rng):
    points = TRUE.sample(50, rng)
    parts = zip(TRUE.weights, TRUE.means, TRUE.covariances, strict=True)
    density = sum(w * stats.multivariate_normal(m, c).pdf(points) for w, m, c in parts)
    np.testing.assert_allclose(TRUE.log_density(points), np.log(density))


def test_weighted_points_give_back_the_mixture(rng):
    points = rng.uniform(-6, 6, (60_000, 2))
    fitted = fit_mixture(points, np.exp(TRUE.log_density(points)), rng)
    order = np.argsort(fitted.weights)
    np.testing.assert_allclose(fitted.weights[order], TRUE.weights, atol=0.02)
    np.testing.assert_allclose(fitted.means[order], TRUE.means, atol=0.06)
    np.testing.assert_allclose(fitted.covariances[order], TRUE.covariances, atol=0.06)


def test_the_fit_does_not_depend_on_units(rng):
    points, scales = TRUE.sample(800, rng), np.array([1e-9, 1e11])
    plain, scaled = (fit_mixture(x, np.ones(800), rng) for x in (points, points * scales))
    np.testing.assert_allclose(
        scaled.log_density(points * scales) + np.log(scales).sum(), plain.log_density(points)
    )


def test_two_modes_in_one_of_many_coordinates_are_found(rng):
    points = rng.normal(size=(1000, 12))
    assert len(fit_mixture(points, np.ones(1000), rng).weights) == 1
    points[:150, 7] += 12
    assert sorted(fit_mixture(points, np.ones(1000), rng).weights) == pytest.approx([0.15, 0.85])


def test_a_thin_ridge_stays_thin(rng):
    points = rng.normal(size=(300, 6))
    points[:, 1] = points[:, 0] + 1e-4 * points[:, 1]
    drawn = fit_mixture(points, np.ones(300), rng).sample(2000, rng)
    assert np.std(drawn[:, 1] - drawn[:, 0]) == pytest.approx(1e-4, rel=0.25)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ["one point", "copies", "a line", "constant", "few", "one weight"])
def test_degenerate_points_give_a_proper_density(case, rng):
    normal, weights = rng.normal(size=(60, 4)), np.ones(60)
    points = {
        "one point": np.zeros((60, 4)),
        "copies": np.repeat(normal[:3], 20, axis=0),
        "a line": normal[:, :1] * [1, 2, 3, 4],
        "constant": normal * [1, 0, 1, 0] + [0, 0, 0, 5],
        "few": rng.normal(size=(60, 80)),
        "one weight": normal,
    }[case]
    if case == "one weight":
        weights[1:] = 0
    fitted = fit_mixture(points, weights, rng)
    assert np.isfinite(fitted.log_density(np.vstack([points[:1], fitted.sample(10, rng)]))).all()
