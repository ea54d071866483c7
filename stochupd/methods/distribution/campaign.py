"""``method = "distribution"``."""

import json
import math
from typing import Annotated, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from stochupd.campaign.identity import Identity, model_identity
from stochupd.campaign.observations import ObservationsTable
from stochupd.campaign.priors import constants_of, units_of
from stochupd.campaign.sampler import SamplerTable
from stochupd.campaign.tables import MethodTables
from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_CANDIDATES, MAX_PARAMETERS
from stochupd.core.table import NumberIsConstant, ParameterName
from stochupd.methods.distribution.budget import default_pool_size
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.observing import Synthetic, require_scatter
from stochupd.methods.distribution.pool import Pool, Region
from stochupd.methods.distribution.study import DistributionStudy, SimulationSettings
from stochupd.methods.distribution.synthetic import SyntheticSpecimens
from stochupd.methods.distribution.tables import (
    DependenceTable,
    LikelihoodTable,
    MarginalTable,
    SimulationTable,
    StaircaseTable,
)
from stochupd.models.simulator import Simulator

_FEWEST_OBSERVATIONS = 5
_TRIAL_ROWS = 32


class Specimens(ObservationsTable):
    """What was measured: a row, or a set of signals, for each specimen or test."""

    synthetic: SyntheticSpecimens | None = None
    """Where nothing was measured: observations that the model makes from a known truth."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.synthetic is None:
            self.one_of("file", "values", "synthetic")
        return self


class DistributionCampaign(MethodTables):
    """The joint distribution of the parameters, from many specimens or tests."""

    parameters: dict[ParameterName, Annotated[MarginalTable, NumberIsConstant]] = Field(
        min_length=1, max_length=MAX_PARAMETERS
    )
    """What is known of each of the model's parameters."""
    dependence: list[DependenceTable] = Field(default_factory=list)
    """Groups of dependent parameters."""
    observations: Specimens
    """The measurements."""
    staircase: StaircaseTable = StaircaseTable()
    """Settings of the staircase densities."""
    likelihood: LikelihoodTable = LikelihoodTable()
    """How outputs are compared with the observations."""
    simulation: SimulationTable = SimulationTable()
    """How the simulator runs are spent."""
    sampler: SamplerTable = SamplerTable()
    """The sampler. With bhattacharyya or direct, its defaults are 500 particles and at most 12
    moves. With direct, only a class selection has a last pass, and signals get 150 particles and
    6 moves."""

    @model_validator(mode="after")
    def _classes_exist(self) -> Self:
        groups = self._classes().groups
        if math.prod(len(group.copulas) for group in groups) > MAX_CANDIDATES:
            raise ValueError(
                f"dependence: the lists of copulas make over {MAX_CANDIDATES} classes."
            )
        self._classes().candidates()
        return self

    def _classes(self) -> Classes:
        marginals = {
            name: table.marginal(self.staircase)
            for name, table in self.parameters.items()
            if table.constant is None
        }
        return Classes(marginals, tuple(table.group() for table in self.dependence))

    def study(self) -> DistributionStudy:
        classes, constants = self._classes(), constants_of(self.parameters)
        spread = Region(classes.box).draw(_TRIAL_ROWS, stream(0, "trials"))
        model = self.model.simulator().bind(list(classes.marginals), constants)
        model = model.probed(np.vstack([classes.box.mean(axis=0), spread]))
        source, notes = self._observations(model)
        likelihood = self.likelihood.settings(model.outputs)
        identity = model_identity(self.model).extended(
            {"the uncertain parameters": list(model.parameters)}
            | {"likelihood.windows": likelihood.windows}
            | {f"parameters.{name}": value for name, value in constants.items()}
        )
        simulation = SimulationSettings(
            strategy=self.simulation.strategy,
            pool_size=self.simulation.pool_size
            or default_pool_size(len(model.parameters), likelihood.kind),
            samples=self.simulation.samples or (256 if model.outputs.are_signals else 1024),
            max_runs=self.simulation.max_runs,
            narrow=self.staircase.narrow,
            earlier_pool=self._earlier_pool(identity),
            model_identity=identity.entries,
        )
        units = units_of(self.parameters, model)
        return DistributionStudy(
            model, classes, units, source, likelihood, simulation, self.sampler.settings, notes
        )

    def _observations(self, model: Simulator) -> tuple[Array | Synthetic, list[str]]:
        if self.observations.synthetic is not None and not self.observations.given:
            specimens = self.observations.synthetic.specimens(model, self.seed)
            return specimens, ["The observations are synthetic."]
        observed = self.observations.read(model.outputs)
        if len(observed.values) < _FEWEST_OBSERVATIONS:
            raise InputError(
                f"observations: {len(observed.values)} are too few to show a distribution. Give at "
                f'least {_FEWEST_OBSERVATIONS}, or for one structure use method = "parameters".'
            )
        require_scatter(observed.values)
        return observed.values, observed.notes

    def _earlier_pool(self, identity: Identity) -> Pool | None:
        if (path := self.simulation.pool) is None:
            return None
        try:
            with xr.open_dataset(path, engine="zarr", consolidated=False) as dataset:
                made_for, pool = json.loads(dataset.attrs["model"]), Pool.from_dataset(dataset)
        except (OSError, ValueError, KeyError):
            raise InputError(
                f"simulation.pool: {path} holds no pool. Give the store of a campaign that ran "
                "with the pool strategy."
            ) from None
        if difference := identity.first_difference(made_for):
            raise InputError(f"simulation.pool: the pool is of another model: {difference}.")
        return pool
