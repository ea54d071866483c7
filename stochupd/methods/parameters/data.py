"""The observations of one structure, measured or synthetic, and how a model is held to them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochupd.core.arrays import Array, Arrays, stream
from stochupd.core.errors import InputError
from stochupd.likelihoods.misfits import Misfit, ModalMisfit, OutputMisfit
from stochupd.methods.parameters.errors import ErrorModel, Likelihood, default_deviations, keys_of
from stochupd.models.simulator import Outputs, Simulator


@dataclass(frozen=True, eq=False)
class Synthetic:
    """Observations to be made by ``model`` at the ``truth``, with Gaussian noise."""

    model: Simulator
    truth: Mapping[str, float]
    #: The noise's standard deviation as a share of an output's RMS, by the keys of ``keys_of``.
    noise: Mapping[str, float]
    tests: int

    def shares(self, outputs: Outputs) -> Array:
        keys = keys_of(outputs.channels, list(self.noise), "observations.synthetic.noise")
        return np.array([self.noise[key] for key in keys])

    def make(self, outputs: Outputs, seed: int) -> Arrays:
        """``values`` ``(test, channel[, time])`` for the channels of ``outputs``."""
        exact = self.model(np.array([[self.truth[name] for name in self.model.parameters]]))
        if np.isnan(exact).any():
            raise InputError("observations.synthetic: the model has no result at the truth.")
        channels = [self.model.outputs.channels.index(name) for name in outputs.channels]
        exact = np.atleast_3d(exact)[0, channels]
        deviations = self.shares(outputs) * np.sqrt(np.square(exact).mean(axis=1))
        noise = stream(seed, "synthetic noise").standard_normal((self.tests, *exact.shape))
        return {"values": (exact + deviations[:, None] * noise).reshape(-1, *outputs.shape)}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The ``[likelihood]`` table, resolved."""

    #: The outputs that were measured.
    measured: Outputs
    modal: bool
    #: A number or a SciPy prior for each key of ``keys_of``. None: the default priors.
    deviations: Mapping[str, Any] | None
    relative: bool

    def likelihood(self, model: Simulator, observed: Array) -> tuple[Likelihood, list[str]]:
        """The likelihood of a model's parameters, and notes on what was chosen for the user."""
        misfit: Misfit
        if self.modal:
            misfit = ModalMisfit(observed, self.measured, model.outputs)
        else:
            misfit = OutputMisfit(observed, self.measured.channels)
        given, relative, notes = self.deviations, self.relative or self.modal, []
        if given is None:
            given, relative, note = default_deviations(misfit, modal=self.modal)
            notes.append(note)
        units = ["1"] * len(misfit.terms) if self.modal else self.measured.units
        errors = ErrorModel.build(given, misfit, units, relative=relative)
        if clashes := errors.priors.keys() & set(model.parameters):
            raise InputError(
                f"parameters.{min(clashes)}: an inferred deviation has this name too. The prior of "
                "a deviation goes in likelihood.sd; a parameter of the model needs another name."
            )
        return Likelihood(model, misfit, errors, normalised=not self.modal), notes
