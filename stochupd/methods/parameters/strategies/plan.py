"""A campaign's budget of runs, and the strategy that spends it for each candidate."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import xarray as xr

from stochupd.campaign.identity import model_identity
from stochupd.campaign.models.base import ModelTable
from stochupd.core.errors import InputError, naming
from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.likelihood import Likelihood
from stochupd.methods.parameters.strategies.laplace import LaplaceFit
from stochupd.methods.parameters.strategies.pool import LoadedModel, RunPool, earlier_runs
from stochupd.methods.parameters.strategies.rounds import SurrogateRounds
from stochupd.methods.parameters.strategies.strategy import Answer, Task, sample_directly
from stochupd.methods.parameters.strategies.table import (
    RunsTable,
    StrategyName,
    fewest_points,
    usual_points,
)
from stochupd.models.adapters.trials import trial_runs
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context
from stochupd.runtime.synthetic import Synthetic


class _Setting(NamedTuple):
    """A candidate's model under each loading."""

    prior: Prior
    loaded: list[LoadedModel]
    earlier: list[xr.Dataset]

    @property
    def cost(self) -> int:
        return sum(one.model.runs_a_row for one in self.loaded)


@dataclass(frozen=True, eq=False)
class RunPlan:
    table: RunsTable
    candidates: Mapping[str, _Setting]
    #: The runs of trials and of synthetic observations.
    preliminary: int

    @classmethod
    def of(
        cls,
        table: RunsTable,
        candidates: Mapping[str, tuple[ModelTable, Simulator, Prior]],
        experiments: Sequence[Experiment],
        synthetic: Synthetic | None,
    ) -> Self:
        settings = {}
        for name, (model_table, model, prior) in candidates.items():
            loaded, earlier = _under_each_loading(model_table, model, experiments), []
            if table.pool is not None:
                with naming("simulation.pool: "):
                    earlier = earlier_runs(table.pool, loaded, optional=len(candidates) > 1)
            settings[name] = _Setting(prior, loaded, earlier)
        if table.pool is not None and not any(one.earlier for one in settings.values()):
            raise InputError(f"simulation.pool: the runs in {table.pool} suit no candidate.")
        return cls(table, settings, trial_runs() + (synthetic is not None))

    @property
    def strategy(self) -> StrategyName:
        return self.table.chosen

    @property
    def max_runs(self) -> float:
        default = math.inf if self.strategy == "direct" else self._usual(self.strategy)
        return self.table.max_runs or default

    def _usual(self, strategy: StrategyName) -> int:
        each = (
            usual_points(strategy, len(c.prior.names)) * c.cost for c in self.candidates.values()
        )
        return self.preliminary + sum(each)

    def require_enough(self, directly: int) -> None:
        """Refuse a budget that cannot work. The direct strategy takes at least so many runs."""
        needs = [
            max(fewest_points(self.strategy, len(one.prior.names)) - _length(one.earlier), 0)
            * one.cost
            for one in self.candidates.values()
        ]
        least = self.preliminary + (
            directly if self.strategy == "direct" else len(needs) * max(needs)
        )
        if self.max_runs < least:
            size = max(len(one.prior.names) for one in self.candidates.values())
            usual = (
                "Leave strategy out to use the surrogate"
                if self.strategy == "direct"
                else f"About {self._usual(self.strategy):,} are usual"
            )
            raise InputError(
                f"simulation.max_runs is {self.max_runs:,}, but strategy {self.strategy} needs at "
                f"least {least:,} runs for {size} parameters. {usual}."
            )

    def expected_runs(self, directly: int) -> int:
        return int(min(self.max_runs, directly if self.strategy == "direct" else math.inf))

    @property
    def expected_bytes(self) -> int:
        if self.strategy == "direct":
            return 0
        one = next(iter(self.candidates.values()))
        values = sum(math.prod(loaded.model.outputs.shape) for loaded in one.loaded)
        return int(8 * values * (self.max_runs // one.cost + _length(one.earlier)))

    @property
    def advice(self) -> tuple[str, int] | None:
        """As ``CostEstimate.cheaper``."""
        runs = self._usual("surrogate")
        keys = f'[simulation] strategy = "surrogate" and max_runs = {runs}'
        return (keys, runs) if self.strategy == "direct" else None

    def strategies(
        self, context: Context, likelihoods: Mapping[str, Likelihood], settings: SamplerSettings
    ) -> dict[str, Callable[[Task], Answer]]:
        if self.strategy == "direct":
            return dict.fromkeys(likelihoods, partial(sample_directly, context, settings=settings))
        found: dict[str, Callable[[Task], Answer]] = {}
        groups = 0
        for name, (prior, loaded, earlier) in self.candidates.items():
            pool = RunPool(context, name, loaded, likelihoods[name], groups)
            pool.start(earlier)
            groups += len(loaded)
            found[name] = (
                LaplaceFit(context, pool, prior, settings)
                if self.strategy == "laplace"
                else SurrogateRounds(context, pool, prior, settings, self.table.batch)
            )
        return found


def _length(earlier: Sequence[xr.Dataset]) -> int:
    return earlier[0].sizes["sample"] if earlier else 0


def _under_each_loading(
    table: ModelTable, model: Simulator, experiments: Sequence[Experiment]
) -> list[LoadedModel]:
    sharing, identity = defaultdict(list), model_identity(table)
    for number, one in enumerate(experiments):
        sharing[one.loading.fingerprint].append(number)
    constants = {f"parameters.{k}": v for k, v in model.constants.items() if not math.isnan(v)}
    identity = identity.extended({"the uncertain parameters": sorted(model.parameters)} | constants)
    return [
        LoadedModel(
            experiments[numbers[0]].loading.applied_to(model),
            identity.extended({"the experiment's loading": loading}),
            numbers,
        )
        for loading, numbers in sharing.items()
    ]
