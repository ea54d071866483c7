"""The error of ln Z against its cost, beside PyMC's SMC and SMCPy.

The peers come with ``pip install -e ".[peers]"``; one that is missing is skipped.
``python -m benchmarks.sampler [SEEDS]``
"""

import logging
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import stochupd
from benchmarks.common import show
from stochupd.core.arrays import Array
from validation.common import SKIPPED
from validation.sampler_targets import (
    Problem,
    beck_au,
    beck_au_misfit,
    gaussian,
    gaussian_covariance,
)

PEER_PARTICLES = 1000
#: With so few particles, our error is still below either peer's.
FEW_PARTICLES = 200

#: From a problem and a seed to ln Z and the evaluations of the likelihood.
Sampler = Callable[[Problem, int], tuple[float, int]]


class Score(NamedTuple):
    error: float
    evaluations: float
    seconds: float


def ours(problem: Problem, seed: int, particles: int | None = None) -> tuple[float, int]:
    fit = stochupd.tmcmc(problem.log_likelihood, problem.priors, seed=seed, particles=particles)
    return fit.log_evidence, fit.evaluations


def pymc(problem: Problem, seed: int) -> tuple[float, int]:
    """Its default kernel, on a model in its own compiled terms."""
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    evaluations = PEER_PARTICLES  # The draws from the prior come before the kernel's set-up.

    class Counting(pm.smc.kernels.IMH):
        def setup_kernel(self) -> None:
            super().setup_kernel()
            compiled = self.likelihood_logp_func

            def counted(point: Array) -> Array:
                nonlocal evaluations
                evaluations += 1
                return compiled(point)

            self.likelihood_logp_func = counted

    with pm.Model():
        if (dimension := len(problem.priors)) == 2:
            x1, x2 = (
                pm.LogNormal(name, np.log(prior.kwds["scale"]), prior.args[0])
                for name, prior in problem.priors.items()
            )
            pm.Potential("likelihood", beck_au_misfit(x1, x2))
        else:
            normal = pm.MvNormal.dist(np.ones(dimension), gaussian_covariance(dimension))
            pm.Potential("likelihood", pm.logp(normal, pm.Uniform("x", -5, 5, shape=dimension)))
        trace = pm.sample_smc(
            PEER_PARTICLES,
            kernel=Counting,
            chains=1,
            cores=1,
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
        )
    logs = np.hstack(trace.sample_stats["log_marginal_likelihood"].to_numpy().ravel())
    return float(logs[-1]), evaluations


def smcpy(problem: Problem, seed: int) -> tuple[float, int]:
    """Ten moves a stage, and our own target for the effective sample size."""
    from smcpy import AdaptiveSampler, VectorMCMC, VectorMCMCKernel

    evaluations = 0

    def log_likelihood(rows: Array) -> Array:
        nonlocal evaluations
        evaluations += len(rows)
        return problem.log_likelihood(rows)

    def factory(*_: Any) -> Callable[[Array], Array]:
        return log_likelihood

    mcmc = VectorMCMC(None, None, list(problem.priors.values()), log_like_func=factory)
    kernel = VectorMCMCKernel(mcmc, list(problem.priors), rng=np.random.default_rng(seed))
    _, logs = AdaptiveSampler(kernel, show_progress_bar=False).sample(PEER_PARTICLES, 10, 0.5)
    return float(logs[-1]), evaluations


def score(sampler: Sampler, problem: Problem, seeds: int) -> Score:
    sampler(problem, 0)  # Imports and compilation are not counted.
    started = time.perf_counter()
    logs, evaluations = np.transpose([sampler(problem, seed + 1) for seed in range(seeds)])
    seconds = (time.perf_counter() - started) / seeds
    return Score(np.sqrt(np.mean((logs - problem.log_evidence) ** 2)), evaluations.mean(), seconds)


def main(seeds: int = 10) -> None:
    warnings.simplefilter("ignore")
    few = f"stochupd, {FEW_PARTICLES} particles"
    samplers: dict[str, Sampler] = {"stochupd": ours, few: partial(ours, particles=FEW_PARTICLES)}
    peers = {"PyMC": pymc, "SMCPy": smcpy}
    for name in list(peers):
        if find_spec(name.lower()) is None:
            print(f"{SKIPPED} {name} is not installed.")
            del peers[name]
    for title, problem in (("Beck and Au", beck_au()), ("15-D Gaussian", gaussian())):
        scores = {}
        for name, sampler in (samplers | peers).items():
            with threadpool_limits(1):
                one = scores[name] = score(sampler, problem, seeds)
            cost = f"{one.evaluations:,.0f} evaluations, {one.seconds:.2f} s"
            show(f"{title}: RMS error of ln Z, {name}", f"{one.error:.3f}", cost)
        for name in peers:
            ratios = np.divide(scores[few], scores[name])
            targets = ("at most 1", "at most 0.33", "below 1")
            for what, ratio, target in zip(Score._fields, ratios, targets, strict=True):
                show(f"{title}: {what}, {few} / {name}", f"{ratio:.2f}", target)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
