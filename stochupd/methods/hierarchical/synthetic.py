"""The hierarchical method's ``[observations.synthetic]`` table."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from stochupd.campaign.synthetic import true_model
from stochupd.core.arrays import stream
from stochupd.core.limits import MAX_SEGMENTS, MAX_STEPS
from stochupd.core.table import Interval, NumberIsConstant, ParameterName, Table
from stochupd.likelihoods.experiment import Experiment
from stochupd.methods.hierarchical.hyper import Gaussian, draw_parameters
from stochupd.methods.hierarchical.hyper_posterior import quantities
from stochupd.models.record import Record
from stochupd.models.simulator import Simulator
from stochupd.runtime.synthetic import Synthetic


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

    def white_noise(self, model: Simulator, seed: int, segments: int = 1) -> Record:
        """The excitation of the first ``segments``."""
        shape = (segments * self.points, *([model.input_count] * (model.input_count > 1)))
        values = stream(seed, "excitation").normal(0.0, self.rms, shape)
        return Record(values, self.dt, "synthetic")

    def planned(self, model: Simulator, seed: int) -> tuple[list[Experiment], Synthetic]:
        """The segments, and how ``model`` makes them."""
        # A true constant is a Gaussian that does not vary.
        names = [*self._varied(), *(n for n in self.parameters if n not in self._varied())]
        tables = [self.parameters[name] for name in names]
        means = np.array([one.mean if one.constant is None else one.constant for one in tables])
        deviations = np.array([one.sd or 0.0 for one in tables])
        correlation = np.eye(len(names))
        if self.correlation is not None:
            correlation[: len(self.correlation), : len(self.correlation)] = self.correlation
        covariance = correlation * np.outer(deviations, deviations)
        maker = true_model(model, names)
        box = np.array([one.bounds or (-np.inf, np.inf) for one in tables]).T
        picks = [names.index(name) for name in model.parameters]
        truth = quantities(
            model.parameters, Gaussian(means[picks], covariance[np.ix_(picks, picks)])
        )
        synthetic = Synthetic(
            maker,
            draw_parameters(
                Gaussian(means, covariance), box, self.segments, stream(seed, "hidden")
            ),
            truth={name: float(value) for name, value in truth.items()},
            noise=self.noise,
            relative=True,
            rng=stream(seed, "noise"),
            stored_as=("synthetic segments", "response"),
        )
        excitation = self.white_noise(model, seed, self.segments)
        outputs = replace(model.outputs, points=len(excitation.values))
        return Experiment.planned("synthetic", outputs, 1, excitation).cut(self.points), synthetic

    def _varied(self) -> list[str]:
        return [name for name, one in self.parameters.items() if one.constant is None]
