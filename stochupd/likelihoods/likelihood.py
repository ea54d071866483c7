"""The likelihood of a model's parameters given all experiments, and judging a fit by it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.likelihoods.errors import ErrorModel
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.misfit import Misfit
from stochupd.models.simulator import Simulator

_UNLIKELY = 1e-4


class Likelihood:
    """Of rows that hold the model's parameters and then the inferred deviations.

    ``deviations`` and ``relative`` are as for ``ErrorModel.by_key``. Without the former, the misfit
    chooses priors for them, which ``notes`` then says.
    """

    def __init__(
        self,
        model: Simulator,
        experiments: Sequence[Experiment],
        kind: type[Misfit],
        deviations: Mapping[str, Any] | None,
        relative: bool,
    ) -> None:
        self.model, self.notes = model, []
        self._models = [experiment.applied_to(model) for experiment in experiments]
        pairs = zip(experiments, self._models, strict=True)
        self.misfits = [kind(experiment, own.outputs) for experiment, own in pairs]
        self.terms = [term for misfit in self.misfits for term in misfit.terms]
        self.counts = np.concatenate([misfit.counts for misfit in self.misfits])
        if deviations is None:
            deviations, relative, words = self.misfits[0].default_deviations()
            self.notes.append(f"likelihood.sd was not given, so {words}.")
        units = [unit for misfit in self.misfits for unit in misfit.units]
        scales = np.concatenate([misfit.scales for misfit in self.misfits])
        self.errors = ErrorModel.by_key(
            deviations, self.terms, units, scales if relative or kind.relative else None
        )
        if clashes := self.errors.priors.keys() & set(model.parameters):
            raise InputError(
                f"parameters.{min(clashes)}: an inferred deviation has this name too. The prior of "
                "a deviation goes in likelihood.sd; a parameter of the model needs another name."
            )

    def __call__(self, rows: Array) -> Array:
        parameters, inferred = np.hsplit(rows, [len(self.model.parameters)])
        deviations, total, first = self.errors.standard_deviations(inferred), 0.0, 0
        for model, misfit in zip(self._models, self.misfits, strict=True):
            terms = slice(first, first := first + len(misfit.terms))
            outputs, known = model(parameters), self.errors.is_known[terms]
            with np.errstate(all="ignore"):
                total += misfit.log_likelihood(outputs, deviations[:, terms], known).sum(axis=1)
        # Failed runs are counted and reported as such, and need not be again as NaN.
        return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)

    def squares(self, predicted: Sequence[Array]) -> Array:
        """The sums of squares ``(n, term)``, given the outputs of each experiment's model."""
        return np.hstack([m.squares(one) for m, one in zip(self.misfits, predicted, strict=True)])

    def rms_errors(self, squares: Array) -> dict[str, float]:
        """Each term's root mean square error, as a median over the rows of ``squares``."""
        errors = np.sqrt(np.nanmedian(squares, axis=0) / self.counts)
        return dict(zip(self.terms, errors.tolist(), strict=True))

    def too_few_data(self) -> list[str]:
        values, parameters = int(self.counts.sum()), len(self.model.parameters)
        if values > parameters or not self.errors.priors:
            return []
        return [
            f"{values} measured values cannot determine the size of their errors beside "
            f"{parameters} parameters, so the posterior's width comes from a prior. Give "
            "likelihood.sd a number."
        ]

    def poor_fit(self, squares: Array) -> list[str]:
        """A warning, if even the best row of ``squares`` exceeds the known deviations."""
        known = self.errors.is_known
        if not known.any():
            return []
        chi_squares = (squares[:, known] / np.square(self.errors.known[known])).sum(axis=1)
        best, count = np.nan_to_num(chi_squares, nan=np.inf).min(), self.counts[known].sum()
        if best == np.inf or stats.chi2.sf(best, count) > _UNLIKELY:
            return []
        return [
            f"The updated model misses the observations by {np.sqrt(best / count):.3g} times "
            "likelihood.sd, so the posterior is too narrow. Give sd a prior, or improve the model."
        ]
