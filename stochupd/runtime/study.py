"""What a method offers to the campaign that runs it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context


@dataclass(frozen=True)
class Forecast:
    """What ``stochupd check`` expects of a run."""

    #: A typical row of parameters ``(d,)``, to time the model with.
    typical: Array
    runs: int
    #: Processor time outside the model.
    other_seconds: float
    store_bytes: int
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Study(Protocol):
    """A method with its model and data. Building one checks the input, and starts no work."""

    @property
    def model(self) -> Simulator: ...

    def forecast(self) -> Forecast: ...

    def run(self, context: Context) -> dict[str, Any]:
        """Write ``posterior`` and the method's other groups, and return its part of the summary.

        ``estimates`` come from ``posterior`` unless they are returned. ``truth`` gives a synthetic
        study's true value of each quantity. A ``status`` other than "complete" keeps the
        checkpoints.
        """

    def parameter_draws(
        self, tree: xr.DataTree, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """About ``count`` rows of the model's parameters under the result, and their weights."""


def posterior_rows(
    tree: xr.DataTree, names: Sequence[str], count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """``parameter_draws`` where the posterior's quantities ``names`` are the parameters."""
    draws = np.column_stack([tree["posterior"][name].to_numpy().ravel() for name in names])
    rows = rng.permutation(draws)[:count]
    return rows, np.full(len(rows), 1 / len(rows))
