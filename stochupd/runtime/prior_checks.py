"""A run held against its prior: what the data taught, and where in it the model fails."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array, stream
from stochupd.core.wording import listing
from stochupd.distributions.priors import Prior
from stochupd.inference.selection import compare
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.io.store.datasets import draws_dataset
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context, TooManyFailures

_PRIOR_DRAWS = 2048
#: Fewer draws than this cannot show that two distributions are alike.
_FEWEST_DRAWS = 100
#: Failed runs that lower ln Z by less than this are not worth a warning of their own.
_SLIGHT = 0.02
_STATE_CONSTRAINTS = (
    "If the model holds only for some of the parameters' values, state which at the top of the "
    'campaign, as in constraints = ["a > b"].'
)


def write_prior(context: Context, prior: Prior, draws: Array, units: Mapping[str, str]) -> None:
    """Write the group ``prior``, and note where the posterior ``draws`` ``(n, d)`` are like it."""
    before = prior.draw(_PRIOR_DRAWS, stream(context.seed, "prior draws"))
    dataset = draws_dataset(dict(zip(prior.names, before.T, strict=True)), units)
    for name, box in zip(prior.names, prior.box.T.tolist(), strict=True):
        ends = zip(("lower", "upper"), box, strict=True)
        dataset[name].attrs |= {side: bound for side, bound in ends if np.isfinite(bound)}
    columns = zip(prior.names, before.T, draws.T, strict=True)
    dataset.attrs["uninformed"] = names = [name for name, *both in columns if _are_alike(*both)]
    context.store.write_group("prior", dataset)
    if names:
        context.note(
            f"The data taught next to nothing about {listing(names)} taken singly: the estimate "
            "repeats the prior."
        )


def _are_alike(before: Array, after: Array) -> bool:
    """Whether the prior's probabilities at the posterior's draws are uniform, and no narrower."""
    levels = np.searchsorted(np.sort(before), after) / len(before)
    close = stats.kstest(levels, "uniform").statistic < 0.05 + len(after) ** -0.5
    return bool(len(after) >= _FEWEST_DRAWS and close and levels.std() * 12**0.5 > 0.9)


def with_prior_doubts(posterior: Posterior, prior: Prior) -> Posterior:
    """``posterior`` with the errors and warnings of a prior that was fitted or renormalised."""
    if posterior.log_evidence_error is None or not prior.blocks:
        return posterior
    variance = prior.evidence_variance(posterior.draws)
    return replace(
        posterior,
        log_evidence_error=float(np.sqrt(posterior.log_evidence_error**2 + variance)),
        warnings=[*posterior.warnings, *prior.warnings(posterior.draws)],
    )


@contextmanager
def suggesting_constraints() -> Iterator[None]:
    """Add that advice to the message of a run that stops for its failures."""
    try:
        yield
    except TooManyFailures as error:
        raise TooManyFailures(f"{error.cause}\n{_STATE_CONSTRAINTS}") from None


def weigh_evidence(
    context: Context, posteriors: Mapping[str, Posterior], models: Mapping[str, Simulator]
) -> dict[str, Any]:
    """``compare`` for several candidates, and a warning where failed runs lower an evidence.

    A candidate is selected only if it also wins with each prior cut to where its model works.
    """
    restricted, several = dict(posteriors), len(posteriors) > 1
    for name, one in posteriors.items():
        if one.log_evidence is None or not (models[name].nan_is_failure and context.tally.failures):
            continue
        firsts = [chain.reports[0] for chain in one.chains]
        share = float(np.mean([np.exp(first.log_normaliser) for first in firsts]))
        effect, variance = -np.log(share), (1 - share) / sum(first.distinct for first in firsts)
        error = np.sqrt((one.log_evidence_error or 0.0) ** 2 + variance)
        restricted[name] = replace(
            one, log_evidence=one.log_evidence + effect, log_evidence_error=error
        )
        if effect > _SLIGHT:
            context.warn(
                f"{name}: " * several + f"The model fails in {1 - share:.0%} of the prior. That "
                f"counts as zero likelihood, and lowers ln Z by {effect:.2f} ± "
                f"{variance**0.5:.2f}. {_STATE_CONSTRAINTS} The prior is then renormalised."
            )
    findings = compare(posteriors) if several else {}
    if several and findings["selected"] not in ("undecided", compare(restricted)["selected"]):
        context.warn(
            f"The lead of {findings['best']} may come from failed runs alone, so no candidate is "
            "selected. Mend the failures, or state constraints."
        )
        findings["selected"] = "undecided"
    return findings
