"""The method ``manifold``, from observations to the store."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, stream
from stochupd.inference.tmcmc.weights import resample
from stochupd.io.store.datasets import draws_dataset, outputs_dataset
from stochupd.likelihoods.prior_predictive import reach_warning
from stochupd.methods.manifold.exploring import Settings, explore
from stochupd.methods.manifold.fit import Fit
from stochupd.methods.manifold.groups import branches_dataset, manifold_dataset, weighted_samples
from stochupd.methods.manifold.verdict import describe
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import inputs_dataset, simulate_group
from stochupd.runtime.estimates import estimate
from stochupd.runtime.study import Forecast, posterior_rows

_DRAWS = 4000
_PREDICTIVE_RUNS = 64
_TRIALS = 16
#: What ``forecast`` assumes: Jacobians for each start, points, and Jacobians for each point.
_SEARCH_COST, _POINTS, _POINT_COST = 60, 200, 4


@dataclass(frozen=True, eq=False)
class ManifoldStudy:
    fit: Fit
    settings: Settings
    units: dict[str, str]
    notes: list[str]
    #: A synthetic study's true values, which only the summary sees.
    truth: dict[str, float]

    @property
    def model(self) -> Simulator:
        return self.fit.model

    def forecast(self) -> Forecast:
        fit, size = self.fit, self.fit.space.size
        trials = fit.space.parameters(fit.space.spread(_TRIALS, stream(0, "forecast")))
        warning = reach_warning(self.model(trials), fit.observed, self.model.outputs)
        jacobians = self.settings.starts * _SEARCH_COST + _POINTS * _POINT_COST
        values = int(np.prod(self.model.outputs.shape))
        return Forecast(
            typical=fit.space.parameters(np.zeros(size)),
            runs=jacobians * (size + 1),
            other_seconds=3.0,
            store_bytes=8 * (fit.count + _PREDICTIVE_RUNS * values + (_DRAWS + _POINTS) * size),
            notes=[
                *self.notes,
                f"The forecast is for a manifold of {_POINTS} points, at about "
                f"{_POINT_COST * (size + 1)} runs each. Its real size shows only during the run.",
            ],
            warnings=[warning] if warning else [],
        )

    def run(self, context: Context) -> dict[str, Any]:
        store, names = context.store, self.fit.space.names
        for note in self.notes:
            context.note(note)
        store.write_group("observed_data", outputs_dataset(self.fit.observed, self.model.outputs))
        manifold = explore(context, self.fit, self.settings)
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
        rows = draws[:_PREDICTIVE_RUNS]
        beside = inputs_dataset(self.model, rows)
        simulate_group(context, "posterior_predictive", self.model, rows, beside)
        findings["estimates"] = {
            name: estimate(values, weights) for name, values in zip(names, samples.T, strict=True)
        }
        return findings | ({"truth": self.truth} if self.truth else {})

    def parameter_draws(
        self, tree: xr.DataTree, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draws, not the points of Eq. 7: those lack the thickness, so understate the spread."""
        return posterior_rows(tree, self.model.parameters, count, rng)
