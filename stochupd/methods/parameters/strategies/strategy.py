"""What every strategy is asked and answers, and the direct one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from stochupd.core.arrays import Array
from stochupd.core.errors import RunError
from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.likelihood import Likelihood
from stochupd.runtime.context import Context
from stochupd.runtime.tempering import sample_posterior


class Task(NamedTuple):
    """One posterior to find."""

    candidate: str
    #: The candidate's name, with what tells this error model from others that were tried.
    name: str
    #: Of the model's parameters, and then of the error model's quantities.
    prior: Prior
    likelihood: Likelihood
    #: The model's runs that the whole campaign may have made once it is found.
    limit: float
    #: Whether a best draw's residuals under some models call for other errors. None: none can.
    calls_for_other_errors: Callable[[Likelihood, Array], bool] | None


@dataclass(frozen=True, eq=False)
class Answer:
    posterior: Posterior
    #: With the models that stand in for the candidate's from here on.
    likelihood: Likelihood
    #: Whether it stopped early, to leave runs for another error model.
    provisional: bool = False
    converged: bool = True
    #: The same for the whole prior, where those hold only near the posterior.
    across_prior: Likelihood | None = None
    #: What the names of steps that use these models start with, since more runs change them.
    prefix: str = ""
    #: Each part's outputs at draws from before the posterior was widened, to judge the fit by.
    unwidened: list[Array] | None = None
    #: For the summary.
    findings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def sample_directly(context: Context, task: Task, settings: SamplerSettings) -> Answer:
    """TMCMC with a run of the model for every evaluation."""
    parts = task.likelihood.parts
    evaluations = (task.limit - context.tally.runs) / sum(p.model.runs_a_row for p in parts)
    if evaluations < settings.particles:
        raise RunError(f"simulation.max_runs leaves no runs for {task.name}. Raise it.")
    if evaluations < (settings.max_evaluations or float("inf")):
        source = "simulation.max_runs"
        settings = replace(settings, max_evaluations=int(evaluations), evaluations_from=source)
    block = min(part.model.block for part in parts)
    posterior = sample_posterior(context, task.name, task.prior, task.likelihood, settings, block)
    return Answer(posterior, task.likelihood, converged=posterior.complete)
