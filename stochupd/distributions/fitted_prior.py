"""An earlier posterior as a prior: a Gaussian mixture that is fitted to its draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr

from stochupd.core.arrays import Array, Mask, stream
from stochupd.core.errors import InputError
from stochupd.core.wording import listing
from stochupd.distributions.mixture import GaussianMixture, fit_mixture, mixture_of_shares
from stochupd.distributions.prior_blocks import by_rejection, is_degenerate
from stochupd.distributions.priors import Prior, PriorBlock
from stochupd.distributions.transform import ParameterTransform

_FEWEST_DRAWS, _DRAWS_A_PARAMETER, _MOST_DRAWS = 100, 20, 20_000
_SHARE_DRAWS = 1 << 16
_BOOTSTRAPS = 32
#: The fit is not trusted where the density is lower than at all but this share of the draws.
_OUTSKIRTS = 0.01


@dataclass(frozen=True, eq=False)
class _MixtureMarginal:
    """One parameter of a fit, with the methods of a SciPy distribution that ``Prior`` uses."""

    mixture: GaussianMixture
    transform: ParameterTransform
    bounds: tuple[float, float]

    def support(self) -> tuple[float, float]:
        return self.bounds

    def logpdf(self, values: Array) -> Array:
        coordinates, log_slopes = self.transform.forward(np.reshape(values, (-1, 1)))
        return self.mixture.log_density(coordinates) + log_slopes[:, 0]

    def ppf(self, levels: Array) -> Array:
        means, deviations = self.mixture.means[:, 0], np.sqrt(self.mixture.covariances[:, 0, 0])
        grid = np.sort((means + np.outer(np.linspace(-8, 8, 321), deviations)).ravel())[:, None]
        below = ndtr((grid - means) / deviations) @ self.mixture.weights
        values = self.transform.backward(grid)[:, 0]
        if self.transform.scale[0] < 0:
            values, below = values[::-1], 1 - below[::-1]
        within = (values > self.bounds[0]) & (values < self.bounds[1])
        values, below = values[within], below[within]
        return np.interp(below[0] + levels * (below[-1] - below[0]), below, values)


class FittedBlock(PriorBlock):
    """The density of ``draws`` ``(n, k)``, which lie within the bounds ``box`` ``(2, k)``.

    Bounded parameters are freed of their bounds where the mixture then fits better. What it has
    beyond the other bounds is cut off, and the rest is normalised.
    """

    def __init__(self, names: Sequence[str], draws: Array, box: Array) -> None:
        self.names, self._box = tuple(names), box
        needed = max(_FEWEST_DRAWS, _DRAWS_A_PARAMETER * len(names))
        if (distinct := len(np.unique(draws, axis=0))) < needed:
            raise InputError(
                f"{distinct} different draws are too few to make a prior of {listing(names)}. "
                f"Give at least {needed}, as from a run with more particles."
            )
        if is_degenerate(draws):
            raise InputError(
                f"the draws of {listing(names)} have no density: one of them hardly varies, or is "
                "fixed by the others. Make it a constant, or compute it in the model."
            )
        self._draws = draws = stream(0, "fitted prior").permutation(draws)[:_MOST_DRAWS]
        fits = [self._fit(transform) for transform in self._transforms()]
        _, self._transform, self._mixture = max(fits, key=lambda fit: fit[0])
        self._share = float(self._within(self._sample(_SHARE_DRAWS, stream(0, "share"))).mean())
        self.marginals = {name: self._marginal(column) for column, name in enumerate(names)}

    def _transforms(self) -> list[ParameterTransform]:
        """With no parameter freed, with all of them, and with those that become more normal."""
        draws, bounded = self._draws, np.isfinite(self._box[0]) | np.isfinite(self._box[1])
        means, deviations = draws.mean(axis=0), draws.std(axis=0)
        cut = map(stats.truncnorm, *((self._box - means) / deviations), means, deviations)
        rough = Prior(dict(zip(self.names, cut, strict=True)))
        rough.lower, rough.upper = self._box  # Free of rounding.
        transforms = [
            ParameterTransform.unbounding(rough, mask) for mask in (bounded & False, bounded)
        ]
        weights = np.full(len(draws), 1 / len(draws))
        return [*transforms, ParameterTransform.most_normal(rough, draws, weights)]

    def _fit(
        self, transform: ParameterTransform
    ) -> tuple[float, ParameterTransform, GaussianMixture]:
        """The mixture in these coordinates, led by its score: −BIC/2."""
        coordinates, log_slopes = transform.forward(self._draws)
        count, size = coordinates.shape
        mixture = fit_mixture(coordinates, np.ones(count), stream(0, "fitted prior"))
        penalty = len(mixture.weights) * (size + 1) * (size + 2) / 4 * np.log(count)
        score = mixture.log_density(coordinates).sum() + log_slopes.sum() - penalty
        return float(score), transform, mixture

    def _marginal(self, column: int) -> _MixtureMarginal:
        own, mixture, whole = slice(column, column + 1), self._mixture, self._transform
        parts = (whole.origin, whole.scale, whole.probit, whole.logarithmic)
        return _MixtureMarginal(
            GaussianMixture(
                mixture.weights, mixture.means[:, own], mixture.covariances[:, own, own]
            ),
            ParameterTransform(*(part[own] for part in parts)),  # type: ignore[arg-type]
            tuple(self._box[:, column]),
        )

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        return self._transform.backward(self._mixture.sample(count, rng))

    def _within(self, points: Array) -> Mask:
        return np.all((points > self._box[0]) & (points < self._box[1]), axis=1)

    def draw(self, levels: Array, rng: np.random.Generator) -> Array:
        return by_rejection(lambda n: self._sample(n, rng), self._within, self._share, len(levels))

    def log_density(self, points: Array) -> Array:
        coordinates, log_slopes = self._transform.forward(points)
        density = self._mixture.log_density(coordinates) + log_slopes.sum(axis=1)
        return np.where(self._within(points), density - np.log(self._share), -np.inf)

    def evidence_variance(self, posterior: Array) -> float:
        """By the Bayesian bootstrap: the posterior is reweighted to fits of reweighted draws."""
        earlier, now = (self._transform.forward(one)[0] for one in (self._draws, posterior))
        shares, fitted = self._mixture.memberships(earlier), self._mixture.log_density(now)
        # Copies of a draw are one draw, and get one weight.
        copies = np.unique(earlier, axis=0, return_inverse=True)[1].reshape(-1, 1)
        weights = stream(0, "bootstrap").exponential(size=(_BOOTSTRAPS, len(earlier)))
        refits = (mixture_of_shares(earlier, shares * one[copies]) for one in weights)
        return float(np.var([logsumexp(one.log_density(now) - fitted) for one in refits], ddof=1))

    def warnings(self, posterior: Array) -> list[str]:
        earlier, now = (
            self._mixture.log_density(self._transform.forward(one)[0])
            for one in (self._draws, posterior)
        )
        if (share := np.mean(now < np.quantile(earlier, _OUTSKIRTS))) < 1 / 3:
            return []
        return [
            f"{share:.0%} of the posterior of {listing(self.names)} lies at the edge of the "
            "earlier draws or beyond, where the prior that was fitted to them is a guess. The new "
            "data disagree with the earlier ones: update with all data at once."
        ]
