"""Updating the parameters of one structure, for one model or for several that are compared."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, stream
from stochupd.core.errors import naming
from stochupd.distributions.priors import Prior
from stochupd.inference.selection import compare
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.io.store.datasets import output_variable
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.likelihood import ErrorSettings, Likelihood
from stochupd.likelihoods.misfit import Misfit
from stochupd.likelihoods.prior_predictive import prior_predictive_warnings
from stochupd.methods.parameters.judging import BestFit
from stochupd.models.simulator import Simulator
from stochupd.runtime import prior_checks
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import simulate_group
from stochupd.runtime.residuals import numbered, write_observed
from stochupd.runtime.study import CostEstimate, Study
from stochupd.runtime.tempering import sample_posterior, write_posterior

_PREDICTIVE_RUNS = 200
_PREDICTIVE_BYTES = 64 << 20
_TRIAL_RUNS, _TRIAL_SECONDS = 256, 3.0
#: The range of fewer runs than this says little of what the prior can produce.
_FEWEST_FOR_RANGE = 16
#: The sampler's own processor time for each evaluation, with its checkpoints.
_SAMPLER_SECONDS = 2e-5
#: What the steps of later posteriors add to their names, once the residuals have chosen errors.
_AGAIN, _DISCOUNTED = ", errors chosen", ", errors discounted"


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model whose parameters are bound to the names of ``prior``."""

    model: Simulator
    prior: Prior
    units: Mapping[str, str]

    def prior_rows(self, count: int, seed: int) -> Array:
        return self.prior.draw(count, stream(seed, "prior rows"))

    def trials(self, model: Simulator, seconds: float) -> Array:
        """The outputs of a view of the model across the prior, as many as fit into ``seconds``."""
        rows, deadline, outputs = self.prior_rows(_TRIAL_RUNS, 0), time.monotonic() + seconds, []
        rows[0] = self.prior.medians  # A slow model may get no other run.
        for start in range(0, len(rows), model.block):
            outputs.append(model(rows[start : start + model.block]))
            if time.monotonic() > deadline or len(outputs) * outputs[0].nbytes > _PREDICTIVE_BYTES:
                break
        return np.concatenate(outputs)


@dataclass(frozen=True, eq=False)
class ParametersStudy(Study):
    candidates: Mapping[str, Candidate]
    errors: ErrorSettings
    settings: SamplerSettings

    def __post_init__(self) -> None:
        # Building them checks them, before any work is done.
        parts = [part for one in self._likelihoods(self.experiments).values() for part in one.parts]
        self.corrections.extend(clause for part in parts for clause in part.misfit.corrections)

    def estimate_cost(self) -> CostEstimate:
        runs, notes, warnings = 0, [], []
        for name, likelihood in self._likelihoods(self.experiments).items():
            notes += likelihood.notes
            dimension = len(likelihood.model.parameters) + len(likelihood.quantities)
            runs += self.settings.expected_evaluations(dimension)
            doubts, seconds = likelihood.too_few_data(), _TRIAL_SECONDS / len(likelihood.parts)
            for model, misfit, *_ in likelihood.parts if self.synthetic is None else ():
                doubts += _out_of_range(misfit, self.candidates[name].trials(model, seconds))
            warnings += [self._label(name) + doubt for doubt in doubts]
        if any(one.points > 1 for one in self.experiments) and self.errors.correlation is None:
            notes.append(
                "If the residuals are correlated, a second posterior takes twice as long again."
            )
        runs = (runs + 2 * self._ensemble_size) * len(self.experiments)
        draws = self.settings.chains * self.settings.particles * (dimension + 1)
        kept = sum(
            3 * one.values.size + 2 * self._ensemble_size * one.values[0].size
            for one in self.experiments
        )
        typical = next(iter(self.candidates.values())).prior.medians
        size = 8 * (draws + kept) + 100_000
        return CostEstimate(typical, runs, runs * _SAMPLER_SECONDS, size, notes, warnings)

    def run(self, context: Context) -> dict[str, Any]:
        experiments = self.observe(context)
        write_observed(context, experiments)
        likelihoods = self._likelihoods(experiments)
        posteriors, best, fit = self._sample(context, likelihoods, "")
        evaluations = sum(one.evaluations for one in posteriors.values())
        if (white := fit) is not None and (chosen := white.choice()) is not None:
            likelihoods = self._likelihoods(experiments, chosen)
            posteriors, best, fit = self._sample(context, likelihoods, _AGAIN)
            evaluations += sum(one.evaluations for one in posteriors.values())
            if fit is not None and (discounted := white.discounted(fit)) is not None:
                chosen, likelihoods = discounted, self._likelihoods(experiments, discounted)
                posteriors, best, fit = self._sample(context, likelihoods, _DISCOUNTED)
                evaluations += sum(one.evaluations for one in posteriors.values())
            white.explain(chosen)
        for name, likelihood in likelihoods.items():
            self._warn(context, name, likelihood, posteriors[name])

        models = {name: one.model for name, one in self.candidates.items()}
        findings = prior_checks.weigh_evidence(context, posteriors, models)
        candidate = self.candidates[best]
        likelihood, posterior = likelihoods[best], posteriors[best]
        names = [*candidate.prior.names, *likelihood.quantities]
        quantities = dict(zip(names, np.moveaxis(posterior.samples, 2, 0), strict=True))
        units = {**candidate.units, **{k: one.units for k, one in likelihood.quantities.items()}}
        findings |= write_posterior(context, posterior, quantities, units)
        findings["likelihood_evaluations"] = evaluations
        if fit is None:
            return findings | {
                "status": next(p.status for p in posteriors.values() if not p.complete)
            }
        prior = candidate.prior.extended(likelihood.priors)
        prior_checks.write_prior(context, prior, posterior.draws, units)
        predicted = self._ensembles(context, candidate, likelihood, posterior)
        context.warn(*likelihood.poor_fit(predicted))
        return findings | {
            "errors": fit.publish(predicted),
            "rms_errors": likelihood.rms_errors(predicted),
        }

    @property
    def _ensemble_size(self) -> int:
        outputs = max(
            math.prod(self.model.outputs.shape), sum(e.values[0].size for e in self.experiments)
        )
        return min(
            _PREDICTIVE_RUNS, self.settings.particles, max(_PREDICTIVE_BYTES // (8 * outputs), 10)
        )

    def _label(self, name: str) -> str:
        return f"{name}: " if len(self.candidates) > 1 else ""

    def _likelihoods(
        self, experiments: list[Experiment], chosen: ErrorSettings | None = None
    ) -> dict[str, Likelihood]:
        likelihoods = {}
        for name, candidate in self.candidates.items():
            with naming(self._label(f"candidates.{name}")):
                likelihoods[name] = Likelihood(candidate.model, experiments, self.errors, chosen)
        return likelihoods

    def _sample(
        self, context: Context, likelihoods: dict[str, Likelihood], attempt: str
    ) -> tuple[dict[str, Posterior], str, BestFit | None]:
        """Each candidate's posterior, the best candidate, and its fit if all are complete."""
        posteriors = {}
        for name, likelihood in likelihoods.items():
            context.note(*likelihood.model.notes, *likelihood.notes)
            prior = self.candidates[name].prior.extended(likelihood.priors)
            block = min(part.model.block for part in likelihood.parts)
            with naming(self._label(f"candidates.{name}")), prior_checks.suggesting_constraints():
                posterior = sample_posterior(
                    context, name + attempt, prior, likelihood, self.settings, block
                )
            posteriors[name] = prior_checks.with_prior_doubts(posterior, prior)
        best = compare(posteriors)["best"]
        if not all(posterior.complete for posterior in posteriors.values()):
            return posteriors, best, None
        return (
            posteriors,
            best,
            BestFit(context, best + attempt, likelihoods[best], posteriors[best]),
        )

    def _warn(
        self, context: Context, name: str, likelihood: Likelihood, posterior: Posterior
    ) -> None:
        # The errors' correlation and tails have plain meanings at their bounds.
        shapes = [quantity for quantity in likelihood.quantities if not quantity.endswith("_sd")]
        at_bounds = [
            one for one in posterior.bound_warnings if not any(f" {q} " in one for q in shapes)
        ]
        doubts = [*posterior.warnings, *at_bounds, *likelihood.too_few_data()]
        context.warn(*(self._label(name) + doubt for doubt in doubts), *likelihood.model.warnings)

    def _ensembles(
        self, context: Context, candidate: Candidate, likelihood: Likelihood, posterior: Posterior
    ) -> list[Array]:
        """Write each experiment's outputs under the prior and posterior, and return the latter."""
        ensembles = {
            "prior_predictive": candidate.prior_rows(self._ensemble_size, context.seed),
            "posterior_predictive": posterior.draws[
                : self._ensemble_size, : len(candidate.prior.names)
            ],
        }
        context.report("simulating the ensembles")
        predicted = []
        for index, (model, misfit, errors, _) in enumerate(likelihood.parts):
            simulated = []
            for group, rows in ensembles.items():
                simulate_group(context, numbered(group, index), model, rows)
                stored = context.store.read_group(numbered(group, index))
                simulated.append(stored[output_variable(model.outputs)].to_numpy())
            # With the posterior's runs, a vague prior is not mistaken for one that misses the data.
            context.warn(*_out_of_range(misfit, np.concatenate(simulated)))
            sampled = likelihood.sampled_for(errors, posterior.draws[: self._ensemble_size])
            notes, doubts = misfit.remarks(simulated[1], errors.standard_deviations(sampled))
            context.note(*notes)
            context.warn(*doubts)
            for group, variables in misfit.groups(simulated[1]).items():
                context.store.write_group(numbered(group, index), xr.Dataset(variables))
            predicted.append(simulated[1])
        return predicted


def _out_of_range(misfit: Misfit, simulated: Array) -> list[str]:
    """A warning, if the observations lie far outside the ``simulated`` outputs."""
    found = prior_predictive_warnings(
        *misfit.ranged(simulated), misfit.experiment.outputs, fewest=_FEWEST_FOR_RANGE
    )
    return [f"{warning} {misfit.range_advice}".rstrip() for warning in found]
