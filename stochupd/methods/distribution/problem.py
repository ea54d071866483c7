"""What both strategies work on: the features of model and data, the noise, and the settings."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.distributions.joint import JointFamily
from stochupd.distributions.predictive import JointDistribution
from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.bhattacharyya import Bhattacharyya, Grid, default_bins
from stochupd.likelihoods.errors import ErrorModel
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.feasibility import MOST_UNPENALISED, PenalisedLikelihood
from stochupd.methods.distribution.tables import LikelihoodTable
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context
from stochupd.runtime.tempering import sample_posterior

_FEWEST_ROWS_A_CALL = 64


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
class Problem:
    features: Features
    #: ``(observation, channel, window)``.
    observed: Array
    #: Of the features, flattened: known deviations, or one for all that is inferred.
    noise: ErrorModel
    settings: LikelihoodTable

    @property
    def noise_bounds(self) -> tuple[float, float] | None:
        return next((prior.support() for prior in self.noise.priors.values()), None)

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
        return self.posteriors[self.best].draws[:, : len(self.family.keys)]

    def distribution(self, draws: int) -> JointDistribution:
        """The equal mixture of the best candidate's first ``draws``."""
        return JointDistribution.of(self.family, self.coordinates[:draws])


def calibrate(
    context: Context,
    classes: Classes,
    noise: ErrorModel,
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
        if len(classes.staircases) > MOST_UNPENALISED:
            likelihood = PenalisedLikelihood(likelihood, family)
        prior = Prior(family.priors | noise.priors)
        posteriors[name] = sample_posterior(
            context, name + attempt, prior, likelihood, sampler, likelihood.block
        )
    return Calibration(classes, families, posteriors)
