"""The method ``manifold``, from observations to the store."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochupd.core.arrays import Array, stream
from stochupd.distributions.transform import StandardisedPrior
from stochupd.inference.tmcmc.weights import resample
from stochupd.io.store.datasets import draws_dataset, outputs_dataset
from stochupd.likelihoods.errors import ErrorModel
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.prior_predictive import prior_predictive_warnings
from stochupd.methods.manifold.exploring import ManifoldTable, explore
from stochupd.methods.manifold.fit import MeasureOfFit
from stochupd.methods.manifold.groups import branches_dataset, manifold_dataset, weighted_samples
from stochupd.methods.manifold.verdict import describe
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import simulate_group
from stochupd.runtime.estimates import estimate
from stochupd.runtime.study import CostEstimate, Study

_DRAWS = 4000
_PREDICTIVE_RUNS = 64
_TRIALS = 16
#: What the cost estimate assumes: Jacobians for each start, points, and Jacobians for each point.
_SEARCH_COST, _POINTS, _POINT_COST = 60, 200, 4


@dataclass(frozen=True, eq=False)
class ManifoldStudy(Study):
    space: StandardisedPrior
    #: Of each channel's errors, where they are known.
    deviations: Array | None
    settings: ManifoldTable

    def measure_of_fit(self, experiments: list[Experiment]) -> MeasureOfFit:
        if self.deviations is not None:
            errors = ErrorModel.common(self.deviations)
        elif len(set(self.model.outputs.units)) == 1:
            errors = ErrorModel.common(np.ones(len(self.model.outputs.channels)), None)
        else:  # Eq. 2 adds up the channels' errors, which needs them in the same units.
            rms = np.sqrt(np.mean(np.square(np.atleast_3d(experiments[0].values)), axis=(0, 2)))
            errors = ErrorModel.common(np.where(rms > 0, rms, 1.0), None)
        return MeasureOfFit(self.model, experiments, errors, self.space)

    def estimate_cost(self) -> CostEstimate:
        space, outputs, observed = self.space, self.model.outputs, self.experiments[0].values
        warnings = []
        if self.synthetic is None:
            trials = space.parameters(space.spread(_TRIALS, stream(0, "forecast")))
            warnings = prior_predictive_warnings(self.model(trials), observed, outputs)
        jacobians = self.settings.searches * _SEARCH_COST + _POINTS * _POINT_COST
        values = observed.size + _PREDICTIVE_RUNS * math.prod(outputs.shape)
        return CostEstimate(
            typical=space.parameters(np.zeros(space.size)),
            runs=jacobians * (space.size + 1),
            other_seconds=3.0,
            store_bytes=8 * (values + (_DRAWS + _POINTS) * space.size),
            notes=[
                f"The estimate is for a manifold of {_POINTS} points, at about "
                f"{_POINT_COST * (space.size + 1)} runs each. Its size shows only during the run."
            ],
            warnings=warnings,
        )

    def run(self, context: Context) -> dict[str, Any]:
        store, names, experiments = context.store, self.space.names, self.observe(context)
        store.write_group(
            "observed_data", outputs_dataset(experiments[0].values, self.model.outputs)
        )
        manifold = explore(context, self.measure_of_fit(experiments), self.settings)
        findings = describe(context, manifold)
        store.write_group("manifold", manifold_dataset(manifold, self.units))
        store.write_group("branches", branches_dataset(manifold, self.units))

        samples, weights = weighted_samples(manifold)
        rng = stream(context.seed, "draws")
        draws = rng.permutation(samples[resample(weights, _DRAWS, rng)])
        store.write_group(
            "posterior", draws_dataset(dict(zip(names, draws.T, strict=True)), self.units)
        )
        context.report("simulating the posterior")
        simulate_group(context, "posterior_predictive", self.model, draws[:_PREDICTIVE_RUNS])

        findings["estimates"] = {
            name: estimate(values, weights) for name, values in zip(names, samples.T, strict=True)
        }
        return findings
