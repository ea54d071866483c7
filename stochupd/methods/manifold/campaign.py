"""``method = "manifold"``."""

from dataclasses import replace
from typing import Literal

from pydantic import PositiveFloat

from stochupd.campaign.errors import ErrorShapeTable, ErrorsTable
from stochupd.campaign.experiments import ExperimentReader
from stochupd.campaign.joint_prior import prior_of
from stochupd.campaign.priors import units_of
from stochupd.campaign.tables import StructureCampaign
from stochupd.core.arrays import stream
from stochupd.distributions.transform import StandardisedPrior
from stochupd.likelihoods.likelihood import ErrorSettings
from stochupd.methods.manifold.errors import ManifoldErrors
from stochupd.methods.manifold.exploring import ManifoldTable
from stochupd.methods.manifold.study import ManifoldStudy

_PROBES = 16


class KnownErrors(ErrorShapeTable):
    """Gaussian errors between the model and the observations."""

    sd: PositiveFloat | list[PositiveFloat] | dict[str, PositiveFloat] | None = None
    """The errors' standard deviation where it is known: one number, or a list or a table by output.
    Left out, one deviation is inferred from the fit, which needs more values than parameters."""

    def settings(self) -> ErrorSettings:
        keys = self.model_dump(include={"sd", "correlation", "tails"})
        return replace(ErrorsTable(**keys).settings(), covariance=self.covariance_matrix())


class ManifoldCampaign(StructureCampaign):
    """Too few sensors: which models fit equally well, and what do they predict?"""

    method: Literal["manifold"]
    """Chooses this method."""
    likelihood: KnownErrors = KnownErrors()
    """What is known of the errors."""
    manifold: ManifoldTable = ManifoldTable()
    """How the manifold is found and traced."""

    def study(self) -> ManifoldStudy:
        prior = prior_of(self.parameters, self.dependence, self.constraints)
        space, synthetic = StandardisedPrior(prior), None
        trials = space.parameters(space.spread(_PROBES, stream(self.seed, "probe")))
        reader = ExperimentReader(self.model.simulator(), self.parameters, trials, "gaussian")
        if self.measured:
            model, experiments = reader.read(self.measured)
        else:
            model, experiments, synthetic = reader.planned(self.observations, self.seed)
        return ManifoldStudy(
            model=experiments[0].loading.applied_to(model),
            units=units_of(self.parameters, model),
            experiments=experiments,
            synthetic=synthetic,
            notes=reader.notes,
            space=space,
            errors=ManifoldErrors(model, self.likelihood.settings()),
            settings=self.manifold,
            contradictions=[*reader.findings.contradictions, *model.contradictions],
            corrections=reader.findings.corrections,
        )
