"""What every ``[model]`` table has."""

from abc import abstractmethod
from pathlib import Path

from pydantic import Field

from stochupd.core.table import Table
from stochupd.models.simulator import Simulator


class ModelTable(Table):
    max_failed: float = Field(0.2, ge=0, le=1)
    """The campaign stops, resumably, when more than this share of the runs has failed. Left
    out, it is 1 for a solver that stops early at the prior's medians, but not everywhere."""

    def share_that_may_fail(self, model: Simulator) -> float:
        left_out = "max_failed" not in self.model_fields_set
        return 1.0 if left_out and model.unwrapped.stops_early else self.max_failed

    @abstractmethod
    def simulator(self) -> Simulator:
        """The model, with its files read but its parameters not yet bound."""

    def other_inputs(self) -> list[Path]:
        """Files that the model depends on, besides those that its keys name."""
        return []
