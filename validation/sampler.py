"""The sampler's log evidence and its stated error, on targets whose evidence is known.

``python -m validation.sampler [SEEDS]``
"""

import sys
import warnings

import numpy as np

import stochupd
from validation.common import print_table
from validation.sampler_targets import NARROW_MODES, PROBLEMS, Problem


def row(name: str, problem: Problem, seeds: int, preset: str) -> list[object]:
    fits = [
        stochupd.tmcmc(problem.log_likelihood, problem.priors, seed=seed, preset=preset)
        for seed in range(1, seeds + 1)
    ]
    errors = np.array([fit.log_evidence for fit in fits]) - problem.log_evidence
    real = np.sqrt(np.mean(errors**2))
    stated = np.sqrt(np.mean([fit.log_evidence_error**2 for fit in fits]))
    evaluations = [fit.evaluations for fit in fits]
    if name.startswith("two modes"):
        shares = [np.mean(fit.samples[:, 0] < 0) for fit in fits]
        print(f"{preset}: the light mode has {np.mean(shares):.3f} ± {np.std(shares):.3f} (0.1)")
    return [
        name,
        *(f"{x:.3f}" for x in (problem.log_evidence, errors.mean(), real, stated)),
        f"{stated / real:.2f}",
        f"{np.mean(evaluations):,.0f}",
        f"{max(evaluations):,}",
        sum(bool(fit.warnings) for fit in fits),
    ]


def narrow_cell(family: str, dimension: int, seeds: int) -> str:
    """The runs with ln Z within 0.05, their worst error in a mode's weight, and the mean cost."""
    weight_errors, evaluations = [], []
    for seed in range(1, seeds + 1):
        mixture = NARROW_MODES[family](dimension, seed=seed)
        problem = mixture.problem()
        fit = stochupd.tmcmc(problem.log_likelihood, problem.priors, seed=seed)
        evaluations.append(fit.evaluations)
        if abs(fit.log_evidence - problem.log_evidence) < 0.05:
            weight_errors.append(np.abs(mixture.shares(fit.samples) - mixture.weights).max())
    worst = f"{max(weight_errors):.2f}" if weight_errors else "–"
    return f"{len(weight_errors)}; {worst}; {np.mean(evaluations) / 1000:.0f}"


def main(seeds: int = 20) -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    columns = ["target", "ln Z", "bias", "RMS error", "stated", "stated / real"]
    columns += ["evaluations", "at most", "runs with a warning"]
    for preset in ("adaptive", "ching_chen"):
        rows = [row(name, make(), seeds, preset) for name, make in PROBLEMS.items()]
        print_table(f"Preset {preset}, {seeds} seeds", columns, rows)
    dimensions = (2, 4, 6, 8, 10)
    print_table(
        f"Narrow modes: right runs of {seeds}; worst error of a weight; thousands of evaluations",
        ["modes", *(f"{dimension}-D" for dimension in dimensions)],
        [[name, *(narrow_cell(name, d, seeds) for d in dimensions)] for name in NARROW_MODES],
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
