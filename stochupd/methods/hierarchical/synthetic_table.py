"""The hierarchical method's ``[observations.synthetic]`` table."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_SEGMENTS, MAX_STEPS
from stochupd.core.table import Interval, NumberIsConstant, ParameterName, Table
from stochupd.methods.hierarchical.hyper import Gaussian
from stochupd.methods.hierarchical.synthetic import SyntheticRecord, white_noise
from stochupd.models.record import Record
from stochupd.models.simulator import Simulator


class TrueValueTable(Table):
    """A Gaussian, or a plain number for a value that is the same in all segments."""

    constant: float | None = None
    """The value."""
    mean: float | None = None
    """The mean over the segments."""
    sd: NonNegativeFloat | None = None
    """The standard deviation between the segments."""
    bounds: Interval | None = None
    """Draws outside these are made again."""

    @model_validator(mode="after")
    def _gaussian_or_constant(self) -> Self:
        if (self.one_of("constant", "mean") == "mean") != (self.sd is not None):
            raise ValueError("give mean and sd together, or a plain number.")
        return self


class SyntheticVibration(Table):
    """A record made by the model itself under white noise, with new parameters in each segment."""

    segments: int = Field(ge=1, le=MAX_SEGMENTS)
    """How many segments there are."""
    duration: PositiveFloat
    """The length of each segment in s."""
    dt: PositiveFloat
    """The time step in s."""
    rms: PositiveFloat = 1.0
    """The root mean square of the excitation."""
    noise: NonNegativeFloat = 0.01
    """The root mean square of the measurement noise, as a share of each channel's own."""
    parameters: dict[ParameterName, Annotated[TrueValueTable, NumberIsConstant]]
    """The true parameters. A constant that differs from the campaign's is a modelling error."""
    correlation: list[list[float]] | None = None
    """The correlation matrix of those that vary, in their order. Default: independent."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.segments * self.duration / self.dt > MAX_STEPS:
            raise ValueError(f"the record would have more than {MAX_STEPS:,} points.")
        size = len(self._varied())
        if self.correlation is not None:
            if [len(row) for row in self.correlation] != [size] * size or not size:
                raise ValueError(f"correlation needs {size} rows of {size}: one for each Gaussian.")
            matrix = np.array(self.correlation)
            proper = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
            if not proper or np.linalg.eigvalsh(matrix)[0] < -1e-10:
                raise ValueError(
                    "correlation must be symmetric and positive semi-definite, with ones on its "
                    "diagonal."
                )
        return self

    @property
    def points(self) -> int:
        return max(1, round(self.duration / self.dt))

    def first_excitation(self, model: Simulator, seed: int) -> Record:
        inputs = model.input_count
        values = white_noise(seed, self.points, np.empty(() if inputs == 1 else inputs), self.rms)
        return Record(values, self.dt, "the first synthetic segment's white noise")

    def recipe(self, model: Simulator) -> SyntheticRecord:
        """``model`` is the campaign's, under ``first_excitation``."""
        assert model.excitation is not None
        if missing := [name for name in model.parameters if name not in self.parameters]:
            raise InputError(f"observations.synthetic.parameters: give the true {missing[0]}.")
        # A true constant is a Gaussian that does not vary.
        names = [*self._varied(), *(n for n in self.parameters if n not in self._varied())]
        tables = [self.parameters[name] for name in names]
        means = np.array([one.mean if one.constant is None else one.constant for one in tables])
        deviations = np.array([one.sd or 0.0 for one in tables])
        correlation = np.eye(len(names))
        if self.correlation is not None:
            correlation[: len(self.correlation), : len(self.correlation)] = self.correlation
        lower, upper = np.array([one.bounds or (-np.inf, np.inf) for one in tables]).T
        constants = {k: v for k, v in model.constants.items() if k not in names}
        try:
            true_model = model.bind(names, constants)
        except InputError as error:
            raise InputError(f"observations.synthetic.parameters: {error}") from None
        truth = Gaussian(means, correlation * np.outer(deviations, deviations))
        return SyntheticRecord(
            true_model, truth, lower, upper, self.segments, model.excitation, self.rms, self.noise
        )

    def _varied(self) -> list[str]:
        return [name for name, one in self.parameters.items() if one.constant is None]
