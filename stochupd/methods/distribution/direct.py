"""The direct strategy: every particle simulates a sample of its own, as in the papers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stochupd.core.arrays import Array, sobol, stream
from stochupd.distributions.joint import JointFamily
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.errors import ErrorModel
from stochupd.likelihoods.kernel_density import KernelDensity
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.problem import Calibration, Features, Problem, calibrate
from stochupd.runtime.context import Context


@dataclass(frozen=True, eq=False)
class DirectLikelihood:
    """Particles to log-likelihoods. All push the same uniforms through their distributions."""

    family: JointFamily
    uniforms: Array
    features: Features
    noise: ErrorModel
    compare: Callable[[Array, Array], float]

    @property
    def block(self) -> int:
        """A model that takes a whole sample in one call is cheap enough for several particles."""
        return 16 if self.features.model.block >= len(self.uniforms) else 1

    def __call__(self, particles: Array) -> Array:
        coordinates, inferred = np.split(particles, [len(self.family.keys)], axis=1)
        found, noise = np.full(len(particles), -np.inf), self.noise.standard_deviations(inferred)
        for row, draws in enumerate(self.family.transform(coordinates, self.uniforms)):
            if not np.isnan(draws[0, 0]):
                found[row] = self.compare(self.features(draws), noise[row])
        return found


def calibrate_directly(
    context: Context,
    problem: Problem,
    classes: Classes,
    samples: int,
    sampler: SamplerSettings,
    attempt: str = "",
) -> Calibration:
    dimension = len(classes.marginals)
    uniforms = sobol(samples, dimension, stream(context.seed, "common random numbers"))
    compare: Callable[[Array, Array], float]
    if problem.settings.kind == "bhattacharyya":
        compare = problem.bhattacharyya()
    else:
        compare = KernelDensity.of(problem.observed, dimension - len(classes.constants))

    def likelihood_of(family: JointFamily) -> DirectLikelihood:
        return DirectLikelihood(family, uniforms, problem.features, problem.noise, compare)

    return calibrate(context, classes, problem.noise, likelihood_of, sampler, attempt)
