"""The compiled staircase solver against CVXPY, and the joint density against SciPy."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.common import best_seconds, show
from stochupd.core.arrays import Array
from stochupd.distributions.copulas.choice import copula_family
from stochupd.distributions.joint import JointFamily
from stochupd.distributions.marginals import StaircaseFamily

SUPPORT = (0.7, 1.3)


def prior_draws(family: StaircaseFamily | JointFamily, count: int) -> Array:
    rng = np.random.default_rng(1)
    return np.column_stack([law.rvs(count, random_state=rng) for law in family.priors.values()])


def solvers(cost: str, bins: int, count: int = 300) -> None:
    """Both solvers on the same prior draws. CVXPY compiles its problem once for all of them."""
    compiled = StaircaseFamily(SUPPORT, bins, cost)
    reference = replace(compiled, solver="cvxpy")
    draws = prior_draws(compiled, count)
    ours, theirs = (np.exp(f.log_heights(draws)) * np.ptp(SUPPORT) for f in (compiled, reference))
    exists = np.isfinite(ours[:, 0])
    fast = best_seconds(partial(compiled.log_heights, draws[exists]), 20) / exists.sum()
    slow = best_seconds(partial(reference.log_heights, draws[exists]), 2) / exists.sum()
    label = f"{cost}, {bins} bins"
    show(f"{label}: compiled, CVXPY", f"{fast * 1e6:.1f} µs, {slow * 1e6:.0f} µs")
    show(f"{label}: speed against CVXPY", f"{slow / fast:.0f} times", "at least 100")
    show(
        f"{label}: largest gap in height, support of 1",
        f"{np.nanmax(abs(ours - theirs)):.0e}",
        "1e-4",
    )
    disputed = np.sum(exists != np.isfinite(theirs[:, 0]))
    show(f"{label}: disagreements on feasibility", f"{disputed} of {count}", "0")


def scipy_log_density(family: JointFamily, coordinates: Array, points: Array) -> Array:
    """Three staircases and a Gaussian copula, written with SciPy's distributions."""
    staircase = StaircaseFamily(SUPPORT)
    total, scores = np.zeros(len(points)), []
    for heights, x in zip(
        staircase.log_heights(coordinates[:12].reshape(3, 4)), points.T, strict=True
    ):
        law = stats.rv_histogram((np.exp(heights), staircase.edges), density=True)
        scores.append(stats.norm.ppf(np.clip(law.cdf(x), 1e-15, 1 - 1e-15)))
        with np.errstate(divide="ignore"):
            total += law.logpdf(x) - stats.norm.logpdf(scores[-1])
    a, b, c = (values[0] for values in list(family.quantities(coordinates).values())[12:])
    normal = stats.multivariate_normal(cov=[[1, a, b], [a, 1, c], [b, c, 1]])
    return total + normal.logpdf(np.column_stack(scores))


def densities(name: str, dimension: int, count: int = 16_384, particles: int = 100) -> None:
    names = [f"x{at}" for at in range(dimension)]
    marginals = dict.fromkeys(names, StaircaseFamily(SUPPORT))
    family = JointFamily(marginals, [(names, copula_family(name, dimension))])
    draws = prior_draws(family, 4 * particles)
    draws = draws[family.feasible(draws)][:particles]
    uniforms = np.random.default_rng(2).random((count, dimension))
    points = SUPPORT[0] + np.ptp(SUPPORT) * uniforms
    values = len(draws) * points.size
    density = best_seconds(partial(family.at_points(points).log_density, draws)) / values
    drawing = best_seconds(partial(family.transform, draws, uniforms)) / values
    show(
        f"{name}: density, draw, per point and parameter",
        f"{density * 1e9:.1f} ns, {drawing * 1e9:.0f} ns",
    )
    if name == "gaussian":
        plain = best_seconds(partial(scipy_log_density, family, draws[0], points)) / points.size
        show(f"{name}: speed of the density against SciPy", f"{plain / density:.0f} times")


def main() -> None:
    for cost in ("entropy", "least_squares"):
        for bins in (25, 50):
            solvers(cost, bins)
    for name in ("gaussian", "student"):
        densities(name, 3)
    for name in ("clayton", "frank", "gumbel"):
        densities(name, 2)


if __name__ == "__main__":
    main()
