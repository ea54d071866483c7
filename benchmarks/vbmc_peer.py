"""The surrogate beside PyVBMC, on the measured column and coupon, on one thread.

Both have white errors of unknown size. For PyVBMC that size is integrated out, under the same
log-uniform prior. stochupd then gets two thirds of the runs that PyVBMC took.
"""

import sys
import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import stochupd
from stochupd.commands.run import build_study
from validation.common import print_table
from validation.surrogate import Problem, problems

SEED = 1


def with_pyvbmc(problem: Problem) -> tuple[np.ndarray, int, bool, float]:
    """The posterior means, the runs, whether it claims convergence, and the processor seconds."""
    from pyvbmc import VBMC

    [test] = build_study(stochupd.Campaign(method="parameters", **problem.tables)).experiments
    priors, model, runs = problem.tables["parameters"], problem.tables["model"]["python"], 0
    lower, upper = np.array([prior["uniform"] for prior in priors.values()], float).T[:, None]

    def log_density(row: np.ndarray) -> float:
        nonlocal runs
        runs += 1
        values = dict(zip(priors, row.ravel(), strict=True))
        [outputs] = model(**values, **test.loading.inputs).values()
        return -outputs.size / 2 * np.log(np.sum((outputs - test.values.ravel()) ** 2))

    started, width = time.process_time(), upper - lower
    # The plausible range that PyVBMC's manual suggests: the prior's central 68 %.
    bounds = (lower, upper, lower + 0.16 * width, upper - 0.16 * width)
    peer = VBMC(log_density, lower + width / 2, *bounds, options={"display": "off"}, seed=SEED)
    posterior, results = peer.optimize()
    seconds = time.process_time() - started
    return posterior.sample(100_000)[0].mean(axis=0), runs, results["success_flag"], seconds


def compare(name: str, problem: Problem) -> list[list[object]]:
    def estimates(summary: dict[str, Any], key: str) -> np.ndarray:
        return np.array([summary["estimates"][one][key] for one in problem.tables["parameters"]])

    def add(label: str, means: np.ndarray, runs: int, converged: bool, seconds: float) -> None:
        error = np.abs((means - estimates(reference, "mean")) / estimates(reference, "sd")).max()
        ratio = seconds / peer[-1]
        rows.append(
            [name, label, runs, converged, f"{seconds:.1f}", f"{ratio:.2f}", f"{error:.2f}"]
        )
        print(*rows[-1], flush=True)

    # The reference comes first, so that neither is timed while the model is compiled.
    reference, peer, rows = problem.reference(), with_pyvbmc(problem), []
    add("PyVBMC", *peer)
    started = time.process_time()
    summary = problem.summary(SEED, simulation={"max_runs": 2 * peer[1] // 3})
    seconds = time.process_time() - started
    add(
        "stochupd",
        estimates(summary, "mean"),
        summary["simulator_runs"],
        summary["converged"],
        seconds,
    )
    return rows


def main() -> None:
    chosen = [pair for pair in problems() if pair[0] in (sys.argv[1:] or ("column", "coupon"))]
    with threadpool_limits(1):
        rows = [row for pair in chosen for row in compare(*pair)]
    columns = ["problem", "", "runs", "converged", "seconds", "ratio", "worst mean, in deviations"]
    print_table("The surrogate beside PyVBMC", columns, rows)


if __name__ == "__main__":
    main()
