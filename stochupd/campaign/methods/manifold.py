"""``method = "manifold"``."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from stochupd.campaign.methods.base import MethodTables
from stochupd.campaign.observations import ObservationsTable, Observed
from stochupd.campaign.priors import Priors, constants_of, distributions_of
from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_MANIFOLD_POINTS, MAX_SAMPLES, MAX_STARTS, MAX_STEPS
from stochupd.core.table import ParameterName, Table
from stochupd.methods.manifold.exploring import Settings
from stochupd.methods.manifold.fit import Fit
from stochupd.methods.manifold.space import Space
from stochupd.methods.manifold.study import ManifoldStudy
from stochupd.models.simulator import Outputs, Simulator
from stochupd.models.tally import counting

_PROBES = 16


class ManifoldTable(Table):
    """Lengths are in prior standard deviations, so no key here depends on the parameters' units."""

    order: float | None = Field(None, ge=0)
    """R: a direction is open if the data leave it a deviation of more than 1/√R. Left out, it is
    a thousandth of the Hessian's largest eigenvalue, but between 100 and 2000. Below 1, it is 1."""
    threshold: float = Field(1e-3, gt=0, lt=1)
    """ε: the manifold ends where the density has fallen to this share of its peak."""
    step: float | None = Field(None, gt=0, le=2)
    """Δr, the distance between neighbouring points. Left out, it is chosen for each direction,
    and shortened until the manifold is resolved."""
    starts: int = Field(16, ge=4, le=MAX_STARTS)
    """Local searches from the prior in the first round of the global search; half as many in each
    later round."""
    max_points: int = Field(20_000, ge=1, le=MAX_MANIFOLD_POINTS)
    """The run stops with advice if the manifold needs more points than this."""
    noise_sd: PositiveFloat | dict[str, PositiveFloat] | None = None
    """The errors' standard deviation where it is known: one for all outputs, or one for each by
    name. Left out, it is inferred from the fit, which needs more values than parameters."""


class SyntheticTable(Table):
    """Observations made by the model itself, with Gaussian white noise."""

    truth: dict[ParameterName, float]
    """The parameters of the true structure. Others keep their constant or default value."""
    noise: float = Field(0.0, ge=0)
    """The noise's standard deviation, as a share of each output's root mean square."""
    samples: int = Field(1, ge=1, le=MAX_SAMPLES)
    """How often the test is repeated."""


class ManifoldObservations(ObservationsTable):
    """What was measured on one structure. Several rows are repetitions of the same test."""

    synthetic: SyntheticTable | None = None
    """Used where neither file nor values is given."""

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        if not self.given and self.synthetic is None:
            raise ValueError("give file, values or a synthetic table.")
        return self


class ManifoldCampaign(MethodTables):
    method: Literal["manifold"]
    """Finds the parameters that the data leave open, and all the models that fit."""
    parameters: Priors
    """Each parameter's prior, or a constant."""
    observations: ManifoldObservations
    """The measurements."""
    manifold: ManifoldTable = ManifoldTable()
    """How the manifold is found and traced."""

    def study(self) -> ManifoldStudy:
        priors, constants = distributions_of(self.parameters), constants_of(self.parameters)
        if not priors:
            raise InputError("parameters: all are constants. Give at least one of them a prior.")
        space = Space(priors)
        trials = space.parameters(space.spread(_PROBES, stream(self.seed, "probe")))
        unbound = self.model.simulator()
        model = unbound.bind(space.names, constants).probed(trials)
        synthetic, truth = self.observations.synthetic, {}
        if self.observations.given or synthetic is None:
            observed = self.observations.read(model.outputs)
        else:
            observed = self._synthesise(synthetic, unbound, constants)
            truth = {name: synthetic.truth[name] for name in priors if name in synthetic.truth}
        notes = list(observed.notes)
        table = self.manifold
        if table.noise_sd is None:
            fit = Fit(model, space, observed.values, _channel_scales(observed, model, notes))
        else:
            deviations = _deviations(table.noise_sd, model.outputs)
            fit = Fit(model, space, observed.values, deviations, known_variance=1.0)
        order = None if table.order is None else max(table.order, 1.0)
        settings = Settings(order, table.threshold, table.step, table.starts, table.max_points)
        units = {
            name: self.parameters[name].units or model.parameter_units.get(name, "")
            for name in priors
        }
        return ManifoldStudy(fit, settings, units, notes, truth)

    def _synthesise(
        self, synthetic: SyntheticTable, unbound: Simulator, constants: dict[str, float]
    ) -> Observed:
        values = constants | synthetic.truth
        row = np.array([list(values.values())])
        try:
            if unbound.accepted is None and (missing := set(self.parameters) - set(values)):
                raise InputError(f"give the true value of {', '.join(sorted(missing))}.")
            with counting() as tally:
                exact = unbound.bind(list(values)).probed(row)(row)
            if not np.isfinite(exact).all():
                reason = tally.failures[-1].reason if tally.failures else "it gives no output"
                raise InputError(f"the model fails at these values: {reason}.")
        except InputError as error:
            raise InputError(f"observations.synthetic.truth: {error}") from None
        if synthetic.samples * exact.size > MAX_STEPS:
            raise InputError(
                f"observations.synthetic.samples: that makes more than {MAX_STEPS:,} values. "
                "Ask for fewer."
            )
        rms = np.sqrt(np.mean(np.square(exact), axis=tuple(range(2, exact.ndim)), keepdims=True))
        noise = stream(self.seed, "synthetic").normal(size=(synthetic.samples, *exact.shape[1:]))
        note = f"The observations are synthetic, with {100 * synthetic.noise:g} % noise."
        return Observed(exact + synthetic.noise * rms * noise, [note])


def _channel_scales(observed: Observed, model: Simulator, notes: list[str]) -> Array:
    """Eq. 2 adds up the channels' errors as they are, which needs them in the same units."""
    if len(set(model.outputs.units)) == 1:
        return np.ones(len(model.outputs.channels))
    notes.append("The outputs' units differ, so each one's errors are relative to its own RMS.")
    others = (0, *range(2, observed.values.ndim))
    rms = np.sqrt(np.mean(np.square(observed.values), axis=others))
    return np.where(rms > 0, rms, 1.0)


def _deviations(noise_sd: float | dict[str, float], outputs: Outputs) -> Array:
    if not isinstance(noise_sd, dict):
        return np.full(len(outputs.channels), noise_sd)
    if set(noise_sd) != set(outputs.channels):
        raise InputError(
            f"manifold.noise_sd: give one value for each of {', '.join(outputs.channels)}, "
            f"not for {', '.join(noise_sd) or 'none'}."
        )
    return np.array([noise_sd[channel] for channel in outputs.channels])
