"""``method = "parameters"``."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field

from stochupd.campaign.models.base import ModelTable
from stochupd.campaign.models.choice import AnyModel
from stochupd.campaign.observations import Observed
from stochupd.campaign.priors import Priors, PriorTable, constants_of, distributions_of, units_of
from stochupd.campaign.sampler import SamplerTable
from stochupd.campaign.tables import MethodTables
from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_CANDIDATES
from stochupd.core.table import Table
from stochupd.distributions.priors import JointPrior
from stochupd.likelihoods.misfits import ModalLayout
from stochupd.methods.parameters.data import Comparison, Synthetic
from stochupd.methods.parameters.study import Candidate, ParametersStudy
from stochupd.methods.parameters.tables import (
    LikelihoodTable,
    ParametersObservations,
    SyntheticTable,
    require_modes,
)
from stochupd.models.simulator import Outputs

_TRIAL_RUNS = 19


class CandidateTable(Table):
    """One of the models to compare. A table that it gives replaces the campaign's own, whole."""

    model: AnyModel | None = None
    """Default: the campaign's [model]."""
    parameters: Priors | None = None
    """Default: the campaign's [parameters]."""


class ParametersCampaign(MethodTables):
    """One structure: what are its parameters, and what is the evidence for its model?"""

    method: Literal["parameters"]
    """Chooses this method."""
    parameters: Priors
    """The prior of each unknown parameter, and the constants."""
    observations: ParametersObservations
    likelihood: LikelihoodTable = LikelihoodTable()
    sampler: SamplerTable = SamplerTable()
    candidates: dict[str, CandidateTable] | None = Field(
        None, min_length=2, max_length=MAX_CANDIDATES
    )
    """Models to compare by their evidence, by name. The store holds the posterior of the best."""

    def study(self) -> ParametersStudy:
        candidates = self._candidates()
        first = next(iter(candidates.values()))
        modal = self._is_modal()
        observations: Array | Synthetic
        if (synthetic := self.observations.stand_in) is not None:
            maker = _candidate(self.model, self.parameters) if self.candidates else first
            measured, notes = self._measured(maker.model.outputs), []
            observations = _synthetic(synthetic, maker, measured)
        else:
            measured, observed = self._read(first.model.outputs)
            observations, notes = observed.values, observed.notes
        for name, candidate in candidates.items():
            _require_comparable(name, candidate.model.outputs, measured, modal)
        comparison = Comparison(
            measured, modal, self.likelihood.deviations(), self.likelihood.relative
        )
        return ParametersStudy(candidates, observations, comparison, self.sampler.settings(), notes)

    def other_inputs(self) -> list[Path]:
        models = [one.model for one in (self.candidates or {}).values() if one.model is not None]
        return [path for model in (self.model, *models) for path in model.other_inputs()]

    def for_result(self, summary: Mapping[str, Any]) -> Self:
        if self.candidates is None:
            return self
        best = self.candidates[summary["best"]]
        changes = {
            "model": best.model or self.model,
            "parameters": best.parameters or self.parameters,
        }
        # A synthetic truth names the parameters of the campaign's own model. No prediction uses it.
        observations = self.observations
        if observations.synthetic is not None:
            truth = dict.fromkeys(distributions_of(best.parameters or self.parameters), 0.0)
            synthetic = observations.synthetic.model_copy(update={"parameters": truth})
            observations = observations.model_copy(update={"synthetic": synthetic})
        return self.model_copy(update=changes | {"candidates": None, "observations": observations})

    def _candidates(self) -> dict[str, Candidate]:
        if self.candidates is None:
            return {"posterior": _candidate(self.model, self.parameters)}
        built = {}
        for name, one in self.candidates.items():
            try:
                built[name] = _candidate(one.model or self.model, one.parameters or self.parameters)
            except InputError as error:
                raise InputError(f"candidates.{name}: {error}") from None
        return built

    def _is_modal(self) -> bool:
        has_modes = self.observations.frequencies is not None
        if self.likelihood.kind == "gaussian" and self.observations.shapes is not None:
            raise InputError(
                'shapes have no scale or sign, so they need likelihood.kind = "modal".'
            )
        return self.likelihood.kind == "modal" or (has_modes and self.likelihood.kind is None)

    def _measured(self, outputs: Outputs) -> Outputs:
        if not self._is_modal():
            return outputs
        layout = ModalLayout(outputs)
        modes = self.likelihood.modes or layout.modes
        require_modes(layout, modes, "likelihood.modes")
        return layout.outputs(modes)

    def _read(self, outputs: Outputs) -> tuple[Outputs, Observed]:
        if self.observations.frequencies is not None:
            return self.observations.read_modes(ModalLayout(outputs))
        measured = self._measured(outputs)
        return measured, self.observations.read(measured)


def _candidate(model: ModelTable, parameters: Mapping[str, PriorTable]) -> Candidate:
    priors = distributions_of(parameters)
    prior = JointPrior(priors)
    trials = np.vstack([prior.medians, prior.draw(_TRIAL_RUNS, stream(0, "trials"))])
    simulator = model.simulator().bind(list(priors), constants_of(parameters)).probed(trials)
    return Candidate(simulator, priors, units_of(parameters, simulator))


def _synthetic(table: SyntheticTable, maker: Candidate, measured: Outputs) -> Synthetic:
    if table.parameters.keys() != maker.priors.keys():
        raise InputError(
            f"observations.synthetic.parameters should give {', '.join(maker.priors)}; "
            f"found {', '.join(table.parameters) or 'nothing'}."
        )
    return table.recipe(maker.model, table.parameters, measured)


def _require_comparable(name: str, outputs: Outputs, measured: Outputs, modal: bool) -> None:
    """Evidences compare only where every model is held to the same observations."""
    if modal:
        own, wanted = ModalLayout(outputs), ModalLayout(measured)
        suits = own.sensors == wanted.sensors and own.modes >= wanted.modes
    else:
        suits = (outputs.channels, outputs.shape) == (measured.channels, measured.shape)
        suits &= math.isclose(outputs.dt or 0, measured.dt or 0)
    if not suits:
        place = "model" if name == "posterior" else f"candidates.{name}"
        raise InputError(
            f"{place}: the outputs are {_listed(outputs)}, but the observations are of "
            f"{_listed(measured)}. Make them the same, with model.modes or model.outputs."
        )


def _listed(outputs: Outputs) -> str:
    grid = f" at {outputs.points} points {outputs.dt:g} s apart" if outputs.are_signals else ""
    return ", ".join(outputs.channels[:12]) + ", ..." * (len(outputs.channels) > 12) + grid
