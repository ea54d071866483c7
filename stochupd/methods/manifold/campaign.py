"""``method = "manifold"``."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from stochupd.campaign.observations import ObservationsTable, Observed
from stochupd.campaign.priors import Priors, constants_of, distributions_of, units_of
from stochupd.campaign.tables import MethodTables
from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_MANIFOLD_POINTS, MAX_MANIFOLD_SEARCHES
from stochupd.core.table import Table
from stochupd.methods.manifold.exploring import Settings
from stochupd.methods.manifold.fit import Fit
from stochupd.methods.manifold.space import Space
from stochupd.methods.manifold.study import ManifoldStudy
from stochupd.methods.parameters.errors import ALL, keys_of
from stochupd.methods.parameters.tables import SyntheticTable
from stochupd.models.simulator import Simulator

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
    searches: int = Field(16, ge=4, le=MAX_MANIFOLD_SEARCHES)
    """Local searches from the prior in the first round of the global search; half as many in each
    later round."""
    max_points: int = Field(20_000, ge=1, le=MAX_MANIFOLD_POINTS)
    """The run stops with advice if the manifold needs more points than this."""


class KnownErrors(Table):
    """Independent Gaussian errors between the model and the observations."""

    sd: PositiveFloat | dict[str, PositiveFloat] | None = None
    """The errors' standard deviation where it is known: one number, or a table by output. Left
    out, one deviation is inferred from the fit, which needs more values than parameters."""


class SyntheticStructure(SyntheticTable):
    """Observations that the model itself makes, to try the method on."""

    parameters: dict[str, float]
    """The parameters of the true structure, which may include some that have no prior. Those left
    out keep their constant or default value. The inference does not see them."""


class ManifoldObservations(ObservationsTable):
    """What was measured on one structure. Several rows are repetitions of the same test."""

    synthetic: SyntheticStructure | None = None
    """Used where neither file nor values is given."""

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        if not self.given and self.synthetic is None:
            raise ValueError("give file, values or a synthetic table.")
        return self


class ManifoldCampaign(MethodTables):
    """Too few sensors: which models fit equally well, and what do they predict?"""

    method: Literal["manifold"]
    """Chooses this method."""
    parameters: Priors
    """Each parameter's prior, or a constant."""
    observations: ManifoldObservations
    """The measurements."""
    likelihood: KnownErrors = KnownErrors()
    """What is known of the errors."""
    manifold: ManifoldTable = ManifoldTable()
    """How the manifold is found and traced."""

    def study(self) -> ManifoldStudy:
        priors, constants = distributions_of(self.parameters), constants_of(self.parameters)
        space = Space(priors)
        trials = space.parameters(space.spread(_PROBES, stream(self.seed, "probe")))
        unbound = self.model.simulator()
        model = unbound.bind(space.names, constants).probed(trials)
        synthetic, truth = self.observations.synthetic, {}
        if self.observations.given or synthetic is None:
            observed = self.observations.read(model.outputs)
        else:
            observed = self._synthesise(synthetic, unbound)
            truth = {
                name: synthetic.parameters[name] for name in priors if name in synthetic.parameters
            }
        table, notes, known = self.manifold, list(observed.notes), self.likelihood.sd
        if known is None:
            fit = Fit(model, space, observed.values, _channel_scales(observed, model, notes))
        else:
            known = known if isinstance(known, dict) else {ALL: known}
            keys = keys_of(model.outputs.channels, list(known), "likelihood.sd")
            deviations = np.array([known[key] for key in keys])
            fit = Fit(model, space, observed.values, deviations, known_variance=1.0)
        order = None if table.order is None else max(table.order, 1.0)
        settings = Settings(order, table.threshold, table.step, table.searches, table.max_points)
        return ManifoldStudy(fit, settings, units_of(self.parameters, model), notes, truth)

    def _synthesise(self, table: SyntheticStructure, unbound: Simulator) -> Observed:
        values = constants_of(self.parameters) | table.parameters
        try:
            left = [name for name in self.parameters if name not in values]
            defaults = (unbound.accepted or {}) if values else {}
            if missing := [name for name in left if defaults.get(name) is None]:
                raise InputError(f"give the true value of {', '.join(missing)}.")
            maker = unbound.bind(list(values)).probed(np.array([list(values.values())]))
        except InputError as error:
            raise InputError(f"observations.synthetic.parameters: {error}") from None
        made = table.recipe(maker, values, maker.outputs).make(maker.outputs, self.seed)
        return Observed(made["values"], ["The observations are synthetic."])


def _channel_scales(observed: Observed, model: Simulator, notes: list[str]) -> Array:
    """Eq. 2 adds up the channels' errors as they are, which needs them in the same units."""
    if len(set(model.outputs.units)) == 1:
        return np.ones(len(model.outputs.channels))
    notes.append("The outputs' units differ, so each one's errors are relative to its own RMS.")
    others = (0, *range(2, observed.values.ndim))
    rms = np.sqrt(np.mean(np.square(observed.values), axis=others))
    return np.where(rms > 0, rms, 1.0)
