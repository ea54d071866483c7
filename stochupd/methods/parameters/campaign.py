"""``method = "parameters"``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from stochupd.campaign.models.base import ModelTable
from stochupd.campaign.models.choice import AnyModel
from stochupd.campaign.priors import Priors, PriorTable, bound_model, prior_of, units_of
from stochupd.campaign.sampler import SamplerTable
from stochupd.campaign.synthetic import OneStandsForAll, StructureObservations
from stochupd.campaign.tables import CampaignTables
from stochupd.core.arrays import stream
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_CANDIDATES
from stochupd.core.table import NumberIsConstant, Table
from stochupd.likelihoods.errors import ALL
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.likelihood import Likelihood
from stochupd.likelihoods.misfit import MISFITS
from stochupd.methods.parameters.study import Candidate, ParametersStudy
from stochupd.models.simulator import Simulator

_TRIAL_RUNS = 19
#: The released name of a sole candidate, in steps, random streams and the group ``stages``.
_SOLE = "posterior"


class ErrorsTable(Table):
    """Independent Gaussian errors between the model and the observations."""

    kind: Literal[tuple(MISFITS.entries)] | None = None  # type: ignore[valid-type]
    """"gaussian" compares the outputs as they are. "modal" pairs modes by their shapes, and
    compares squared frequencies and shapes in relative terms. Default: "modal" for
    observations.frequencies, else "gaussian"."""
    sd: Annotated[dict[str, Annotated[PriorTable, NumberIsConstant]], OneStandsForAll] | None = None
    """The errors' standard deviation: a number if it is known, or a prior to infer it. A table
    gives them by output; the key f covers f1, f2, ... with one deviation, and all covers the
    rest. Default: inferred, with priors scaled to the observations."""
    relative: bool = False
    """sd is a share of each output's observed RMS. A modal sd is always relative."""
    modes: PositiveInt | None = None
    """With kind "modal" and a table of tests: the number of measured modes, if the model has more.
    """

    @model_validator(mode="after")
    def _positive_deviations(self) -> Self:
        for key, one in (self.sd or {}).items():
            lowest = one.distribution().support()[0] if one.constant is None else one.constant
            if lowest < 0 or one.constant == 0:
                name = "sd" if key == ALL else f"sd.{key}"
                raise ValueError(f"{name} must be positive, and a prior for it must stay above 0.")
        if self.relative and self.sd is None:
            raise ValueError("relative says how to read sd. Give sd too.")
        if self.modes is not None and self.kind != "modal":
            raise ValueError('modes needs kind = "modal".')
        return self

    def of(self, model: Simulator, experiments: list[Experiment], kind: str) -> Likelihood:
        given = {key: one.constant or one.distribution() for key, one in (self.sd or {}).items()}
        return Likelihood(model, experiments, MISFITS.entries[kind], given or None, self.relative)


class CandidateTable(Table):
    """One of the models to compare. A table that it gives replaces the campaign's own, whole."""

    model: AnyModel | None = None
    """Default: the campaign's [model]."""
    parameters: Priors | None = None
    """Default: the campaign's [parameters]."""


class ParametersCampaign(CampaignTables):
    """One structure: what are its parameters, and what is the evidence for its model?"""

    method: Literal["parameters"]
    """Chooses this method."""
    parameters: Priors
    """The prior of each unknown parameter, and the constants."""
    observations: StructureObservations
    likelihood: ErrorsTable = ErrorsTable()
    sampler: SamplerTable = SamplerTable()
    candidates: dict[str, CandidateTable] | None = Field(
        None, min_length=2, max_length=MAX_CANDIDATES
    )
    """Models to compare by their evidence, by name. The store holds the posterior of the best."""

    def study(self) -> ParametersStudy:
        candidates, observations, kind = self._candidates(), self.observations, self._kind()
        first, synthetic = next(iter(candidates.values())), None
        notes: list[str] = []
        if observations.synthetic is None or observations.is_measured:
            outputs = first.model.outputs
            if observations.frequencies is None:
                outputs = MISFITS.entries[kind].measured(outputs, self.likelihood.modes)
            experiments = observations.tests(outputs, notes, modal=True)
        else:
            maker = (_candidate(self.model, self.parameters) if self.candidates else first).model
            outputs = MISFITS.entries[kind].measured(maker.outputs, self.likelihood.modes)
            experiments, synthetic = observations.synthetic.planned(maker, outputs, self.seed)
        return ParametersStudy(
            *(first.model, first.units, experiments, synthetic, notes),
            candidates=candidates,
            likelihood=lambda model, experiments: self.likelihood.of(model, experiments, kind),
            settings=self.sampler.settings(),
        )

    def other_inputs(self) -> list[Path]:
        models = [one.model for one in (self.candidates or {}).values() if one.model is not None]
        return [path for model in (self.model, *models) for path in model.other_inputs()]

    def for_result(self, summary: Mapping[str, Any]) -> Self:
        if self.candidates is None:
            return self
        best = self.candidates[summary["best"]]
        model, parameters = best.model or self.model, best.parameters or self.parameters
        # A synthetic truth names the parameters of the campaign's own model. No prediction uses it.
        observations = self.observations
        if observations.synthetic is not None:
            truth = dict.fromkeys(prior_of(parameters).names, 0.0)
            synthetic = observations.synthetic.model_copy(update={"parameters": truth})
            observations = observations.model_copy(update={"synthetic": synthetic})
        changes = {"model": model, "parameters": parameters, "observations": observations}
        return self.model_copy(update=changes | {"candidates": None})

    def _candidates(self) -> dict[str, Candidate]:
        if self.candidates is None:
            return {_SOLE: _candidate(self.model, self.parameters)}
        built = {}
        for name, one in self.candidates.items():
            try:
                built[name] = _candidate(one.model or self.model, one.parameters or self.parameters)
            except InputError as error:
                raise InputError(f"candidates.{name}: {error}") from None
        return built

    def _kind(self) -> str:
        if self.likelihood.kind not in (None, "modal") and self.observations.shapes is not None:
            raise InputError(
                'shapes have no scale or sign, so they need likelihood.kind = "modal".'
            )
        return self.likelihood.kind or ("modal" if self.observations.frequencies else "gaussian")


def _candidate(table: ModelTable, parameters: Mapping[str, PriorTable]) -> Candidate:
    prior = prior_of(parameters)
    trials = np.vstack([prior.medians, prior.draw(_TRIAL_RUNS, stream(0, "trials"))])
    model = bound_model(table, parameters).probed(trials)
    return Candidate(model, prior, units_of(parameters, model))
