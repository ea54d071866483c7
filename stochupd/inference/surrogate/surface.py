"""One output as a function of a table's inputs, on the scales that predict it best."""

import numpy as np

from stochupd.core.arrays import Array
from stochupd.inference.surrogate.kriging import Kriging


class Surface:
    """Kriging of ``values`` ``(n,)`` over ``inputs`` ``(n, d)``, which are in random order.

    With ``logarithmic``, whatever is positive throughout is fitted by its logarithm. That makes
    planes of the power laws that structures tend to follow.
    """

    def __init__(self, inputs: Array, values: Array, logarithmic: bool) -> None:
        self._lower, self._upper = inputs.min(axis=0), inputs.max(axis=0)
        self._log_inputs = (self._lower > 0) & logarithmic
        self._log_values = logarithmic and values.min() > 0
        fitted = np.log(values) if self._log_values else values
        self._kriging = Kriging.fit(self._in_unit_cube(inputs), fitted)
        #: The error at each run when it is predicted from all the others.
        self.left_out_errors = values - self._unwarped(fitted - self._kriging.left_out_errors)

    @classmethod
    def best(cls, inputs: Array, values: Array) -> "Surface":
        surfaces = [cls(inputs, values, logarithmic) for logarithmic in (False, True)]
        return min(surfaces, key=lambda one: float(np.linalg.norm(one.left_out_errors)))

    def __call__(self, inputs: Array) -> Array:
        return self._unwarped(self._kriging(self._in_unit_cube(inputs)))

    def _unwarped(self, fitted: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(fitted) if self._log_values else fitted

    def _warped(self, inputs: Array) -> Array:
        # Below the table the logarithm goes on as its tangent, so that it never fails.
        ratio = inputs / np.where(self._log_inputs, self._lower, 1.0)
        logs = np.log(np.maximum(ratio, 1)) + np.minimum(ratio, 1)
        return np.where(self._log_inputs, logs, inputs)[..., self._upper > self._lower]

    def _in_unit_cube(self, inputs: Array) -> Array:
        lower, upper = self._warped(self._lower), self._warped(self._upper)
        return (self._warped(inputs) - lower) / (upper - lower)
