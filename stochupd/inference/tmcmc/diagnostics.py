"""What puts a posterior in doubt, in words for the summary."""

from collections.abc import Iterator, Sequence

import numpy as np

from stochupd.core.arrays import Array
from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.chain import Chain
from stochupd.inference.tmcmc.repeats import r_hat
from stochupd.inference.tmcmc.settings import SamplerSettings

_POORLY_MIXED = 0.6
_FEW_DISTINCT = 0.5
_PARTICLES_A_PARAMETER = 5


def chain_warnings(chains: Sequence[Chain], settings: SamplerSettings) -> Iterator[str]:
    """Poor mixing, too few particles (in all, feasible or distinct), NaN, and a lost mode."""
    more_moves = "Raise max_moves" if settings.moves is None else "Raise moves or leave it out"
    if settings.preset == "ching_chen":
        more_moves = "Use the preset 'adaptive'"
    moved = [report for chain in chains for report in chain.reports[1 : chain.stages + 1]]
    if poor := [report.correlation for report in moved if report.correlation > _POORLY_MIXED]:
        yield (
            f"Poor mixing: in {len(poor)} of {len(moved)} stages the particles stayed near where "
            f"they began (correlation up to {max(poor):.2f}), so the posterior may be too narrow "
            f"and the evidence off by more than its error. {more_moves}, or use more particles."
        )
    dimension = chains[0].state.particles.points.shape[1]
    if settings.particles < (enough := _PARTICLES_A_PARAMETER * dimension):
        yield (
            f"{settings.particles} particles are too few to follow {dimension} parameters: they "
            f"can settle in the wrong place with no other sign. Use at least {enough}."
        )
    feasible = min(chain.reports[0].distinct for chain in chains)
    if feasible < min(settings.particles / 4, 10 * dimension):
        yield (
            f"Only {feasible} of the draws from the prior had a likelihood above zero, so part of "
            "the posterior may be missed. Narrow the prior, or use more particles."
        )
    arrived = [chain for chain in chains if chain.finished]
    distinct = min((chain.reports[-1].distinct for chain in arrived), default=settings.particles)
    if distinct < _FEW_DISTINCT * settings.particles:
        yield (
            f"Only {distinct} of the {settings.particles} posterior particles are distinct. "
            f"{more_moves}, and check that the likelihood is not random."
        )
    evaluations, undefined = np.sum([chain.state.cost for chain in chains], axis=0)
    if undefined:
        yield (
            f"The log-likelihood was NaN in {undefined:,} of {evaluations:,} evaluations, which "
            "count as zero likelihood."
        )
    for chain in arrived:
        first, last = chain.arrival or chain.state, chain.state
        # The stages fall short wherever the particles lag behind β, and bridge sampling mends that.
        # Only an excess points to mass that the final particles lack.
        gap = first.log_normaliser - last.log_normaliser
        if gap > 1 + 4 * np.sqrt(first.variance + last.variance):
            yield (
                f"The stages gave a log evidence of {first.log_normaliser:.2f} and bridge sampling "
                f"{last.log_normaliser:.2f}, lower than their errors allow. A mode may have been "
                "lost on the way. Use more particles."
            )
            break


def disagreement_warnings(names: Sequence[str], samples: Array) -> Iterator[str]:
    """Chains ``(chain, draw, d)`` that differ by more than chance."""
    chains, draws, _ = samples.shape
    if chains > 1:
        worst, name = max((r_hat(samples[..., i]), name) for i, name in enumerate(names))
        if worst > 1.01 + 8 / draws:
            yield f"The chains disagree: R-hat is {worst:.3f} for {name}. Use more particles."


def bound_warnings(prior: Prior, samples: Array) -> Iterator[str]:
    """Parameters whose ``samples`` ``(n, d)`` pile up at a bound of their prior.

    The strip next to the bound is a fifth as wide as the median is far. It holds 11 % of a normal
    distribution that is cut at its peak, and 3 % of one that is cut two deviations away.
    """
    for column, (name, marginal) in enumerate(zip(prior.names, prior.marginals, strict=True)):
        for side, bound in (("lower", prior.lower[column]), ("upper", prior.upper[column])):
            if np.isfinite(bound):
                edge = bound + (np.median(samples[:, column]) - bound) / 5
                share = np.mean(np.abs(samples[:, column] - bound) <= abs(edge - bound))
                expected = abs(marginal.cdf(edge) - marginal.cdf(bound))
                if share > max(0.06, 1.5 * expected + 3 * np.sqrt(expected / len(samples))):
                    yield (
                        f"The posterior of {name} presses against the {side} bound of its prior, "
                        f"{bound:.6g}. Widen the prior, unless the bound is physical."
                    )
