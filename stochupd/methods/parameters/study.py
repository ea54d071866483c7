"""Updating the parameters of one structure, for one model or for several that are compared."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError
from stochupd.distributions.priors import Prior
from stochupd.inference.selection import compare
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.io.store.datasets import output_variable, outputs_dataset
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.likelihood import Likelihood
from stochupd.likelihoods.misfit import Misfit
from stochupd.likelihoods.prior_predictive import prior_predictive_warnings
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import simulate_group
from stochupd.runtime.study import CostEstimate, Study
from stochupd.runtime.tempering import sample_posterior, write_posterior

_PREDICTIVE_RUNS = 200
_PREDICTIVE_BYTES = 64 << 20
_TRIAL_RUNS, _TRIAL_SECONDS = 256, 3.0
#: The range of fewer runs than this says little of what the prior can produce.
_FEWEST_FOR_RANGE = 16
#: The sampler's own processor time for each evaluation, with its checkpoints.
_SAMPLER_SECONDS = 2e-5


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model whose parameters are bound to the names of ``prior``."""

    model: Simulator
    prior: Prior
    units: Mapping[str, str]

    def prior_rows(self, count: int, seed: int) -> Array:
        return self.prior.draw(count, stream(seed, "prior rows"))

    def trials(self) -> Array:
        """The outputs of runs across the prior, as many as fit into a few seconds."""
        model, rows = self.model, self.prior_rows(_TRIAL_RUNS, 0)
        deadline, outputs = time.monotonic() + _TRIAL_SECONDS, []
        for start in range(0, len(rows), model.block):
            outputs.append(model(rows[start : start + model.block]))
            if time.monotonic() > deadline or len(outputs) * outputs[0].nbytes > _PREDICTIVE_BYTES:
                break
        return np.concatenate(outputs)


@dataclass(frozen=True, eq=False)
class ParametersStudy(Study):
    candidates: Mapping[str, Candidate]
    likelihood: Callable[[Simulator, list[Experiment]], Likelihood]
    settings: SamplerSettings

    def __post_init__(self) -> None:
        self._likelihoods(self.experiments)  # Building them checks them, before any work is done.

    def estimate_cost(self) -> CostEstimate:
        runs, notes, warnings = 2 * self._ensemble_size, [], []
        for name, likelihood in self._likelihoods(self.experiments).items():
            notes += likelihood.notes
            dimension = len(likelihood.model.parameters) + len(likelihood.errors.priors)
            runs += self.settings.expected_evaluations(dimension)
            doubts = likelihood.too_few_data()
            if self.synthetic is None:
                doubts += _out_of_range(likelihood.misfits[0], self.candidates[name].trials())
            warnings += [self._labelled(name, doubt) for doubt in doubts]
        draws = self.settings.chains * self.settings.particles * (dimension + 1)
        kept = sum(experiment.values.size for experiment in self.experiments)
        kept += 2 * self._ensemble_size * math.prod(self.model.outputs.shape)
        typical = next(iter(self.candidates.values())).prior.medians
        size = 8 * (draws + kept) + 100_000
        return CostEstimate(typical, runs, runs * _SAMPLER_SECONDS, size, notes, warnings)

    def run(self, context: Context) -> dict[str, Any]:
        experiments = self.observe(context)
        observed = outputs_dataset(experiments[0].values, experiments[0].outputs)
        context.store.write_group("observed_data", observed)
        likelihoods = self._likelihoods(experiments)
        posteriors = {name: self._sample(context, name, one) for name, one in likelihoods.items()}

        findings = compare(posteriors) if len(posteriors) > 1 else {}
        best = findings.get("best") or next(iter(posteriors))
        candidate = self.candidates[best]
        likelihood, posterior = likelihoods[best], posteriors[best]
        names = [*candidate.prior.names, *likelihood.errors.priors]
        quantities = dict(zip(names, np.moveaxis(posterior.samples, 2, 0), strict=True))
        units = {**candidate.units, **likelihood.errors.units}
        findings |= write_posterior(context, posterior, quantities, units)
        findings["likelihood_evaluations"] = sum(one.evaluations for one in posteriors.values())
        if unfinished := [one.status for one in posteriors.values() if not one.complete]:
            return findings | {"status": unfinished[0]}
        return findings | self._judge_fit(context, candidate, likelihood, posterior)

    @property
    def _ensemble_size(self) -> int:
        fitting = _PREDICTIVE_BYTES // (8 * math.prod(self.model.outputs.shape))
        return min(_PREDICTIVE_RUNS, self.settings.particles, max(fitting, 10))

    def _likelihoods(self, experiments: list[Experiment]) -> dict[str, Likelihood]:
        likelihoods = {}
        for name, candidate in self.candidates.items():
            with self._naming(name):
                likelihoods[name] = self.likelihood(candidate.model, experiments)
        return likelihoods

    def _sample(self, context: Context, name: str, likelihood: Likelihood) -> Posterior:
        model, prior = likelihood.model, self.candidates[name].prior
        context.note(*model.notes, *likelihood.notes)
        with self._naming(name):
            prior = prior.extended(likelihood.errors.priors)
            posterior = sample_posterior(
                context, name, prior, likelihood, self.settings, model.block
            )
        doubts = [*posterior.warnings, *posterior.bound_warnings, *likelihood.too_few_data()]
        context.warn(*(self._labelled(name, doubt) for doubt in doubts), *model.warnings)
        return posterior

    def _labelled(self, name: str, message: str) -> str:
        return f"{name}: {message}" if len(self.candidates) > 1 else message

    @contextmanager
    def _naming(self, name: str) -> Iterator[None]:
        """Put the candidate's name before the message of an ``InputError``."""
        try:
            yield
        except InputError as error:
            raise InputError(self._labelled(f"candidates.{name}", str(error))) from None

    def _judge_fit(
        self, context: Context, candidate: Candidate, likelihood: Likelihood, posterior: Posterior
    ) -> dict[str, Any]:
        """Write the model's outputs under the prior and the posterior, and compare them."""
        model, count, [misfit] = candidate.model, self._ensemble_size, likelihood.misfits
        ensembles = {
            "prior_predictive": candidate.prior_rows(count, context.seed),
            "posterior_predictive": posterior.draws[:count, : len(model.parameters)],
        }
        context.report("simulating the ensembles")
        simulated = []
        for group, rows in ensembles.items():
            simulate_group(context, group, model, rows)
            stored = context.store.read_group(group)
            simulated.append(stored[output_variable(model.outputs)].to_numpy())
        # With the posterior's runs, a vague prior is not mistaken for one that misses the data.
        context.warn(*_out_of_range(misfit, np.concatenate(simulated)))
        squares = likelihood.squares(simulated[1:])
        context.warn(*likelihood.poor_fit(squares))
        for group, variables in misfit.groups(simulated[1]).items():
            context.store.write_group(group, xr.Dataset(variables))
        return {"rms_errors": likelihood.rms_errors(squares)}


def _out_of_range(misfit: Misfit, simulated: Array) -> list[str]:
    """A warning, if the observations lie far outside the ``simulated`` outputs."""
    if np.isfinite(simulated.reshape(len(simulated), -1)[:, 0]).sum() < _FEWEST_FOR_RANGE:
        return []
    return prior_predictive_warnings(*misfit.ranged(simulated), misfit.experiment.outputs)
