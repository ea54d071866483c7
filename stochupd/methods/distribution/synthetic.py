"""``[observations.synthetic]`` of a distribution campaign: specimens drawn from a known truth."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from stochupd.campaign.priors import Priors
from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError, suggest
from stochupd.core.limits import MAX_SAMPLES
from stochupd.core.table import InputPath, Table
from stochupd.distributions.copulas.choice import copula_family
from stochupd.io.tables import read_table
from stochupd.models.simulator import Simulator
from stochupd.runtime.synthetic import Synthetic


class TrueDependence(Table):
    between: list[str] = Field(min_length=2)
    """The parameters that the copula joins."""
    copula: str = "gaussian"
    """Its family."""
    rho: float | list[float] | None = None
    """For gaussian and student: the correlation of each pair, in the order 1-2, 1-3, ..., 2-3."""
    theta: float | None = None
    """For clayton, frank and gumbel."""
    nu: float | None = None
    """For student: the degrees of freedom."""

    def couple(self, uniforms: Array) -> tuple[Array, dict[str, float]]:
        """Dependent uniforms from independent ones, and the true value of each quantity."""
        family = copula_family(self.copula, len(self.between))
        given = [x for x in (self.rho, self.theta, self.nu) if x is not None]
        values = [value for entry in given for value in np.ravel(entry).tolist()]
        names = [family.named(key, self.between) for key in family.keys]
        if len(values) != len(names) or (self.theta is not None) != ("theta" in family.keys):
            raise InputError(
                f"observations.synthetic.dependence: the {self.copula} copula needs a value for "
                f"each of {', '.join(names) or 'nothing'}."
            )
        coordinates = family.coordinates(dict(zip(family.keys, values, strict=True)))
        return family.transform(coordinates, uniforms)[0], dict(zip(names, values, strict=True))


class SyntheticSpecimens(Table):
    """Observations made by the model itself. The inference sees the outputs alone."""

    count: int = Field(100, ge=5, le=MAX_SAMPLES)
    """The number of specimens."""
    seed: int | None = Field(None, ge=0)
    """The seed of the specimens. Default: the campaign's."""
    parameters: Priors | None = None
    """The true distribution of each parameter, written as a prior is."""
    dependence: list[TrueDependence] = Field(default_factory=list)
    """The true copulas."""
    draws: InputPath | None = None
    """Instead of parameters: a table with the specimens themselves, a column for each parameter."""
    noise_sd: PositiveFloat | None = None
    """The deviation of Gaussian noise that is added to scalar outputs, in their units."""

    @model_validator(mode="after")
    def _one_truth(self) -> Self:
        self.one_of("parameters", "draws")
        return self

    def specimens(self, model: Simulator, campaign_seed: int) -> Synthetic:
        rng = stream(campaign_seed if self.seed is None else self.seed, "synthetic specimens")
        if self.draws is None:
            draws, truth = self._drawn(model.parameters, rng)
        else:
            draws, truth = read_table(self.draws).select(model.parameters), {}
        if self.noise_sd is not None:
            if model.outputs.are_signals:
                raise InputError(
                    "observations.synthetic.noise_sd is for scalar outputs. Remove it."
                )
            truth["noise"] = self.noise_sd
        noise = self.noise_sd or 0.0
        return Synthetic(model, draws, truth, noise, False, rng, ("observations", "values"))

    def _drawn(
        self, names: Sequence[str], rng: np.random.Generator
    ) -> tuple[Array, dict[str, float]]:
        parameters = self.parameters or {}
        for name in (*parameters, *(name for one in self.dependence for name in one.between)):
            if name not in names:
                raise InputError(
                    f"observations.synthetic: '{name}' is not an uncertain parameter. "
                    f"{suggest(name, names)}"
                )
        if absent := [name for name in names if name not in parameters]:
            raise InputError(
                f"observations.synthetic.parameters: the truth of {absent[0]} is missing."
            )
        draws = rng.random((self.count, len(names)))
        truth: dict[str, float] = {}
        for group in self.dependence:
            columns = [list(names).index(name) for name in group.between]
            draws[:, columns], quantities = group.couple(draws[:, columns])
            truth |= quantities
        for column, name in enumerate(names):
            if (constant := parameters[name].constant) is not None:
                draws[:, column] = truth[name] = constant
                continue
            distribution = parameters[name].distribution()
            draws[:, column] = distribution.ppf(draws[:, column])
            mean, variance, skewness, excess = map(float, distribution.stats("mvsk"))
            moments = {
                "mean": mean,
                "variance": variance,
                "skewness": skewness,
                "kurtosis": excess + 3,
            }
            truth |= {f"{name}_{key}": value for key, value in moments.items()}
        return draws, truth
