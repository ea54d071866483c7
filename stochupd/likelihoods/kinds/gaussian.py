"""``kind = "gaussian"``: the differences between the model's outputs and the measured ones."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from stochupd.core.arrays import Array, Indices, Mask
from stochupd.core.errors import InputError
from stochupd.likelihoods.correlation import innovations
from stochupd.likelihoods.errors import normal_log_likelihood, student_log_likelihood
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.misfit import MISFITS, Misfit
from stochupd.models.simulator import Outputs


@MISFITS.register("gaussian")
class GaussianMisfit(Misfit):
    """Independent normal errors of repeated tests enter by their mean and scatter, at no cost."""

    pointwise = True

    def __init__(self, experiment: Experiment, modelled: Outputs) -> None:
        super().__init__(experiment, modelled)
        self._values = np.atleast_3d(experiment.values)
        self._present: Mask = np.isfinite(self._values)
        #: How many tests have each value, ``(channel, point)``.
        self._repeats = self._present.sum(axis=0, dtype=float)
        self._mean = np.nansum(self._values, axis=0) / np.maximum(self._repeats, 1)
        #: Each term's sum of squares about the tests' mean.
        self.scatter = np.nansum(np.square(self._values - self._mean), axis=(0, 2))
        #: With a covariance: positions ``(vector, size)`` among all errors, and their whitener.
        self._whiteners: list[tuple[Indices, Array]] = []
        self._log_determinant = 0.0

    def use_covariance(self, covariance: Array) -> None:
        """It is that of a test's channels at each point, or that of all of a test's values."""
        tests, channels, points = self._values.shape
        positions: Indices = np.arange(self._values.size).reshape(tests, channels, points)
        if len(covariance) == channels:
            positions = positions.mT.reshape(-1, channels)
        elif len(covariance) == channels * points:
            positions = positions.reshape(tests, -1)
        else:
            whole = f", or {channels * points:,} for all their points" * (points > 1)
            raise InputError(
                f"likelihood.covariance has {len(covariance):,} rows. It needs {channels} for the "
                f"outputs {self.experiment.outputs}{whole}."
            )
        patterns, which = np.unique(self._present.ravel()[positions], axis=0, return_inverse=True)
        for number, present in enumerate(patterns):
            root = np.linalg.cholesky(covariance[np.ix_(present, present)])
            chosen = positions[which.ravel() == number][:, present]
            self._whiteners.append(
                (chosen, solve_triangular(root, np.eye(len(root)), lower=True).T)
            )
            self._log_determinant += len(chosen) * np.log(root.diagonal()).sum()

    def differences(self, outputs: Array) -> Array:
        """The measurements less the outputs, ``(n, test, channel, point)``; NaN where missing."""
        return self._values - np.atleast_3d(outputs)[:, None]

    def errors(self, outputs: Array) -> Array:
        """The ``differences``, made independent and of unit size if a covariance is given."""
        errors = self.differences(outputs)
        flat = errors.reshape(len(errors), -1)
        for positions, whitener in self._whiteners:
            flat[:, positions] = flat[:, positions] @ whitener
        return flat.reshape(errors.shape)

    def residuals(self, outputs: Array, correlations: Sequence[Array | None] = ()) -> Array:
        """``(n, channel, value)`` whose squares, with ``scatter_of``, sum to the errors' own."""
        if not self._is_general(correlations):
            return (np.atleast_3d(outputs) - self._mean) * np.sqrt(self._repeats)
        errors = np.where(self._present, self._independent(outputs, correlations)[0], 0.0)
        return -errors.swapaxes(1, 2).reshape(len(errors), len(self.terms), -1)

    def scatter_of(self, correlations: Sequence[Array | None] = ()) -> Array:
        return 0 * self.scatter if self._is_general(correlations) else self.scatter

    def squares(self, outputs: Array) -> Array:
        if not self._whiteners:
            return self.plain_squares(outputs)
        return np.square(self.residuals(outputs)).sum(axis=2)

    def plain_squares(self, outputs: Array) -> Array:
        residuals = np.atleast_3d(outputs) - self._mean
        return np.einsum("nct,nct,ct->nc", residuals, residuals, self._repeats) + self.scatter

    def log_likelihood(self, outputs: Array, deviations: Array, known: Mask) -> Array:
        logs = super().log_likelihood(outputs, deviations, known)
        return logs - self._log_determinant / len(self.terms)

    def general_log_likelihood(
        self,
        outputs: Array,
        deviations: Array,
        correlations: Sequence[Array | None],
        freedom: Array | None,
    ) -> Array:
        errors, log_determinants = self._independent(outputs, correlations)
        squares = np.square(errors)
        if freedom is None:
            sums = np.sum(squares, axis=(1, 3), where=self._present)
            logs = normal_log_likelihood(sums, self.counts, deviations)
        else:
            each = student_log_likelihood(
                squares, 1, deviations[:, None, :, None], freedom[:, None, None, None]
            )
            logs = np.sum(each, axis=(1, 3), where=self._present)
        return logs - log_determinants - self._log_determinant / len(self.terms)

    def of_scores(self, origin: Array, vectors: Array) -> Misfit | None:
        if self._whiteners or self._mean.shape[1] < 2 * len(vectors):
            return None
        offsets = origin.reshape(self._mean.shape) - self._mean
        roots = [
            np.linalg.qr((np.vstack([own, offset]) * np.sqrt(repeats)).T, mode="r")
            for own, offset, repeats in zip(
                np.hsplit(vectors, len(offsets)), offsets, self._repeats, strict=True
            )
        ]
        return _MisfitOfScores(self, np.array(roots).mT)

    def _is_general(self, correlations: Sequence[Array | None]) -> bool:
        return bool(self._whiteners) or any(shapes is not None for shapes in correlations)

    def _independent(
        self, outputs: Array, correlations: Sequence[Array | None]
    ) -> tuple[Array, Array]:
        """The errors less their correlation, and half its log determinant ``(n, term)``."""
        errors, times = self.errors(outputs), self.experiment.outputs.time
        log_determinants = np.zeros((len(errors), len(self.terms)))
        for term, shapes in enumerate(correlations):
            if shapes is not None:
                shapes = np.broadcast_to(shapes, (len(errors), 3))
                errors[:, :, term], log_determinants[:, term] = innovations(
                    errors[:, :, term], times, shapes
                )
        return errors, log_determinants


class _MisfitOfScores(Misfit):
    """Each term's sum of squares from a triangular factor ``(term, k + 1, k + 1)`` of its basis."""

    def __init__(self, whole: GaussianMisfit, roots: Array) -> None:
        self.counts, self._scatter, self._roots = whole.counts, whole.scatter, roots

    def squares(self, outputs: Array) -> Array:
        errors = outputs @ self._roots[:, :-1] + self._roots[:, -1:]
        return np.einsum("tnk,tnk->nt", errors, errors) + self._scatter
