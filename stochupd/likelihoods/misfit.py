"""What a kind of likelihood provides: the errors between a model's outputs and one experiment."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array, Mask
from stochupd.core.errors import InputError
from stochupd.core.registry import Registry
from stochupd.core.wording import listing
from stochupd.likelihoods.errors import ALL, normal_log_likelihood
from stochupd.likelihoods.experiment import Experiment
from stochupd.models.simulator import Outputs

#: The values of ``likelihood.kind`` for one structure.
MISFITS: Registry[type["Misfit"]] = Registry("stochupd.likelihoods.kinds")


class Misfit(ABC):
    """Errors in named ``terms``. Those of one term share a standard deviation.

    Unless a kind says otherwise, each channel is a term, and its errors are normal.
    """

    #: Whether the errors are shares of the measured values, and so have no units.
    relative: ClassVar[bool] = False

    def __init__(self, experiment: Experiment, modelled: Outputs) -> None:
        """Raises ``InputError`` unless the ``modelled`` outputs hold all that was measured."""
        self.experiment, self.modelled = experiment, modelled
        if not self.is_comparable():
            raise InputError(
                f"the model's outputs are {_listed(modelled)}, but the observations are of "
                f"{_listed(experiment.outputs)}. Make them the same, with model.modes or "
                "model.outputs."
            )
        values = np.atleast_3d(experiment.values)
        self.terms, self.units = experiment.outputs.channels, experiment.outputs.units
        #: The number of independent errors in each term.
        self.counts = np.full(len(self.terms), float(values[:, 0].size))
        #: The size ``(term,)`` of the measured values, of which a relative error is a share.
        self.scales: Array = np.sqrt(np.square(values).mean(axis=(0, 2)))

    @classmethod
    def measured(cls, modelled: Outputs, modes: int | None) -> Outputs:
        """The outputs that the observations must hold. ``modes`` is ``likelihood.modes``."""
        return modelled

    def is_comparable(self) -> bool:
        measured, modelled = self.experiment.outputs, self.modelled
        return (
            (modelled.channels, modelled.are_signals) == (measured.channels, measured.are_signals)
            and (modelled.points or 1) >= self.experiment.points
            and bool(np.isclose(modelled.dt or 0, measured.dt or 0, rtol=1e-6, atol=0))
        )

    @abstractmethod
    def squares(self, outputs: Array) -> Array:
        """The sums of squared errors ``(n, term)`` of ``n`` runs, NaN for a failed one."""

    def log_likelihood(self, outputs: Array, deviations: Array, known: Mask) -> Array:
        """``(n, term)``, for ``deviations`` ``(n, term)``, which are ``known`` or inferred."""
        return normal_log_likelihood(self.squares(outputs), self.counts, deviations)

    def default_deviations(self) -> tuple[dict[str, Any], bool, str]:
        """Priors for ``likelihood.sd``, whether they are relative, and the same in words."""
        if self.counts.min() >= 5 and len(self.terms) <= 12 and self.scales.all():
            priors = {
                term: stats.loguniform(1e-6 * scale, 10 * scale)
                for term, scale in zip(self.terms, self.scales, strict=True)
            }
            words = "each output's is inferred, log-uniform from 1e-6 to 10 times the observed RMS"
            return priors, False, words
        words = (
            "error_sd is inferred as a share of each output's size, log-uniform from 0.0001 to 1"
        )
        return {ALL: stats.loguniform(1e-4, 1)}, True, words

    def ranged(self, outputs: Array) -> tuple[Array, Array]:
        """The simulated and the observed values whose ranges a prior predictive check compares."""
        return outputs, self.experiment.values

    def groups(self, outputs: Array) -> dict[str, dict[str, Any]]:
        """Groups for the store, from the posterior's runs: xarray's variables by group and name."""
        return {}


def _listed(outputs: Outputs) -> str:
    grid = f" at {outputs.points} points {outputs.dt:g} s apart" if outputs.are_signals else ""
    return listing(outputs.channels, 12) + grid
