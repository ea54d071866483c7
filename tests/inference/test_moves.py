"""Every move goes through one test: exact samples of a target must stay exact samples."""

import numpy as np
import pytest
from scipy import stats

from stochupd.distributions.mixture import GaussianMixture
from stochupd.distributions.priors import Prior
from stochupd.distributions.transform import ParameterTransform
from stochupd.inference.tmcmc.moves import Proposal, metropolis, mixture_step, random_walk
from stochupd.inference.tmcmc.proposals import CrossFittedProposal, choose_lengths, folds_of
from stochupd.inference.tmcmc.target import Target

COUNT, MOVES, BETA = 5000, 12, 0.5
PRIOR = Prior({"p": stats.beta(2, 2), "rate": stats.gamma(2), "x": stats.norm(0, 3)})
# With conjugate likelihoods, these are the marginals at β = 0.5.
EXACT = (stats.beta(3, 7), stats.gamma(4, scale=1 / 3), stats.norm(0.9, 0.9**0.5))
TARGET = Target(
    PRIOR,
    lambda x: (
        2 * np.log(x[:, 0])
        + 10 * np.log1p(-x[:, 0])
        + 4 * (np.log(x[:, 1]) - x[:, 1])
        - (x[:, 2] - 1) ** 2
    ),
)
# A poor fit on purpose: a move must be right with any mixture.
MIXTURE = GaussianMixture(
    np.array([0.3, 0.7]),
    np.array([[0.2, 0.8, 0.0], [0.5, 1.5, 1.5]]),
    np.array([np.diag([0.02, 0.3, 1.0]), [[0.06, 0.1, 0.0], [0.1, 1.0, 0.3], [0.0, 0.3, 1.5]]]),
)
FOLDS = folds_of(COUNT)


def exact_sample(count, rng):
    return np.column_stack([one.rvs(count, random_state=rng) for one in EXACT])


def stepping(length):
    return lambda points, rng: mixture_step(MIXTURE, points, np.full(COUNT, length), rng)


def in_transform(unbounded):
    folded = CrossFittedProposal(
        ParameterTransform.unbounding(PRIOR, np.array(unbounded)), [MIXTURE] * 5
    )
    return lambda points, rng: folded.propose(points, FOLDS, rng.choice([0.3, 1], COUNT), rng)


def fitted(points, rng):
    folded = CrossFittedProposal.fit(PRIOR, points, np.ones(COUNT), FOLDS, rng)
    return folded.propose(points, FOLDS, np.ones(COUNT), rng)


def uncorrected(propose):
    return lambda points, rng: Proposal(propose(points, rng).points, np.zeros(COUNT))


def without_jacobian(points, rng):
    transform = ParameterTransform.unbounding(PRIOR, np.array([False, True, False]))
    step = stepping(0.5)(transform.forward(points)[0], rng)
    return Proposal(transform.backward(step.points), step.log_correction)


def keeps_the_target(propose):
    rng = np.random.default_rng(1)
    start = particles = TARGET.evaluate(exact_sample(COUNT, rng))[0]
    for _ in range(MOVES):
        particles = metropolis(TARGET, BETA, particles, propose(particles.points, rng), rng)[0]
    assert (particles.points != start.points).any(axis=1).mean() > 0.5, "standing still is no test"
    tests = [stats.kstest(x, one.cdf) for x, one in zip(particles.points.T, EXACT, strict=True)]
    return min(test.pvalue for test in tests) > 1e-4


RIGHT = {
    "random walk": lambda points, rng: random_walk(np.diag([0.02, 0.3, 1.0]), points, rng),
    "independent": stepping(1.0),
    "long step": stepping(0.85),
    "short step": stepping(0.25),
    "standardised transform": in_transform([False, False, False]),
    "unbounded transform": in_transform([True, True, False]),
    "fitted to the particles": fitted,
}
WRONG = {
    "independent, uncorrected": uncorrected(stepping(1.0)),
    "step, uncorrected": uncorrected(stepping(0.4)),
    "no Jacobian": without_jacobian,
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_move_keeps_the_target(name):
    assert keeps_the_target(RIGHT[name])


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_move_fails_the_same_test(name):
    assert not keeps_the_target(WRONG[name])


def test_no_particle_shapes_its_own_proposal():
    # In 15 dimensions a fit to these 200 points is about 0.6 nats denser at them than elsewhere.
    rng = np.random.default_rng(2)
    prior = Prior({f"x{i}": stats.norm() for i in range(15)})
    mixing, folds, gaps = rng.normal(size=(15, 15)), folds_of(200), []
    for _ in range(60):
        own, fresh = rng.normal(size=(2, 200, 15)) @ mixing
        folded = CrossFittedProposal.fit(prior, own, np.ones(200), folds, rng)
        gaps.append(np.mean(folded.log_density(own, folds) - folded.log_density(fresh, folds)))
    assert abs(np.mean(gaps)) < 3.5 * stats.sem(gaps) < 0.3


def test_lengths_follow_their_acceptance():
    rng = np.random.default_rng(3)
    assert np.bincount(choose_lengths(np.full(8, 0.6), 1000, rng)).argmax() == 0
    counts = np.bincount(choose_lengths(np.array([0, 0, 0, 0.02, 0.4, 0.7, 0.9, 1]), 1000, rng))
    assert counts.argmax() == 4
    assert counts[0] > 50


def test_the_transform_frees_a_scale_and_keeps_a_ridge_straight():
    rng = np.random.default_rng(4)
    prior = Prior({name: stats.uniform(0, 10) for name in "abs"})
    a = rng.normal(2, 0.5, 1000)
    points = np.column_stack([a, 9 - 2 * a + rng.normal(0, 0.01, 1000), rng.lognormal(-4, 1, 1000)])
    transform = ParameterTransform.most_normal(prior, points, np.full(1000, 1e-3))
    assert (transform.probit | transform.logarithmic).tolist() == [False, False, True]
    np.testing.assert_allclose(transform.backward(transform.forward(points)[0]), points)
