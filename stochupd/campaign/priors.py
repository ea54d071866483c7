"""A parameter with one unknown value: its prior, or a constant."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, PositiveFloat, model_validator
from scipy import stats

from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_PARAMETERS
from stochupd.core.table import (
    InputPath,
    Interval,
    NumberIsConstant,
    ParameterName,
    Table,
    store_group,
)
from stochupd.models.simulator import Simulator


class NormalPrior(Table):
    mean: float
    sd: PositiveFloat
    """The standard deviation."""
    bounds: Interval | None = None
    """Truncates the distribution."""


class PositivePrior(Table):
    """A distribution of positive values, by their own mean and deviation."""

    mean: PositiveFloat
    sd: PositiveFloat
    """The standard deviation."""


class LognormalPrior(Table):
    """Give one of mean, median and mode, and one of sd and log_sd."""

    mean: PositiveFloat | None = None
    median: PositiveFloat | None = None
    mode: PositiveFloat | None = None
    sd: PositiveFloat | None = None
    """The standard deviation of the parameter itself."""
    log_sd: PositiveFloat | None = None
    """The standard deviation of its natural logarithm."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.one_of("mean", "median", "mode")
        self.one_of("sd", "log_sd")
        return self

    def distribution(self) -> Any:
        from scipy.optimize import brentq

        kind = self.one_of("mean", "median", "mode")
        # With s the deviation of the logarithm, the median is the given value times exp(shift s²).
        shift = {"mean": -0.5, "median": 0.0, "mode": 1.0}[kind]

        def with_log_sd(s: float) -> Any:
            return stats.lognorm(s, scale=getattr(self, kind) * math.exp(shift * s * s))

        if self.sd is None:
            return with_log_sd(self.log_sd or 0.0)
        sd = self.sd
        return with_log_sd(brentq(lambda s: with_log_sd(s).std() - sd, 1e-12, 10.0, xtol=1e-14))


class BetaPrior(Table):
    a: PositiveFloat
    b: PositiveFloat
    bounds: Interval = (0.0, 1.0)


_FAMILIES = ("constant", "uniform", "loguniform", "normal", "lognormal", "gamma", "beta")


class PriorTable(Table):
    """One of the families below, or a plain number for a constant."""

    families: ClassVar[tuple[str, ...]] = _FAMILIES

    constant: float | None = None
    uniform: Interval | None = None
    """Lower and upper bound."""
    loguniform: Interval | None = None
    """Uniform in the logarithm, between two positive bounds."""
    normal: NormalPrior | None = None
    lognormal: LognormalPrior | None = None
    gamma: PositivePrior | None = None
    beta: BetaPrior | None = None
    units: str = ""
    """Shown in tables and on axes."""

    @model_validator(mode="after")
    def _one_family(self) -> Self:
        self.one_of(*self.families)
        if self.loguniform is not None and self.loguniform[0] <= 0:
            raise ValueError("the bounds of loguniform must be positive.")
        return self

    def distribution(self) -> Any:
        """The prior as a frozen SciPy distribution."""
        if self.uniform is not None:
            return stats.uniform(self.uniform[0], self.uniform[1] - self.uniform[0])
        if self.loguniform is not None:
            return stats.loguniform(*self.loguniform)
        if self.normal is not None:
            mean, sd, bounds = self.normal.mean, self.normal.sd, self.normal.bounds
            if bounds is None:
                return stats.norm(mean, sd)
            return stats.truncnorm(*((bound - mean) / sd for bound in bounds), mean, sd)
        if self.lognormal is not None:
            return self.lognormal.distribution()
        if self.gamma is not None:
            mean, sd = self.gamma.mean, self.gamma.sd
            return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
        if self.beta is not None:
            lower, upper = self.beta.bounds
            return stats.beta(self.beta.a, self.beta.b, lower, upper - lower)
        raise TypeError("a constant has no prior")


class ParameterPrior(PriorTable):
    """One of the families below, earlier draws, or a plain number for a constant."""

    families = (*_FAMILIES, "samples")

    samples: Annotated[InputPath, store_group("posterior")] | None = None
    """A finished store, or a table of draws with a column of this parameter's name. Parameters
    with one source stay dependent."""


_Sized = Field(min_length=1, max_length=MAX_PARAMETERS)
#: The types of a ``[parameters]`` table of priors, and of one of true distributions.
Priors = Annotated[dict[ParameterName, Annotated[ParameterPrior, NumberIsConstant]], _Sized]
Distributions = Annotated[dict[ParameterName, Annotated[PriorTable, NumberIsConstant]], _Sized]


def constants_of(parameters: Mapping[str, Any]) -> dict[str, float]:
    return {name: one.constant for name, one in parameters.items() if one.constant is not None}


def uncertain_names(parameters: Mapping[str, PriorTable]) -> list[str]:
    """Those that are not constants, of which there must be one."""
    names = [name for name, one in parameters.items() if one.constant is None]
    if not names:
        raise InputError(
            "parameters: all are constants. Give one a prior, as in { uniform = [0, 1] }."
        )
    return names


def units_of(parameters: Mapping[str, Any], model: Simulator) -> dict[str, str]:
    """The units of the model's bound parameters: the campaign's, else the model's own."""
    return {
        name: parameters[name].units or model.parameter_units.get(name, "")
        for name in model.parameters
    }
