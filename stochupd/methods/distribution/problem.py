"""What both strategies work on: the features of model and data, the noise, and the settings."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.distributions.joint import JointFamily
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.bhattacharyya import Bhattacharyya, Grid, default_bins
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.feasibility import MOST_UNGUIDED, Guided
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context
from stochupd.runtime.tempering import sample_posterior

_FEWEST_ROWS_A_CALL = 64


@dataclass(frozen=True)
class LikelihoodSettings:
    kind: Literal["density", "bhattacharyya"]
    #: None for scalar outputs.
    windows: int | None
    #: Each channel's deviation, or None for one that all share and that is inferred.
    noise: Array | None
    noise_bounds: tuple[float, float] | None
    bins: int | None
    binning: Literal["fixed", "pooled"]
    epsilon: float


@dataclass(frozen=True, eq=False)
class Features:
    """Rows of parameters to ``(n, channel, window)``. Scalar outputs are one window."""

    model: Simulator
    windows: int | None

    def __call__(self, rows: Array) -> Array:
        step = len(rows) if self.model.streams_rms else max(self.model.block, _FEWEST_ROWS_A_CALL)
        parts = [self.model(rows[at : at + step], self.windows) for at in range(0, len(rows), step)]
        return np.atleast_3d(np.concatenate(parts))

    def on_workers(self, context: Context, rows: Array, name: str) -> Array:
        return context.map_rows(self, rows, self.model.block, name)


@dataclass(frozen=True, eq=False)
class Noise:
    """The deviation of each feature: ``known``, or one for all, inferred within ``bounds``."""

    known: Array
    bounds: tuple[float, float] | None = None

    @property
    def priors(self) -> dict[str, Any]:
        return {} if self.bounds is None else {"noise": stats.loguniform(*self.bounds)}

    def of(self, inferred: Array) -> Array:
        """The deviations, for a particle's coordinates after those of its distribution."""
        return self.known + inferred.sum()


@dataclass(frozen=True, eq=False)
class Problem:
    features: Features
    #: ``(observation, channel, window)``.
    observed: Array
    noise: Noise
    settings: LikelihoodSettings

    @property
    def bins(self) -> int:
        return self.settings.bins or default_bins(self.observed.shape[1])

    def bhattacharyya(self) -> Bhattacharyya:
        fixed = self.settings.binning == "fixed"
        grid = Grid.fixed(self.observed, self.bins) if fixed else None
        return Bhattacharyya(self.observed, self.bins, self.settings.epsilon, grid)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each candidate's posterior, under the classes as they were after any narrowing."""

    classes: Classes
    families: dict[str, JointFamily]
    posteriors: dict[str, Posterior]

    @property
    def best(self) -> str:
        def rank(name: str) -> float:
            evidence = self.posteriors[name].log_evidence
            return -math.inf if evidence is None else evidence

        return max(self.posteriors, key=rank)

    @property
    def complete(self) -> bool:
        return all(posterior.complete for posterior in self.posteriors.values())

    @property
    def family(self) -> JointFamily:
        return self.families[self.best]

    @property
    def coordinates(self) -> Array:
        """The best candidate's draws ``(draw, coordinate)``, in random order, less the noise."""
        samples = self.posteriors[self.best].samples.swapaxes(0, 1)
        return samples.reshape(-1, samples.shape[-1])[:, : len(self.family.keys)]


def calibrate(
    context: Context,
    classes: Classes,
    noise: Noise,
    likelihood_of: Callable[[JointFamily], Any],
    sampler: SamplerSettings,
    attempt: str = "",
) -> Calibration:
    """Sample each candidate. A likelihood has a ``block``; ``attempt`` names a repeated try."""
    families = classes.candidates()
    posteriors = {}
    for name, family in families.items():
        if noise.priors.keys() & family.priors.keys():
            raise InputError("'noise' would name two inferred things. Rename the parameter.")
        likelihood = likelihood_of(family)
        if len(classes.staircases) > MOST_UNGUIDED:
            likelihood = Guided(likelihood, family)
        priors = family.priors | noise.priors
        posteriors[name] = sample_posterior(
            context, name + attempt, priors, likelihood, sampler, likelihood.block
        )
    return Calibration(classes, families, posteriors)
