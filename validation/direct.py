"""The direct strategy: within the paper's budget, with the paper's settings, and with noise.

`python -m validation.direct [STUDY]...` runs the named studies, or all of them.
"""

import sys

import numpy as np

import stochupd
from tests.methods.exact_populations import linear_normal
from validation.common import finished, print_table
from validation.distribution import DIRECT, ERRORS, SEEDS, means_of, takatori, worst_errors

LINEAR_QUANTITIES = ("a_mean", "b_mean", "c", "a_variance", "b_variance", "noise")


def bridge_row(workflow: str, seed: int, *overrides: str) -> list[float]:
    """The worst errors against the hidden draws, the runs, and whether the run is complete."""
    with finished(workflow, f"seed={seed}", *overrides) as result:
        hidden, summary = result.tree["synthetic_truth"]["inputs"], result.summary()
        errors = worst_errors(means_of(result), hidden.values, hidden["parameter"].values.tolist())
        print(
            seed, np.round(errors, 3), summary["simulator_runs"], *summary["warnings"], flush=True
        )
        return [*errors, summary["simulator_runs"], summary["status"] == "complete"]


def bridge_table(title: str, workflow: str, settings: dict[str, tuple[str, ...]]) -> None:
    if (motion := takatori()) is None:
        return
    rows = []
    for name, overrides in settings.items():
        each = np.array([bridge_row(workflow, seed, motion, *overrides) for seed in SEEDS])
        *errors, runs, _ = np.median(each, axis=0).tolist()
        rows.append([name, *errors, f"{runs:,.0f}", f"{each[:, 4].max():,.0f}", each[:, 5].sum()])
    print_table(title, ["settings", *ERRORS, "runs", "most runs", "complete"], rows)


def within_budget() -> None:
    settings = {"max_runs = 700,000": (*DIRECT, "simulation.max_runs=700000")}
    bridge_table("Bridge, Takatori, direct Bhattacharyya", "bridge_pier.toml", settings)


def as_published() -> None:
    """With a longer time step, which makes the runs five times quicker."""
    changes = {
        "as shipped": (),
        "max_runs = 800,000": ("simulation.max_runs=800000",),
        "fixed bins": ("likelihood.binning=fixed",),
    }
    settings = {name: ("model.dt=0.005", *more) for name, more in changes.items()}
    bridge_table("Bridge, Takatori, as published", "bridge_pier_as_published.toml", settings)


def linear_errors(outputs: int, specimens: int, noise: float, seed: int) -> np.ndarray:
    """The errors ``(2, quantity)`` of the posterior's means and deviations, in exact deviations."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(outputs, 3))
    hidden = np.column_stack([rng.normal(1, 0.2, (specimens, 2)), np.ones(specimens)])
    observed = hidden @ matrix.T + rng.normal(0, noise, (specimens, outputs))
    normal = {"normal": {"mean": [0, 2], "variance": [0, 0.2]}}
    campaign = stochupd.Campaign(
        model={"python": lambda a, b, c: np.column_stack([a, b, c]) @ matrix.T, "vectorized": True},
        parameters={"a": normal, "b": normal, "c": {"unknown": [0, 2]}},
        observations={"values": observed},
        likelihood={"noise": "inferred"},
        simulation={"strategy": "direct", "samples": 128},
        sampler={"particles": 150, "max_moves": 4},
    )
    with finished(campaign, workers=0) as result:
        estimates = result.summary()["estimates"]
    found = [[estimates[name][key] for name in LINEAR_QUANTITIES] for key in ("mean", "sd")]
    bounds = np.multiply([0.004, 1.25], observed.std(axis=0).min())
    exact = linear_normal(matrix, observed, [0, 2], [0, 0.2], bounds, rng, 1, chains=100, steps=600)
    return (found - np.array([exact.mean(axis=0), exact.std(axis=0)])) / exact.std(axis=0)


def inferred_noise() -> None:
    rows = []
    for case in ((3, 100, 0.05), (12, 100, 0.02), (40, 20, 0.05)):
        errors = np.abs([linear_errors(*case, seed) for seed in SEEDS])
        both = np.array([errors[..., -1], errors[..., :-1].max(axis=2)])
        rows.append(
            [*case, *np.median(both, axis=1).ravel().tolist(), *both[0].max(axis=0).tolist()]
        )
    kinds = ("noise", "worst other", "noise, worst data set")
    columns = [f"{kind}: {moment}" for kind in kinds for moment in ("mean", "sd")]
    title = "Linear normal model: errors in exact posterior deviations, five data sets"
    print_table(title, ["outputs", "specimens", "noise", *columns], rows)


STUDIES = (within_budget, as_published, inferred_noise)


def main() -> None:
    studies = {study.__name__: study for study in STUDIES}
    for name in sys.argv[1:] or studies:
        studies[name]()


if __name__ == "__main__":
    main()
