"""Metropolis–Hastings moves of a whole population, each with one call of the likelihood."""

from typing import NamedTuple

import numpy as np

from stochupd.core.arrays import Array, Indices
from stochupd.distributions.mixture import GaussianMixture, log_row_sums
from stochupd.inference.tmcmc.target import Particles, Target


class Proposal(NamedTuple):
    points: Array
    #: ln q(old | new) − ln q(new | old), for each particle.
    log_correction: Array


class Moved(NamedTuple):
    particles: Particles
    #: What was proposed, accepted or not.
    candidates: Particles
    #: Each particle's probability of acceptance.
    acceptance: Array
    cost: Indices


def random_walk(covariance: Array, points: Array, rng: np.random.Generator) -> Proposal:
    """Normal steps. ``covariance`` may be singular, as that of a collapsed population is."""
    scales = np.sqrt(covariance.diagonal()) + 1e-100
    variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T * scales
    return Proposal(points + rng.standard_normal(points.shape) @ root, np.zeros(len(points)))


def mixture_step(
    mixture: GaussianMixture, points: Array, lengths: Array, rng: np.random.Generator
) -> Proposal:
    """Steps of ``lengths`` ``(n,)`` in (0, 1] that are reversible with respect to ``mixture``.

    Length 1 is an independent draw from the mixture, which can change mode. A shorter one is a
    preconditioned Crank–Nicolson step in a component that the point may have come from: at the
    shortest, a random walk with the local covariance.
    """
    logs = mixture.component_log_densities(points)
    log_density = log_row_sums(logs)
    chances = np.where(lengths[:, None] < 1, np.exp(logs - log_density[:, None]), mixture.weights)
    components = (chances.cumsum(axis=1)[:, :-1] < rng.random((len(points), 1))).sum(axis=1)
    centres = mixture.means[components]
    proposed = (
        centres
        + np.sqrt(1 - np.square(lengths))[:, None] * (points - centres)
        + lengths[:, None] * mixture.deviations(components, rng)
    )
    return Proposal(proposed, log_density - mixture.log_density(proposed))


def metropolis(
    target: Target, beta: float, particles: Particles, proposal: Proposal, rng: np.random.Generator
) -> Moved:
    """Accept or reject ``proposal``, leaving the transitional distribution at ``beta`` as it is."""
    candidates, cost = target.evaluate(proposal.points)
    with np.errstate(over="ignore"):
        log_ratio = (
            beta * (candidates.log_likelihood - particles.log_likelihood)
            + (candidates.log_prior - particles.log_prior)
            + proposal.log_correction
        )
    acceptance = np.exp(np.minimum(log_ratio, 0))
    accepted = rng.random(len(acceptance)) < acceptance
    moved = Particles(*(field.copy() for field in particles))
    for field, new in zip(moved, candidates, strict=True):
        field[accepted] = new[accepted]
    return Moved(moved, candidates, acceptance, cost)
