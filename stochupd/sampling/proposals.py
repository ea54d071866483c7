"""Proposals fitted to the population, and the choice of their step lengths."""

from dataclasses import dataclass

import numpy as np

from stochupd.core.arrays import Array, Indices
from stochupd.distributions.mixture import (
    GaussianMixture,
    fit_mixture,
    merge_duplicates,
    mixture_of_shares,
)
from stochupd.sampling.moves import Proposal, mixture_step

#: The lengths that ``mixture_step`` is tried with, the first being an independent draw.
LENGTHS = np.array([1.0, 0.85, 0.6, 0.4, 0.25, 0.12, 0.05, 0.015])
_FOLDS = 5
_MOST_COMPONENTS = 10
#: The weight of a component that is wider than the population, for tails and the gaps in it.
_WIDE_SHARE = 0.03
#: The trials that a length's earlier acceptance rate counts for.
_MEMORY = 30


def folds_of(count: int) -> Indices:
    """Each particle's fold. Folds are runs of neighbours, so that relatives share one."""
    return np.arange(count) * _FOLDS // count


def _fit_without_fold(points: Array, shares: Array, inside: Array) -> GaussianMixture:
    dimension = points.shape[1]
    if (~inside).sum() < 3:
        # Too few to have a shape. The prior's spread is about 1, and short steps find the rest.
        return GaussianMixture(np.ones(1), points.mean(axis=0)[None], np.eye(dimension)[None] / 10)
    fitted = mixture_of_shares(points[~inside], shares[~inside])
    centre = fitted.weights @ fitted.means
    offsets = fitted.means - centre
    spread = np.tensordot(fitted.weights, fitted.covariances, 1)
    spread += (offsets.T * fitted.weights) @ offsets
    spread += np.diag(1e-12 * spread.diagonal())
    return GaussianMixture(
        np.append((1 - _WIDE_SHARE) * fitted.weights, _WIDE_SHARE),
        np.vstack([fitted.means, centre]),
        np.concatenate([fitted.covariances, [(1 + 3 / np.sqrt(dimension)) * spread]]),
    )


@dataclass(frozen=True, eq=False)
class FoldedMixture:
    """A mixture for each fold of the population, fitted to the other folds.

    A mixture fitted to the very particles that it moves is too dense at them, so they leave too
    readily: the population contracts and the evidence comes out high.
    """

    mixtures: list[GaussianMixture]

    @classmethod
    def fit(
        cls, points: Array, weights: Array, folds: Indices, rng: np.random.Generator
    ) -> "FoldedMixture":
        rows, weights = merge_duplicates(points, weights)
        points, folds = points[rows], folds[rows]
        whole = fit_mixture(points, weights, rng, _MOST_COMPONENTS)
        shares = whole.memberships(points) * weights[:, None]
        return cls([_fit_without_fold(points, shares, folds == fold) for fold in range(_FOLDS)])

    def log_density(self, points: Array, folds: Indices) -> Array:
        logs = np.empty(len(points))
        for fold, mixture in enumerate(self.mixtures):
            logs[folds == fold] = mixture.log_density(points[folds == fold])
        return logs

    def propose(
        self, points: Array, folds: Indices, lengths: Array, rng: np.random.Generator
    ) -> Proposal:
        proposal = Proposal(np.empty_like(points), np.empty(len(points)))
        for fold, mixture in enumerate(self.mixtures):
            rows = folds == fold
            step = mixture_step(mixture, points[rows], lengths[rows], rng)
            proposal.points[rows], proposal.log_correction[rows] = step
        return proposal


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
    return (_MEMORY * rates + accepted) / (_MEMORY + np.bincount(chosen, minlength=len(LENGTHS)))
