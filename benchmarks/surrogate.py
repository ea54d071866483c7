"""The driver's own time for a round of a surrogate, and its memory with many long runs."""

import resource
import subprocess
import sys
import time

import numpy as np

import stochupd
from stochupd.methods.parameters.strategies import verdict
from stochupd.methods.parameters.strategies.pool import RunPool
from validation.common import finished, print_table
from validation.surrogate import problems

_TIMES = np.linspace(0, 10, 40_000)


def response(a: float, b: float, c: float, d: float) -> dict[str, np.ndarray]:
    return {"u": a * np.exp(-b * _TIMES) * np.cos(c * _TIMES) + d * np.tanh(a * _TIMES)}


def long_runs() -> None:
    """Prints the peak memory of this process over the size of the runs, and in GB."""
    noise = np.random.default_rng(0).normal(0, 0.1, len(_TIMES))
    campaign = stochupd.Campaign(
        method="parameters",
        model={"python": response},
        parameters={name: {"uniform": [0.5, 1.5]} for name in "abcd"},
        observations={"values": (response(1, 1, 1, 1)["u"] + noise)[:, None]},
        simulation={"max_runs": 2000, "batch": 500},
    )
    with finished(campaign, workers=0) as result:
        size = result.tree["pool"]["signals"].nbytes
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{size / 8 / len(_TIMES):,.0f} runs of 40,000 outputs: {peak / 1e9:.2f} GB at the peak,")
    print(f"which is {peak / size:.1f} times their own size.")


def rounds() -> None:
    """With the whole budget spent, since the last rounds cost most."""
    rows, run, between = [], RunPool.run, list[float]()

    def timed(pool: RunPool, name: str, chosen: np.ndarray) -> slice:
        between.append(time.process_time())
        new = run(pool, name, chosen)
        between.append(time.process_time())
        return new

    RunPool.run = timed
    for name, problem in problems():
        between.clear()
        problem.summary(1, simulation={"max_runs": problem.runs})
        seconds = np.diff(between)[1::2]
        rows.append([name, len(seconds), float(np.median(seconds)), float(seconds.max())])
    print_table(
        "The driver's own seconds for a round", ["problem", "rounds", "median", "most"], rows
    )


def main() -> None:
    verdict.has_converged = lambda checks, parameters: False
    if sys.argv[1:] == ["memory"]:
        long_runs()
        return
    rounds()
    subprocess.run([sys.executable, "-m", "benchmarks.surrogate", "memory"], check=True)


if __name__ == "__main__":
    main()
