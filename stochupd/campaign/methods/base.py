"""The tables that every method's campaign has."""

from abc import abstractmethod

from pydantic import Field

from stochupd.campaign.models.choice import AnyModel
from stochupd.core.table import Table
from stochupd.execution.settings import ClusterTable
from stochupd.methods.study import Study


class MethodTables(Table):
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
