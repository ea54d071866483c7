"""Proposals fitted to the population, and the choice of their step lengths."""

from dataclasses import dataclass

import numpy as np

from stochupd.core.arrays import Array, Indices, Mask
from stochupd.distributions.mixture import (
    GaussianMixture,
    fit_mixture,
    merge_duplicates,
    mixture_of_shares,
)
from stochupd.distributions.priors import Prior
from stochupd.distributions.transform import ParameterTransform
from stochupd.inference.tmcmc.moves import Proposal, mixture_step

#: The lengths that ``mixture_step`` is tried with, the first being an independent draw.
LENGTHS = np.array([1.0, 0.85, 0.6, 0.4, 0.25, 0.12, 0.05, 0.015])
_FOLDS = 5
_MOST_COMPONENTS = 10
#: The weight of a component that is wider than the population, for tails and the gaps in it.
_WIDE_SHARE = 0.03
#: The trials that a length's earlier acceptance rate counts for.
_EARLIER_TRIALS = 30


def folds_of(count: int) -> Indices:
    """Each particle's fold. Folds are runs of neighbours, so that relatives share one."""
    return np.arange(count) * _FOLDS // count


def _widened(fitted: GaussianMixture) -> GaussianMixture:
    """``fitted`` with a light component that is wider than all the others together."""
    centre = fitted.weights @ fitted.means
    offsets = fitted.means - centre
    spread = np.tensordot(fitted.weights, fitted.covariances, 1)
    spread += (offsets.T * fitted.weights) @ offsets
    spread += np.diag(1e-12 * spread.diagonal())
    return GaussianMixture(
        np.append((1 - _WIDE_SHARE) * fitted.weights, _WIDE_SHARE),
        np.vstack([fitted.means, centre]),
        np.concatenate([fitted.covariances, [(1 + 3 / np.sqrt(len(centre))) * spread]]),
    )


def _shapeless(coordinates: Array) -> GaussianMixture:
    """For too few points to fit. The prior's spread is about 1, and short steps find the rest."""
    covariance = np.eye(coordinates.shape[1]) / 10
    return GaussianMixture(np.ones(1), coordinates.mean(axis=0)[None], covariance[None])


@dataclass(frozen=True, eq=False)
class CrossFittedProposal:
    """A mixture for each fold of the population, fitted to the other folds.

    A mixture fitted to the very particles that it moves is too dense at them, so they leave too
    readily, and both the posterior and its evidence are biased.
    """

    transform: ParameterTransform
    mixtures: list[GaussianMixture]

    @classmethod
    def fit(
        cls,
        prior: Prior,
        points: Array,
        weights: Array,
        folds: Indices,
        rng: np.random.Generator,
        *,
        apart: bool = False,
    ) -> "CrossFittedProposal":
        """The folds share one clustering, or at five times the cost are clustered ``apart``."""
        rows, weights = merge_duplicates(points, weights)
        transform = ParameterTransform.most_normal(prior, points[rows], weights)
        coordinates = transform.forward(points[rows])[0]
        if not apart:
            whole = fit_mixture(coordinates, weights, rng, _MOST_COMPONENTS)
            shares = whole.memberships(coordinates) * weights[:, None]

        def fit_to(chosen: Mask) -> GaussianMixture:
            if chosen.sum() < 3:
                return _shapeless(coordinates)
            if apart:
                return fit_mixture(coordinates[chosen], weights[chosen], rng, _MOST_COMPONENTS)
            return mixture_of_shares(coordinates[chosen], shares[chosen])

        return cls(transform, [_widened(fit_to(folds[rows] != fold)) for fold in range(_FOLDS)])

    def log_density(self, points: Array, folds: Indices) -> Array:
        coordinates, log_slopes = self.transform.forward(points)
        logs = log_slopes.sum(axis=1)
        for fold, mixture in enumerate(self.mixtures):
            logs[folds == fold] += mixture.log_density(coordinates[folds == fold])
        return logs

    def propose(
        self, points: Array, folds: Indices, lengths: Array, rng: np.random.Generator
    ) -> Proposal:
        coordinates, log_slopes = self.transform.forward(points)
        log_correction = np.empty(len(points))
        for fold, mixture in enumerate(self.mixtures):
            rows = folds == fold
            step = mixture_step(mixture, coordinates[rows], lengths[rows], rng)
            coordinates[rows], log_correction[rows] = step
        proposed = self.transform.backward(coordinates)
        log_slopes -= self.transform.forward(proposed)[1]
        return Proposal(proposed, log_correction + log_slopes.sum(axis=1))


def choose_lengths(rates: Array, count: int, rng: np.random.Generator) -> Indices:
    """Indices into ``LENGTHS``, mostly of those that decorrelate best at the acceptance ``rates``.

    Every length keeps a small chance, so that its rate stays known. Independent draws keep a
    larger one, since they alone even out the weights of separate modes.
    """
    gains = rates * (1 - np.sqrt(1 - np.square(LENGTHS))) + 1e-12
    chances = (gains / gains.max()) ** 4
    chances = chances / chances.sum() + np.where(LENGTHS == 1, 0.1, 0.005)
    return rng.choice(len(LENGTHS), count, p=chances / chances.sum())


def updated_rates(rates: Array, chosen: Indices, acceptance: Array) -> Array:
    """The acceptance rate of each of ``LENGTHS``, after a move with the ``chosen`` ones."""
    accepted = np.bincount(chosen, acceptance, len(LENGTHS))
    return (_EARLIER_TRIALS * rates + accepted) / (
        _EARLIER_TRIALS + np.bincount(chosen, minlength=len(LENGTHS))
    )
