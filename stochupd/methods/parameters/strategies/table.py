"""The ``[simulation]`` table of method "parameters"."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from stochupd.core.limits import MAX_SAMPLES
from stochupd.core.table import InputPath, Table, store_group

StrategyName = Literal["direct", "surrogate", "laplace"]


class RunsTable(Table):
    """How the simulator runs are spent."""

    strategy: StrategyName | None = None
    """direct runs the model for every particle. surrogate fits the outputs of a few runs, and
    samples that fit. laplace finds the best fit and its covariance. Default: the surrogate if
    max_runs or pool is given, else direct."""
    max_runs: int | None = Field(None, ge=1)
    """A budget for all runs of the model, trial runs included. Raising it continues a run that
    has not converged. Default for surrogate and laplace: by the number of parameters."""
    batch: int | None = Field(None, ge=2, le=MAX_SAMPLES)
    """For surrogate: the parameter values that a round runs at once. Default: at least 4, one for
    each parameter, and an eighth of those so far."""
    pool: Annotated[InputPath, store_group("pool")] | None = None
    """For surrogate: an earlier campaign's store, or a table of runs of this model, to start from.
    """

    @model_validator(mode="after")
    def _keys_suit(self) -> Self:
        for key in (key for key in ("batch", "pool") if getattr(self, key)):
            if self.chosen != "surrogate":
                raise ValueError(f'{key} is for strategy = "surrogate".')
        return self

    @property
    def chosen(self) -> StrategyName:
        return self.strategy or ("surrogate" if self.max_runs or self.pool else "direct")


def usual_points(strategy: StrategyName, parameters: int) -> int:
    """The parameter values that a smooth model usually needs, with some to spare."""
    if strategy == "laplace":
        return 16 * (parameters + 1) + 20
    return min(10 * round(2 + 1.4 * parameters + 0.23 * parameters**2), 2000)


def fewest_points(strategy: StrategyName, parameters: int) -> int:
    return (5 if strategy == "laplace" else 3) * (parameters + 1) + 4 * (strategy == "laplace")
