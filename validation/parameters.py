"""Method "parameters" against quadrature, Lye's comparison of two rules, and measured data."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from scipy.io import loadmat
from scipy.special import logsumexp

import stochupd
from stochupd.core.arrays import Array
from stochupd.models.structures.friction_rig import phase_lag
from validation.common import finished, print_table, real_data

POUND, POUND_FORCE_PER_INCH = 0.45359237, 175.126835


def measured_friction(file: Path, load: int) -> tuple[Array, Array]:
    """The frequency ratios and phases that Marino and Cicirello measured under one load."""
    data = loadmat(file, simplify_cells=True)["data"]
    return data["r_exp"][:, load], data["phi"][:, load]


def friction_campaign(ratios: Array, phases: Array) -> stochupd.Campaign:
    return stochupd.Campaign(
        method="parameters",
        model={"builtin": "friction_rig", "frequency_ratios": ratios.tolist()},
        parameters={"friction_force": {"uniform": [0.01, 10]}},
        observations={"values": [phases.tolist()]},
        likelihood={"sd": {"uniform": [0.001, 10]}},
    )


def friction_quadrature(ratios: Array, phases: Array) -> tuple[float, float, float]:
    """ln Z, and the mean and deviation of the friction force, for that campaign."""
    force, sd = np.linspace(0.01, 2.5, 1000), np.linspace(0.001, 10, 400)
    predicted = phase_lag(force[:, None] / 2.5, ratios)
    logs = stats.norm.logpdf(phases, predicted[:, None], sd[:, None]).sum(axis=2)
    logs = logsumexp(np.nan_to_num(logs, nan=-np.inf), axis=1)
    weights = np.exp(logs - logsumexp(logs))
    cell = (force[1] - force[0]) / 9.99 * (sd[1] - sd[0]) / 9.999
    mean = weights @ force
    return logsumexp(logs) + np.log(cell), mean, np.sqrt(weights @ (force - mean) ** 2)


def four_storey_tables(file: Path) -> dict[str, Any]:
    """The campaign of the Georgia Tech frame, with every floor measured."""
    return {
        "method": "parameters",
        "model": {
            "builtin": "shear_building",
            "masses": [12.060 * POUND] * 4,
            "stiffnesses": [10 * POUND_FORCE_PER_INCH] * 4,
            "sensors": [1, 2, 3, 4],
        },
        "parameters": {f"x{storey}": {"uniform": [0.3, 2]} for storey in (1, 2, 3, 4)},
        "observations": {"file": file, "frequencies": "test_frequency", "shapes": "test_mode"},
    }


def four_storey_fit(file: Path, factors: Any) -> tuple[Array, Array]:
    """Each mode's relative error in frequency and its MAC, by a plain eigenvalue solution."""
    springs = 10 * POUND_FORCE_PER_INCH * np.append(factors, 0)
    coupling = np.diag(springs[1:-1], 1)
    stiffness = np.diag(springs[:-1] + springs[1:]) - coupling - coupling.T
    squares, shapes = np.linalg.eigh(stiffness / (12.060 * POUND))
    data = loadmat(file)
    measured = data["test_mode"] / np.linalg.norm(data["test_mode"], axis=0)
    errors = np.sqrt(squares) / (2 * np.pi) / data["test_frequency"].ravel() - 1
    return errors, (shapes * measured).sum(axis=0) ** 2


def _spread(estimate: dict[str, float]) -> str:
    return f"{estimate['mean']:.4f} ± {estimate['sd']:.4f}"


def _evidence(summary: dict[str, Any]) -> str:
    return f"{summary['log_evidence']:.3f} ± {summary['log_evidence_error']:.3f}"


def friction_study() -> None:
    references = {
        "friction_force": "0.981 ± 0.030",
        "natural_frequency": "3.0815 ± 0.0114",
        "phase_sd": "3.06 ± 0.89",
        "ratio_sd": "0.0151 ± 0.0045",
    }
    with finished("friction_rig.toml", "sampler.chains=10", workers=0) as result:
        summary = result.summary()
    rows = [[name, _spread(summary["estimates"][name]), text] for name, text in references.items()]
    rows.append(["ln Z", _evidence(summary), "-11.117"])
    print_table("Friction rig, 10 chains", ["quantity", "stochupd", "quadrature"], rows)


def rules_study() -> None:
    rows: list[list[object]] = [
        ["paper, TMCMC", 0.08151, 0.008878, "9: 6, 10: 44", ""],
        ["paper, TMCMC-II", 0.1714, 0.008915, "9: 5, 10: 36, 11: 9", ""],
    ]
    published = [(moves, rule) for moves in (1, 10, 10, 10) for rule in ("cov", "ess")]
    runs = [
        (f"ching_chen, {rule}, {moves} a stage", "_rules", f"moves={moves}", f"rule={rule}")
        for moves, rule in published
    ]
    for seed, (label, suffix, *keys) in enumerate([*runs, ("adaptive", "", "chains=50")], 1):
        overrides = (f"seed={seed}", *(f"sampler.{key}" for key in keys))
        with finished(f"friction_rig{suffix}.toml", *overrides, workers=0) as result:
            areas, statistics = result.summary()["p_box_area"], result.tree["sample_stats"]
            counts = zip(*np.unique(statistics["stages"], return_counts=True), strict=True)
            logs = statistics["log_evidence"].to_numpy()
        rows.append(
            [
                f"{label}, seed {seed}",
                areas["friction_force"],
                areas["natural_frequency"],
                ", ".join(f"{stages}: {count}" for stages, count in counts),
                f"{logs.mean():.2f} ± {logs.std(ddof=1):.2f}",
            ]
        )
    columns = ["sampler", "area of F (N)", "area of ωn (Hz)", "stages: runs", "ln Z of a run"]
    print_table("Fifty repeats (Lye, Tables 3 and 4)", columns, rows)


def measured_friction_study(file: Path) -> None:
    rows = []
    for load, applied in enumerate((1.435, 0.980, 0.663, 0.218)):
        tests = measured_friction(file, load)
        log_evidence, mean, sd = friction_quadrature(*tests)
        with finished(friction_campaign(*tests), workers=0) as result:
            summary = result.summary()
        ours = _spread(summary["estimates"]["friction_force"])
        exact = _spread({"mean": mean, "sd": sd})
        rows.append([applied, ours, exact, _evidence(summary), f"{log_evidence:.3f}"])
    columns = ["load (N)", "friction_force", "by quadrature", "ln Z", "by quadrature"]
    print_table("Measured friction rig", columns, rows)


def four_storey_study(file: Path) -> None:
    with finished(stochupd.Campaign(**four_storey_tables(file)), workers=0) as result:
        estimates = result.summary()["estimates"]
    updated = [estimates[f"x{storey}"]["mean"] for storey in (1, 2, 3, 4)]
    rows = []
    for name, factors in (("nominal", np.ones(4)), ("updated", updated)):
        errors, mac = four_storey_fit(file, factors)
        figures = ((factors, ".3f"), (100 * errors, "+.2f"), (mac, ".4f"))
        rows.append([name, *(", ".join(format(x, form) for x in xs) for xs, form in figures)])
    columns = ["model", "stiffness factors", "error of f1 to f4 (%)", "MAC"]
    print_table("Measured four-storey frame", columns, rows)


def main() -> None:
    friction_study()
    rules_study()
    if file := real_data("measured/friction_phase.mat"):
        measured_friction_study(file)
    if file := real_data("measured/four_storey_modes.mat"):
        four_storey_study(file)


if __name__ == "__main__":
    main()
