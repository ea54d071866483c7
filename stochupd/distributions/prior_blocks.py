"""Joint priors of several parameters: by a copula, by the user's own object, and by constraints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array, Mask, stream
from stochupd.core.errors import InputError
from stochupd.distributions.constraints import Inequality, all_hold
from stochupd.distributions.copulas.family import CopulaFamily
from stochupd.distributions.priors import Prior, PriorBlock
from stochupd.distributions.tails import normal_score, signed_tail

#: Constraints that leave less of the prior than this are refused.
_LEAST_SHARE = 1e-4
#: The share is counted in batches of draws, until its relative error is ``_SHARE_ERROR``.
_BATCH, _FEWEST_BATCHES, _MOST_BATCHES, _SHARE_ERROR = 1 << 14, 8, 128, 1e-3
_TRIAL_DRAWS = 1024


def by_rejection(
    draw: Callable[[int], Array], admits: Callable[[Array], Mask], share: float, count: int
) -> Array:
    """``count`` of the rows that ``draw(n)`` gives, of which about ``share`` are admitted."""
    batches: list[Array] = []
    while not batches or sum(map(len, batches)) < count:
        points = draw(min(int(1.1 * count / share) + 16, 4 * _BATCH))
        batches.append(points[admits(points)])
    return np.concatenate(batches)[:count]


class CopulaBlock(PriorBlock):
    """Frozen SciPy ``marginals``, joined by the copula of ``family`` at ``coordinates``."""

    def __init__(
        self, marginals: Mapping[str, Any], family: CopulaFamily, coordinates: Array
    ) -> None:
        self.names, self._apart = tuple(marginals), Prior(marginals)
        self._family, self._coordinates = family, coordinates
        self._parameters = family.parameters(coordinates)

    def draw(self, levels: Array, rng: np.random.Generator) -> Array:
        return self._apart.quantiles(self._family.transform(self._coordinates, levels)[0])

    def log_density(self, points: Array) -> Array:
        pairs = zip(self._apart.marginals, points.T, strict=True)
        margins = [signed_tail(one.cdf(column), one.sf(column))[None] for one, column in pairs]
        if self._family.takes_scores:
            margins = list(map(normal_score, margins))
        copula = self._family.log_density_at(self._parameters, margins)[0]
        return self._apart.log_density(points) + copula


class ConstrainedBlock(PriorBlock):
    """``prior`` where the ``constraints`` hold, divided by its share of probability there."""

    def __init__(self, prior: Prior, constraints: Sequence[Inequality]) -> None:
        self.names, self.constraints, self._prior = prior.names, constraints, prior
        shares: list[float] = []
        for batch in range(_MOST_BATCHES):
            shares.append(self._admits(prior.draw(_BATCH, stream(0, "share", batch))).mean())
            self._share = float(np.mean(shares))
            self._variance = float(np.var(shares) / max(batch, 1) / (self._share or 1) ** 2)
            if len(shares) >= _FEWEST_BATCHES and self._variance < _SHARE_ERROR**2:
                break
        if self._share < _LEAST_SHARE:
            texts = " and ".join(dict.fromkeys(f"'{one.text}'" for one in constraints))
            raise InputError(
                f"constraints: {round(sum(shares) * _BATCH):,} of {len(shares) * _BATCH:,} draws "
                f"from the prior satisfy {texts}, and at least 1 in {1 / _LEAST_SHARE:,.0f} must. "
                "Check the signs and the priors, or make a difference or a ratio the parameter."
            )

    def _admits(self, points: Array) -> Mask:
        return all_hold(self.constraints, dict(zip(self.names, points.T, strict=True)))

    def draw(self, levels: Array, rng: np.random.Generator) -> Array:
        draw = self._prior.draw
        return by_rejection(lambda n: draw(n, rng), self._admits, self._share, len(levels))

    def log_density(self, points: Array) -> Array:
        density = self._prior.log_density(points) - np.log(self._share)
        return np.where(self._admits(points), density, -np.inf)

    def evidence_variance(self, posterior: Array) -> float:
        return self._variance + self._prior.evidence_variance(posterior)

    def warnings(self, posterior: Array) -> list[str]:
        return self._prior.warnings(posterior)


def constrained(prior: Prior, constraints: Sequence[Inequality]) -> Prior:
    """``prior`` restricted to the ``constraints``, each of which names some of its parameters."""
    marginals, blocks = dict(zip(prior.names, prior.marginals, strict=True)), list(prior.blocks)
    # Constraints that share no parameter or block are met apart: their shares would multiply.
    groups = [set(block.names) for block in blocks]
    for one in constraints:
        apart = [group for group in groups if group.isdisjoint(one.names)]
        groups = [*apart, set(one.names).union(*(g for g in groups if g not in apart))]
    for group in groups:
        if own := [one for one in constraints if group.issuperset(one.names)]:
            inner = [block for block in blocks if group.issuperset(block.names)]
            part = Prior({name: marginals[name] for name in marginals if name in group}, inner)
            blocks = [*(one for one in blocks if one not in inner), ConstrainedBlock(part, own)]
    return Prior(marginals, blocks)


class GivenBlock(PriorBlock):
    """Any ``joint`` with ``rvs(size=, random_state=)`` and ``logpdf``, as SciPy's have.

    Without ``names``, its parameters are x1, x2, …
    """

    def __init__(self, joint: Any, names: tuple[str, ...] | None) -> None:
        self._joint = joint
        what = "the joint prior" + (f" of {names}" if names else "")
        try:
            draws = self._draws(_TRIAL_DRAWS, stream(0, "trials"))
            densities = self.log_density(draws)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"{what} needs rvs(size=n, random_state=rng) that returns (n, k), and logpdf from "
                f"(n, k) to (n,), as scipy.stats.multivariate_normal has. It gave: {error}"
            ) from None
        size = draws.shape[1]
        self.names = tuple(f"x{n + 1}" for n in range(size)) if names is None else names
        if size != len(self.names):
            raise InputError(f"{what} has {size} variables. Give it as many names.")
        if not np.isfinite(densities).all() or is_degenerate(draws):
            raise InputError(
                f"{what} has no density at its own draws: logpdf is not finite there, or a "
                "variable is fixed by the others. Leave such a variable out."
            )
        centres, spreads = np.median(draws, axis=0), stats.iqr(draws, axis=0, scale="normal")
        #: Stand-ins that give the sampler each parameter's scale.
        self.marginals = dict(zip(self.names, map(stats.norm, centres, spreads), strict=True))

    def _draws(self, count: int, rng: np.random.Generator) -> Array:
        draws = np.asarray(self._joint.rvs(size=count, random_state=rng), float)
        if draws.ndim > 2 or (draws.ndim == 2 and len(draws) != count):
            raise ValueError(f"draws of shape {draws.shape} for n = {count}.")
        return draws.reshape(count, -1)

    def draw(self, levels: Array, rng: np.random.Generator) -> Array:
        return self._draws(len(levels), rng)

    def log_density(self, points: Array) -> Array:
        return np.asarray(self._joint.logpdf(points), float).reshape(len(points))


def is_degenerate(draws: Array) -> bool:
    """Whether a column of ``draws`` ``(n, k)`` is constant, or a linear function of the others."""
    if not (stats.iqr(draws, axis=0) > 0).all():
        return True
    return bool(np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(draws.T)))[0] < 1e-13)


def given_prior(priors: Any) -> Prior:
    """From a joint prior, or from a dictionary of marginals by name and joint priors by names."""
    if hasattr(priors, "logpdf") and not hasattr(priors, "ppf") and not hasattr(priors, "icdf"):
        alone = GivenBlock(priors, None)
        return Prior(alone.marginals, [alone])
    if not isinstance(priors, Mapping):
        return Prior(priors)  # Which says what is wanted.
    marginals: dict[str, Any] = {}
    blocks = []
    for key, one in priors.items():
        names = key if isinstance(key, tuple) else (key,)
        if twice := [name for name in names if name in marginals or names.count(name) > 1]:
            raise InputError(f"'{twice[0]}' has two priors. Give it one.")
        if isinstance(key, tuple):
            blocks.append(GivenBlock(one, key))
        marginals |= blocks[-1].marginals if isinstance(key, tuple) else {key: one}
    return Prior(marginals, blocks)
