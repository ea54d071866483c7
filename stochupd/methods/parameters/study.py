"""Updating the parameters of one structure, for one model or for several that are compared."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError
from stochupd.distributions.priors import JointPrior
from stochupd.inference.selection import compare
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.io.store.datasets import output_variable, outputs_dataset
from stochupd.likelihoods.misfits import ModalMisfit
from stochupd.methods.parameters import fit
from stochupd.methods.parameters.data import Comparison, Synthetic
from stochupd.methods.parameters.errors import Likelihood
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import inputs_dataset, simulate_group
from stochupd.runtime.study import Forecast, posterior_rows
from stochupd.runtime.tempering import sample_posterior, write_posterior

_PREDICTIVE_RUNS = 200
_PREDICTIVE_BYTES = 64 << 20
_TRIAL_RUNS, _TRIAL_SECONDS = 256, 3.0
#: The sampler's own processor time for each evaluation, with its checkpoints.
_SAMPLER_SECONDS = 2e-5


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model whose parameters are bound to the names of ``priors``."""

    model: Simulator
    priors: Mapping[str, Any]
    units: Mapping[str, str]

    def prior_rows(self, count: int, seed: int) -> Array:
        return JointPrior(self.priors).draw(count, stream(seed, "prior rows"))


@dataclass(frozen=True, eq=False)
class ParametersStudy:
    candidates: Mapping[str, Candidate]
    observations: Array | Synthetic
    comparison: Comparison
    settings: SamplerSettings
    notes: list[str]

    def __post_init__(self) -> None:
        # Building the likelihoods checks them, before any work is done.
        for candidate in self.candidates.values():
            self.comparison.likelihood(candidate.model, self._observed_or_stand_in())

    @property
    def _first(self) -> Candidate:
        return next(iter(self.candidates.values()))

    @property
    def model(self) -> Simulator:
        return self._first.model

    def _observed_or_stand_in(self) -> Array:
        if not isinstance(self.observations, Synthetic):
            return self.observations
        measured = self.comparison.measured
        self.observations.shares(measured)  # Checks the noise's keys.
        return np.ones((self.observations.tests, *measured.shape))

    def _ensemble_size(self) -> int:
        fitting = _PREDICTIVE_BYTES // (8 * math.prod(self.model.outputs.shape))
        return min(_PREDICTIVE_RUNS, self.settings.particles, max(fitting, 10))

    def forecast(self) -> Forecast:
        observed, measured = self._observed_or_stand_in(), self.comparison.measured
        runs, notes, warnings = 2 * self._ensemble_size(), list(self.notes), []
        for name, candidate in self.candidates.items():
            likelihood, chosen = self.comparison.likelihood(candidate.model, observed)
            notes += chosen
            dimension = len(candidate.priors) + len(likelihood.errors.priors)
            runs += self.settings.expected_evaluations(dimension)
            doubts = fit.too_few_data(likelihood)
            if not isinstance(self.observations, Synthetic):
                doubts += fit.out_of_reach(likelihood, _trials(candidate), observed, measured)
            warnings += [self._labelled(name, doubt) for doubt in doubts]
        draws = self.settings.chains * self.settings.particles * (dimension + 1)
        kept = observed.size + 2 * self._ensemble_size() * math.prod(self.model.outputs.shape)
        return Forecast(
            typical=JointPrior(self._first.priors).medians,
            runs=runs,
            other_seconds=runs * _SAMPLER_SECONDS,
            store_bytes=8 * (draws + kept) + 100_000,
            notes=list(dict.fromkeys(notes)),
            warnings=warnings,
        )

    def run(self, context: Context) -> dict[str, Any]:
        observed = self._observe(context)
        likelihoods, posteriors = {}, {}
        for name, candidate in self.candidates.items():
            likelihoods[name], notes = self.comparison.likelihood(candidate.model, observed)
            for note in (*self.notes, *candidate.model.notes, *notes):
                context.note(note)
            posteriors[name] = self._sample(context, name, likelihoods[name])
        findings = compare(posteriors) if len(posteriors) > 1 else {}
        best = findings.get("best") or next(iter(posteriors))
        candidate = self.candidates[best]
        likelihood, posterior = likelihoods[best], posteriors[best]
        names = [*candidate.priors, *likelihood.errors.priors]
        quantities = dict(zip(names, np.moveaxis(posterior.samples, 2, 0), strict=True))
        units = {**candidate.units, **likelihood.errors.units}
        findings |= write_posterior(context, posterior, quantities, units)
        findings["likelihood_evaluations"] = sum(one.evaluations for one in posteriors.values())
        if unfinished := [one.status for one in posteriors.values() if not one.complete]:
            return findings | {"status": unfinished[0]}
        if isinstance(self.observations, Synthetic):
            truth = self.observations.truth
            findings["truth"] = {name: truth[name] for name in candidate.priors if name in truth}
        return findings | self._judge_fit(context, candidate, likelihood, posterior, observed)

    def _observe(self, context: Context) -> Array:
        source, measured = self.observations, self.comparison.measured
        if isinstance(source, Synthetic):
            made = context.step("synthetic", lambda: source.make(measured, context.seed))
            observed = made["values"]
            context.note("The observations are synthetic.")
        else:
            observed = source
        context.store.write_group("observed_data", outputs_dataset(observed, measured))
        return observed

    def _sample(self, context: Context, name: str, likelihood: Likelihood) -> Posterior:
        model = likelihood.model
        priors = {**self.candidates[name].priors, **likelihood.errors.priors}
        try:
            posterior = sample_posterior(
                context, name, priors, likelihood, self.settings, model.block
            )
        except InputError as error:
            raise InputError(self._labelled(name, str(error))) from None
        doubts = [*posterior.warnings, *posterior.bound_warnings, *fit.too_few_data(likelihood)]
        for doubt in doubts:
            context.warn(self._labelled(name, doubt))
        for doubt in model.warnings:
            context.warn(doubt)
        return posterior

    def _labelled(self, name: str, message: str) -> str:
        return f"{name}: {message}" if len(self.candidates) > 1 else message

    def _judge_fit(
        self,
        context: Context,
        candidate: Candidate,
        likelihood: Likelihood,
        posterior: Posterior,
        observed: Array,
    ) -> dict[str, Any]:
        """Write the model's outputs under the prior and the posterior, and compare them."""
        model, count = candidate.model, self._ensemble_size()
        draws = posterior.samples.transpose(1, 0, 2).reshape(-1, posterior.samples.shape[2])
        ensembles = {
            "prior_predictive": candidate.prior_rows(count, context.seed),
            "posterior_predictive": draws[:count, : len(model.parameters)],
        }
        context.report("simulating the ensembles")
        simulated = []
        for group, rows in ensembles.items():
            simulate_group(context, group, model, rows, inputs_dataset(model, rows))
            stored = context.store.read_group(group)
            simulated.append(stored[output_variable(model.outputs)].to_numpy())
        predicted = simulated[1]
        # With the posterior's runs, a vague prior is not mistaken for one that misses the data.
        reached = np.concatenate(simulated)
        for doubt in fit.out_of_reach(likelihood, reached, observed, self.comparison.measured):
            context.warn(doubt)
        for doubt in fit.poor_fit(likelihood, predicted):
            context.warn(doubt)
        if isinstance(likelihood.misfit, ModalMisfit):
            context.store.write_group("modes", fit.paired_modes(likelihood.misfit, predicted))
        return {"rms_errors": fit.rms_errors(likelihood, predicted)}

    def parameter_draws(
        self, tree: xr.DataTree, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return posterior_rows(tree, self.model.parameters, count, rng)


def _trials(candidate: Candidate) -> Array:
    """The outputs of runs across the prior, as many as fit into a few seconds."""
    model, rows = candidate.model, candidate.prior_rows(_TRIAL_RUNS, 0)
    deadline, outputs = time.monotonic() + _TRIAL_SECONDS, []
    for start in range(0, len(rows), model.block):
        outputs.append(model(rows[start : start + model.block]))
        if time.monotonic() > deadline or sum(one.nbytes for one in outputs) > _PREDICTIVE_BYTES:
            break
    return np.concatenate(outputs)
