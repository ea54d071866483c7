"""The manifold method against quadrature, against TMCMC, and beside Tables III and IV."""

import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import stochupd
from stochupd.commands.campaign import tables_of
from stochupd.core.arrays import Array
from validation.common import WORKFLOWS, finished, print_table, real_data
from validation.known_manifolds import KNOWN

#: Each row's parameter in M1 and M2, and the paper's mean and coefficient of variation for both.
TABLE_III = {
    "k_yA": ("theta1", "theta1", 1.0007, 0.1003, 1.0030, 0.1034),
    "k_yE": ("theta2", "theta3", 1.0007, 0.1003, 1.0030, 0.1034),
    "k_θA": ("theta3", "theta2", 1.1515, 0.1751, 1.2229, 0.6218),
    "k_θE": ("theta3", "theta4", 1.1515, 0.1751, 1.2231, 0.6217),
    "EI": ("theta4", "theta5", 0.9620, 0.0063, 0.9600, 0.0093),
}
TABLE_IV = {
    "displacement_A": (0.0115, 0.1578, 0.0115, 0.1600),
    "displacement_B": (0.0915, 0.0031, 0.0915, 0.0050),
    "displacement_C": (0.0073, 0.0072, 0.0073, 0.0072),
    "rotation_A": (0.0098, 0.0071, 0.0098, 0.0123),
    "moment_A": (20394, 0.1750, 21527, 0.6097),
}
_CHAINS = 4
_SEEDS = range(1, 9)


def bridge_campaign(model_class: str, record: Path, *overrides: str) -> stochupd.Campaign:
    motion = f'model.ground_motion={{file={json.dumps(str(record))}, units="g"}}'
    workflow = WORKFLOWS / f"manifold_{model_class.lower()}.toml"
    return stochupd.Campaign.load(workflow, [motion, *overrides])


def sample_same_posterior(campaign: stochupd.Campaign, chains: int) -> Any:
    """Eq. 1 under the workflows' priors, by ``chains`` runs of TMCMC at its default size."""
    model = tables_of(campaign).study().model
    with finished(campaign) as result:
        observed = result.tree["observed_data"]["signals"].to_numpy()

    def log_likelihood(rows: Array) -> Array:
        errors = np.mean(np.square(model(rows) - observed), axis=(1, 2))
        return -(observed.size - 1) / 2 * np.log(errors)

    priors = dict.fromkeys(model.parameters, stats.uniform(0, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # They are in the result as well.
        return stochupd.tmcmc(log_likelihood, priors, chains=chains)


def means_and_deviations(summary: dict[str, Any]) -> Array:
    return np.array([[one["mean"], one["sd"]] for one in summary["estimates"].values()]).T


def _worst(found: Array, reference: Array) -> str:
    return f"{100 * np.abs(found / reference - 1).max():.2f} %"


def _pair(mean: float, variation: float) -> str:
    return f"{mean:.5g} ({variation:.4f})" if mean > 1e3 else f"{mean:.4f} ({variation:.4f})"


def known_manifolds() -> None:
    rows = []
    for name, known in KNOWN.items():
        with finished(known.campaign(), workers=0) as result:
            summary = result.summary()
        (means, deviations), (exact_means, variances) = (
            means_and_deviations(summary),
            known.moments(),
        )
        counts = (
            summary[key] for key in ("manifold_dimension", "manifold_points", "simulator_runs")
        )
        rows.append([name, *counts, _worst(means, exact_means), _worst(deviations**2, variances)])
    columns = ["manifold", "dimension", "points", "runs", "worst mean", "worst variance"]
    print_table("Known manifolds against quadrature", columns, rows)


def bridge(record: Path) -> None:
    compared, stiffnesses, peaks = [], [], []
    for column, model_class in enumerate(("M1", "M2")):
        campaign = bridge_campaign(model_class, record, "model.ground_motion.end=19.98")
        started = time.perf_counter()
        with finished(campaign) as result:
            seconds, summary = time.perf_counter() - started, result.summary()
            outputs = f"model.outputs={json.dumps(list(TABLE_IV))}"
            prediction = result.predict(overrides=[outputs], workers=0).load()
        sampled = sample_same_posterior(campaign, _CHAINS)
        means, deviations = means_and_deviations(summary)
        centres, spreads = sampled.samples.mean(axis=0), sampled.samples.std(axis=0)
        compared.append(
            [
                model_class,
                summary["manifold_dimension"],
                " and ".join(f"{weight:.3f}" for weight in summary["branch_weights"]),
                summary["manifold_points"],
                summary["simulator_runs"],
                sampled.evaluations // _CHAINS,
                _worst(means, centres),
                _worst(deviations / means, spreads / centres),
                max(sampled.r_hat.values()),
                f"{seconds:.0f} s",
            ]
        )
        order = [sampled.names.index(row[column]) for row in TABLE_III.values()]
        stiffnesses += [
            [_pair(*row[2 + 2 * column : 4 + 2 * column]) for row in TABLE_III.values()],
            [_pair(means[one], deviations[one] / means[one]) for one in order],
            [_pair(centres[one], spreads[one] / centres[one]) for one in order],
        ]
        mean, sd = prediction["peak_mean"].to_numpy(), prediction["peak_sd"].to_numpy()
        peaks += [
            [_pair(*row[2 * column : 2 + 2 * column]) for row in TABLE_IV.values()],
            list(map(_pair, mean, sd / mean)),
        ]
    columns = ["class", "dimension", "branch weights", "points", "runs", "runs of one TMCMC"]
    columns += ["worst mean", "worst COV", "TMCMC's R-hat", "wall time"]
    print_table(f"The bridge against {_CHAINS} runs of TMCMC", columns, compared)
    columns = [f"{name}, {by}" for name in ("M1", "M2") for by in ("paper", "here", "TMCMC")]
    print_table("Table III: mean (COV)", ["", *columns], zip(TABLE_III, *stiffnesses, strict=True))
    columns = [name for name in columns if "TMCMC" not in name]
    print_table("Table IV: mean (COV)", ["peak", *columns], zip(TABLE_IV, *peaks, strict=True))


def search_reliability(record: Path) -> None:
    """The whole record, with other noise and another search for each seed."""
    rows = []
    for dimension, model_class in enumerate(("M1", "M2"), 1):
        right, runs = 0, []
        for seed in _SEEDS:
            with finished(
                bridge_campaign(model_class, record, f"seed={seed}"), workers=0
            ) as result:
                summary = result.summary()
            weights = summary["branch_weights"]
            mirrored = len(weights) == 2 and abs(weights[0] - 0.5) < 0.01
            right += mirrored and summary["manifold_dimension"] == dimension
            runs.append(summary["simulator_runs"])
        rows.append([model_class, f"{right} of {len(_SEEDS)}", min(runs), max(runs)])
    columns = ["class", "right dimension and two equal branches", "fewest runs", "most runs"]
    print_table("The bridge with other seeds", columns, rows)


def main() -> None:
    known_manifolds()
    if (record := real_data("records/elcentro_chopra.csv")) is not None:
        bridge(record)
        search_reliability(record)


if __name__ == "__main__":
    main()
