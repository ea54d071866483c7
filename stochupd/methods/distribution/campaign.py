"""``method = "distribution"``."""

import json
import math
from typing import Annotated, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from stochupd.campaign.experiments import ExperimentReader
from stochupd.campaign.identity import Identity, model_identity
from stochupd.campaign.observations import ObservationsTable
from stochupd.campaign.priors import constants_of, units_of
from stochupd.campaign.sampler import SamplerTable
from stochupd.campaign.tables import CampaignTables
from stochupd.core.arrays import stream
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_CANDIDATES, MAX_PARAMETERS
from stochupd.core.table import NumberIsConstant, ParameterName
from stochupd.likelihoods.experiment import Experiment, Loading
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.pool.importance import ImportanceDensity, Pool
from stochupd.methods.distribution.specimens import as_specimens, setting_of
from stochupd.methods.distribution.study import DistributionStudy
from stochupd.methods.distribution.synthetic import SyntheticSpecimens
from stochupd.methods.distribution.tables import (
    DependenceTable,
    LikelihoodTable,
    MarginalTable,
    SimulationTable,
    StaircaseTable,
)

_TRIAL_ROWS = 32


class Specimens(ObservationsTable):
    """What was measured: a row, or a set of signals, for each specimen or test."""

    synthetic: SyntheticSpecimens | None = None
    """Where nothing was measured: observations that the model makes from a known truth."""


class DistributionCampaign(CampaignTables):
    """The joint distribution of the parameters, from many specimens or tests."""

    parameters: dict[ParameterName, Annotated[MarginalTable, NumberIsConstant]] = Field(
        min_length=1, max_length=MAX_PARAMETERS
    )
    """What is known of each of the model's parameters."""
    dependence: list[DependenceTable] = Field(default_factory=list)
    """Groups of dependent parameters."""
    observations: Specimens | None = None
    """The measurements."""
    staircase: StaircaseTable = StaircaseTable()
    """Settings of the staircase densities."""
    likelihood: LikelihoodTable = LikelihoodTable()
    """How outputs are compared with the observations."""
    simulation: SimulationTable = SimulationTable()
    """How the simulator runs are spent."""
    sampler: SamplerTable = SamplerTable()
    """The sampler. With bhattacharyya or direct, its defaults are 500 particles and at most 12
    moves. With direct, only a class selection has bridge sampling, and signals get 150 particles
    and 6 moves."""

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
        classes, observations = self._classes(), self.observations
        spread = ImportanceDensity(classes.box).draw(_TRIAL_ROWS, stream(0, "trials"))
        trials = np.vstack([classes.box.mean(axis=0), spread])
        reader = ExperimentReader(
            self.model.simulator(), self.parameters, trials, "gaussian", allow_missing=False
        )
        if self.measured:
            base, experiments = reader.read(self.measured)
            specimens, synthetic = as_specimens(experiments, reader.findings.notes), None
            model = specimens.as_measured(base)
        else:
            assert observations is not None and observations.synthetic is not None
            base = model = reader.bound(Loading())
            synthetic = observations.synthetic.specimens(model, self.seed)
            specimens = Experiment.planned("synthetic", model.outputs, len(synthetic.rows))
        identity = model_identity(self.model).extended(
            {"the uncertain parameters": list(model.parameters)}
            | {"likelihood.windows": self.likelihood.windows_of(model.outputs)}
            | {f"parameters.{name}": value for name, value in constants_of(self.parameters).items()}
            | setting_of(specimens, base)
        )
        return DistributionStudy(
            *(model, units_of(self.parameters, model), [specimens], synthetic, reader.notes),
            classes=classes,
            likelihood=self.likelihood,
            simulation=self.simulation,
            narrow=self.staircase.narrow,
            sampler=self.sampler,
            earlier_pool=self._earlier_pool(identity),
            model_identity=identity.entries,
            contradictions=[*reader.findings.contradictions, *base.contradictions],
            corrections=reader.findings.corrections,
        )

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
