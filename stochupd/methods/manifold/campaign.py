"""``method = "manifold"``."""

from typing import Literal

import numpy as np
from pydantic import PositiveFloat

from stochupd.campaign.priors import Priors, bound_model, prior_of, units_of
from stochupd.campaign.synthetic import StructureObservations
from stochupd.campaign.tables import CampaignTables
from stochupd.core.arrays import stream
from stochupd.core.table import Table
from stochupd.distributions.transform import StandardisedPrior
from stochupd.likelihoods.errors import ALL, keys_of
from stochupd.methods.manifold.exploring import ManifoldTable
from stochupd.methods.manifold.study import ManifoldStudy

_PROBES = 16


class KnownErrors(Table):
    """Independent Gaussian errors between the model and the observations."""

    sd: PositiveFloat | dict[str, PositiveFloat] | None = None
    """The errors' standard deviation where it is known: one number, or a table by output. Left
    out, one deviation is inferred from the fit, which needs more values than parameters."""


class ManifoldCampaign(CampaignTables):
    """Too few sensors: which models fit equally well, and what do they predict?"""

    method: Literal["manifold"]
    """Chooses this method."""
    parameters: Priors
    """Each parameter's prior, or a constant."""
    observations: StructureObservations
    """The measurements."""
    likelihood: KnownErrors = KnownErrors()
    """What is known of the errors."""
    manifold: ManifoldTable = ManifoldTable()
    """How the manifold is found and traced."""

    def study(self) -> ManifoldStudy:
        space, observations = StandardisedPrior(prior_of(self.parameters)), self.observations
        trials = space.parameters(space.spread(_PROBES, stream(self.seed, "probe")))
        model = bound_model(self.model, self.parameters).probed(trials)
        notes: list[str] = []
        if observations.synthetic is None or observations.is_measured:
            experiments, synthetic = observations.tests(model.outputs, notes), None
        else:
            experiments, synthetic = observations.synthetic.planned(model, model.outputs, self.seed)
        deviations = None
        if (known := self.likelihood.sd) is not None:
            known = known if isinstance(known, dict) else {ALL: known}
            keys = keys_of(model.outputs.channels, list(known), "likelihood.sd")
            deviations = np.array([known[key] for key in keys])
        elif len(set(model.outputs.units)) > 1:
            notes.append("The outputs' units differ, so each one's errors are relative to its RMS.")
        return ManifoldStudy(
            *(model, units_of(self.parameters, model), experiments, synthetic, notes),
            space=space,
            deviations=deviations,
            settings=self.manifold,
        )
