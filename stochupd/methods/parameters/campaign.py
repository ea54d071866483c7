"""``method = "parameters"``."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from stochupd.campaign.errors import ErrorsTable
from stochupd.campaign.experiments import ExperimentReader
from stochupd.campaign.joint_prior import Constraints, KnownDependence, prior_keys, prior_of
from stochupd.campaign.models.choice import AnyModel
from stochupd.campaign.priors import Priors, uncertain_names, units_of
from stochupd.campaign.sampler import SamplerTable
from stochupd.campaign.tables import StructureCampaign
from stochupd.core.arrays import stream
from stochupd.core.errors import naming
from stochupd.core.limits import MAX_CANDIDATES
from stochupd.core.table import Table
from stochupd.distributions.priors import Prior
from stochupd.methods.parameters.strategies.plan import RunPlan
from stochupd.methods.parameters.strategies.table import RunsTable
from stochupd.methods.parameters.study import Candidate, ParametersStudy

_TRIAL_RUNS = 19
#: The released name of a sole candidate, in steps, random streams and the group ``stages``.
_SOLE = "posterior"


class CandidateTable(Table):
    """One of the models to compare. A table that it gives replaces the campaign's own, whole."""

    model: AnyModel | None = None
    """Default: the campaign's [model]."""
    parameters: Priors | None = None
    """Default: the campaign's [parameters]."""
    dependence: list[KnownDependence] | None = None
    """Default: those of the campaign's groups whose parameters it has."""
    constraints: Constraints | None = None
    """Default: those of the campaign's whose parameters it has."""


class ParametersCampaign(StructureCampaign):
    """One structure: what are its parameters, and what is the evidence for its model?"""

    method: Literal["parameters"]
    """Chooses this method."""
    likelihood: ErrorsTable = ErrorsTable()
    sampler: SamplerTable = SamplerTable()
    simulation: RunsTable = RunsTable()
    """For a slow model: how few runs, and how they are spent."""
    candidates: dict[str, CandidateTable] | None = Field(
        None, min_length=2, max_length=MAX_CANDIDATES
    )
    """Models to compare by their evidence, by name. The store holds the posterior of the best."""

    takes_modes: ClassVar[bool] = True

    def study(self) -> ParametersStudy:
        readers, priors, models, synthetic = {}, {}, {}, None
        tables = self.candidates or {_SOLE: CandidateTable()}
        for name, own in tables.items():
            with self._naming(name):
                readers[name], priors[name] = self._reader(own)
        first, *others = readers
        if self.measured:
            with self._naming(first):
                models[first], experiments = readers[first].read(self.measured)
        else:
            reader = self._reader(CandidateTable())[0] if self.candidates else readers[first]
            maker, experiments, synthetic = reader.planned(self.observations, self.seed)
            models, others = ({}, list(readers)) if self.candidates else ({first: maker}, [])
        for name in others:
            with self._naming(name):
                models[name] = readers[name].fitted_to(experiments)
        candidates = {
            name: Candidate(model, priors[name], units_of(readers[name].parameters, model))
            for name, model in models.items()
        }
        findings = readers[first].findings
        return ParametersStudy(
            model=experiments[0].loading.applied_to(models[first]),
            units=candidates[first].units,
            experiments=experiments,
            synthetic=synthetic,
            notes=readers[first].notes,
            candidates=candidates,
            errors=self.likelihood.settings(),
            settings=self.sampler.settings(),
            plan=RunPlan.of(
                self.simulation,
                {
                    name: (own.model or self.model, candidates[name].model, priors[name])
                    for name, own in tables.items()
                },
                experiments,
                synthetic,
            ),
            contradictions=[
                *findings.contradictions,
                *(c for m in models.values() for c in m.contradictions),
            ],
            corrections=findings.corrections,
        )

    @property
    def run_budget(self) -> float | None:
        simulation = self.simulation
        return simulation.max_runs or (None if simulation.chosen == "direct" else np.inf)

    def goes_on(self, stored: Mapping[str, Any]) -> bool:
        summary, before = (
            stored["summary"],
            stored["campaign"].get("simulation", {}).get("max_runs"),
        )
        spent = max(before or 0, summary["simulator_runs"])
        return summary.get("converged") is False and (self.simulation.max_runs or 0) > spent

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
        if observations is not None and observations.synthetic is not None:
            truth = dict.fromkeys(uncertain_names(parameters), 0.0)
            synthetic = observations.synthetic.model_copy(update={"parameters": truth})
            observations = observations.model_copy(update={"synthetic": synthetic})
        changes = {"model": model, "parameters": parameters, "observations": observations}
        changes["simulation"] = RunsTable()  # Its pool may suit only another candidate.
        return self.model_copy(update=changes | prior_keys(best, self) | {"candidates": None})

    def _reader(self, own: CandidateTable) -> tuple[ExperimentReader, Prior]:
        model, parameters = own.model or self.model, own.parameters or self.parameters
        prior = prior_of(**prior_keys(own, self))
        trials = np.vstack([prior.medians, prior.draw(_TRIAL_RUNS, stream(0, "trials"))])
        kind, modes = self.likelihood.kind, self.likelihood.modes
        return ExperimentReader(model.simulator(), parameters, trials, kind, modes), prior

    def _naming(self, name: str) -> AbstractContextManager[None]:
        return naming(f"candidates.{name}: " if self.candidates else "")
