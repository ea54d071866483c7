"""``kind = "gaussian"``: the differences between the model's outputs and the measured ones."""

import numpy as np

from stochupd.core.arrays import Array
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.misfit import MISFITS, Misfit
from stochupd.models.simulator import Outputs


@MISFITS.register("gaussian")
class GaussianMisfit(Misfit):
    """Repeated tests enter through their mean and scatter, so they cost nothing further."""

    def __init__(self, experiment: Experiment, modelled: Outputs) -> None:
        super().__init__(experiment, modelled)
        values = np.atleast_3d(experiment.values)
        self.tests, self._mean = len(values), values.mean(axis=0)
        #: Each term's sum of squares about the tests' mean.
        self.scatter = np.square(values - self._mean).sum(axis=(0, 2))

    def residuals(self, outputs: Array) -> Array:
        """The outputs less the tests' mean, ``(n, channel, time)``."""
        return np.atleast_3d(outputs)[..., : self.experiment.points] - self._mean

    def squares(self, outputs: Array) -> Array:
        residuals = self.residuals(outputs)
        return self.tests * np.einsum("nct,nct->nc", residuals, residuals) + self.scatter
