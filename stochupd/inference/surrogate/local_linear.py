"""A local linear surrogate: a plane through the nearest neighbours of each run.

Near run m the outputs are y_m + J_m (z − z_m), give or take the fit's residual. The parameters z
should be whitened, and the outputs standardised.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from stochupd.core.arrays import Array, Indices
from stochupd.inference.surrogate.runs import Runs, Surrogate

# No output is taken to be known better than this share of the observations' deviation.
_FINEST = 1e-4
_RUNS_AT_ONCE = 1024


def neighbours_needed(dimension: int) -> int:
    return 4 * (dimension + 1)


@dataclass(frozen=True, eq=False)
class LocalLinearSurrogate(Surrogate):
    #: ``(run, parameter)``, and the variance ``(run,)`` of each run's neighbours about it.
    centres: Array
    variances: Array
    #: ``(run, output)``, ``(run, output, parameter)`` and ``(run, output)``.
    values: Array
    slopes: Array
    error_variances: Array

    @classmethod
    def fit(cls, runs: Runs) -> Self:
        """Least squares over each run's nearest neighbours."""
        points, outputs = runs.inputs, runs.values
        count, dimension = points.shape
        size = min(neighbours_needed(dimension), count)
        distances, nearest = KDTree(points).query(points, size)
        variances = np.square(distances).mean(axis=1) / dimension
        coefficients = np.empty((count, dimension + 1, outputs.shape[1]))
        error_variances = np.empty_like(outputs)
        for start in range(0, count, _RUNS_AT_ONCE):
            part = slice(start, start + _RUNS_AT_ONCE)
            radius = np.sqrt(variances[part])[:, None, None]
            offsets = (points[nearest[part]] - points[part, None]) / radius
            design = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
            around = outputs[nearest[part]]
            normal = design.mT @ design + 1e-10 * np.eye(dimension + 1)
            coefficients[part] = np.linalg.solve(normal, design.mT @ around)
            misfit = np.square(around - design @ coefficients[part]).sum(axis=1)
            error_variances[part] = misfit / (size - dimension - 1) + _FINEST**2
            coefficients[part, 1:] /= radius
        slopes = np.ascontiguousarray(coefficients[:, 1:].mT)
        return cls(points, variances, coefficients[:, 0], slopes, error_variances)

    def predict(self, planes: Indices, points: Array) -> Array:
        """The outputs ``(..., output)`` that ``planes`` ``(...)`` give at their ``points``."""
        offsets = points - self.centres[planes]
        return self.values[planes] + np.einsum("...fp,...p->...f", self.slopes[planes], offsets)

    def __call__(self, inputs: Array) -> Array:
        return self.predict(KDTree(self.centres).query(inputs)[1], inputs)
