"""The runs made so far, and what every fit to them provides."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from stochupd.core.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Runs:
    """``inputs`` ``(run, parameter)`` and ``values`` ``(run, ...)``, NaN where a run failed."""

    inputs: Array
    values: Array

    @property
    def worked(self) -> Mask:
        return np.isfinite(self.values.reshape(-1, math.prod(self.values.shape[1:]))[:, 0])

    def take(self, rows: Indices | Mask) -> "Runs":
        return Runs(self.inputs[rows], self.values[rows])

    def without_repeats(self) -> tuple["Runs", Array]:
        """Runs at the same inputs averaged, and each output's mean square about those averages.

        In cross-validation, a twin would give the left-out run away.
        """
        inputs, group, sizes = np.unique(
            self.inputs, axis=0, return_inverse=True, return_counts=True
        )
        sums = [np.bincount(group.ravel(), one) for one in self.values.T]
        means = (np.array(sums) / sizes).T
        scatter = np.mean((self.values - means[group.ravel()]) ** 2, axis=0)
        return Runs(inputs, means), scatter


class Surrogate(ABC):
    """A fit to runs with ``values`` ``(run, output)``, which knows its error."""

    #: ``(run, output)``: the mean square error that the fit expects near each of its runs.
    error_variances: Array

    @abstractmethod
    def __call__(self, inputs: Array) -> Array:
        """The outputs ``(n, output)`` at ``inputs`` ``(n, parameter)``."""

    def errors_on(self, check: Runs) -> Array:
        """Its errors ``(run, output)`` on runs that it was not fitted to."""
        return self(check.inputs) - check.values
