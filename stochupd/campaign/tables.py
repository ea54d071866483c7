"""The tables that every method's campaign has."""

from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import xarray as xr
from pydantic import Field

from stochupd.campaign.models.choice import AnyModel
from stochupd.core.table import Table
from stochupd.execution.settings import ClusterTable
from stochupd.likelihoods.errors import ErrorModel
from stochupd.models.simulator import Outputs
from stochupd.runtime.study import Study


class CampaignTables(Table):
    method: str
    """One of distribution, parameters, hierarchical and manifold."""
    title: str = ""
    """A heading for the summary and the report."""
    seed: int = Field(1, ge=0)
    """The seed of every random stream."""
    model: AnyModel
    """The structure."""
    cluster: ClusterTable = ClusterTable()
    """Where the simulations run."""

    @abstractmethod
    def study(self) -> Study:
        """Read the files, and check the tables against each other and against the model."""

    def other_inputs(self) -> list[Path]:
        """Files that the result depends on, besides those that keys name."""
        return self.model.other_inputs()

    def for_result(self, summary: Mapping[str, Any]) -> Self:
        """These tables with the model that a finished run has chosen, if it compared several."""
        return self

    def prediction_error_of(self, tree: xr.DataTree, outputs: Outputs) -> ErrorModel | None:
        """The error that predictions of ``outputs`` carry besides the parameters' spread."""
        return None
