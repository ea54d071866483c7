"""The three-spring study beside pyABC, on the same model, data, prior and distance, on one core.

pyABC gets as many proposals as our direct strategy had samples simulated, and finishes its last
population. A proposal without a staircase costs no simulator run.
"""

import logging
import time

import numpy as np
from scipy.special import ndtr

import stochupd
from stochupd.commands.run import build_study
from stochupd.core.arrays import sobol, stream
from stochupd.likelihoods.bhattacharyya import Grid, default_bins
from stochupd.models.tally import counting
from validation.common import WORKFLOWS, finished, print_table, scratch
from validation.distribution import DIRECT, ERRORS, means_of, worst_errors

POPULATION, SAMPLES = 2000, 1024
#: The distance of moments without a staircase. Over half of the prior has it.
FAR = 100.0


def with_pyabc(study: object, runs: int) -> tuple[dict[str, float], int]:
    """The posterior means, and the simulator runs that they took."""
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(1)  # noqa: NPY002 (pyABC draws from the global stream)
    [family] = study.classes.candidates().values()
    observed = study.model(study.synthetic.rows)[..., None]
    grid = Grid.fixed(observed, default_bins(observed.shape[1]))
    uniforms = sobol(SAMPLES, len(family.names), stream(1, "common random numbers"))
    names = list(family.priors)
    # Normal scores suit pyABC's Gaussian kernel better than the canonical moments themselves.
    grid_scores = np.linspace(-7, 7, 2801)
    quantiles = [prior.ppf(ndtr(grid_scores)) for prior in family.priors.values()]

    def coordinates(scores: np.ndarray) -> np.ndarray:
        columns = zip(scores.T, quantiles, strict=True)
        return np.column_stack([np.interp(column, grid_scores, own) for column, own in columns])

    def simulate(particle: dict[str, float]) -> dict[str, float]:
        [draws] = family.transform(coordinates(np.array([[particle[n] for n in names]])), uniforms)
        if np.isnan(draws[0, 0]):
            return {"distance": FAR}
        return {"distance": min(grid.distances(study.model(draws)[..., None])[0], FAR)}

    priors = {name: pyabc.RV("norm") for name in names}
    sampler = pyabc.ABCSMC(
        simulate,
        pyabc.Distribution(**priors),
        lambda simulated, _: simulated["distance"],
        population_size=POPULATION,
        eps=pyabc.MedianEpsilon(initial_epsilon=FAR / 2),
        # The population's own covariance, since a narrower kernel leaves few effective particles.
        transitions=pyabc.MultivariateNormalTransition(bandwidth_selector=lambda *_: 1.0),
        sampler=pyabc.SingleCoreSampler(),
    )
    with scratch() as folder, counting() as tally:
        sampler.new(f"sqlite:///{folder}/history.db", {"distance": 0.0})
        particles, weights = sampler.run(
            max_total_nr_simulations=runs // SAMPLES
        ).get_distribution()
    quantities = family.quantities(coordinates(particles[names].to_numpy()))
    return {name: float(weights @ values) for name, values in quantities.items()}, tally.runs


def main() -> None:
    study = build_study(stochupd.Campaign.load(WORKFLOWS / "spring_mass.toml"))
    draws, names, rows = study.synthetic.rows, list(study.model.parameters), []

    def add(label: str, means: dict[str, float], runs: int, started: float) -> None:
        errors = [float(f"{error:.2g}") for error in worst_errors(means, draws, names)]
        rows.append([label, round(time.process_time() - started), f"{runs:,}", *errors])
        print(*rows[-1], flush=True)

    for label, overrides in {"default": (), "Bhattacharyya, direct": DIRECT}.items():
        started = time.process_time()
        with finished("spring_mass.toml", *overrides, workers=0) as result:
            runs = result.summary()["simulator_runs"]
            add(f"stochupd, {label}", means_of(result), runs, started)
    started = time.process_time()
    add("pyABC, Bhattacharyya", *with_pyabc(study, runs), started)
    print_table("Three springs beside pyABC", ["", "seconds", "simulator runs", *ERRORS], rows)


if __name__ == "__main__":
    main()
