"""Users' own models against known answers: python -m validation.own_models [STUDY ...]"""

import sys

import numpy as np
from scipy import stats
from scipy.optimize import least_squares

import stochupd
from stochupd.campaign.models.table import TableModel
from stochupd.commands.campaign import tables_of
from validation.common import WORKFLOWS, finished, isolated_frame, print_table, scratch

#: A line through three points, which fails at scattered values, and hangs and dies once each.
FRAGILE_LINE = """
import os, pathlib, signal, time, zlib

def first_time(name):
    try:
        pathlib.Path(name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True

def simulate(offset, slope):
    luck = zlib.crc32(repr((offset, slope)).encode()) % 1000
    if luck < 25:
        raise RuntimeError("no convergence")
    if luck < 50:
        return float("nan")
    if luck == 50 and first_time("hung"):
        time.sleep(3600)
    if luck == 51 and first_time("died"):
        os.kill(os.getpid(), signal.SIGKILL)
    return [offset, offset + slope, offset + 2 * slope]
"""
_FRAME = "opensees_frame/opensees_frame.toml"
_DESIGN, _OBSERVED, _NOISE = np.array([[1, 0], [1, 1], [1, 2]]), np.array([0.4, 1.1, 1.5]), 0.2


def fragile_campaign(folder, **tables) -> "stochupd.Campaign":
    (folder / "line.py").write_text(FRAGILE_LINE)
    return stochupd.Campaign(
        method="parameters",
        model={"python": f"{folder / 'line.py'}:simulate", "timeout": 2},
        parameters={name: {"normal": {"mean": 0, "sd": 1}} for name in ("offset", "slope")},
        observations={"values": [_OBSERVED.tolist()]},
        likelihood={"sd": _NOISE},
        **tables,
    )


def exact_line() -> tuple[np.ndarray, np.ndarray, float]:
    """The posterior means and deviations, and the log evidence, of the line that never fails."""
    covariance = np.linalg.inv(np.eye(2) + _DESIGN.T @ _DESIGN / _NOISE**2)
    marginal = stats.multivariate_normal(cov=_DESIGN @ _DESIGN.T + _NOISE**2 * np.eye(3))
    mean = covariance @ _DESIGN.T @ _OBSERVED / _NOISE**2
    return mean, np.sqrt(np.diag(covariance)), marginal.logpdf(_OBSERVED)


def failures() -> None:
    with scratch() as folder, finished(fragile_campaign(folder)) as result:
        summary, reasons = result.summary(), result.tree["failed_runs"]["reason"].values.tolist()
    means, deviations, log_evidence = exact_line()
    rows = [
        (f"{name} {key}", summary["estimates"][name][key], exact)
        for name, *figures in zip(("offset", "slope"), means, deviations, strict=True)
        for key, exact in zip(("mean", "sd"), figures, strict=True)
    ]
    rows.append(("log evidence", summary["log_evidence"], log_evidence + np.log(0.95)))
    print_table("A model that fails in 5 % of its runs", ("Quantity", "Found", "Exact"), rows)
    counts = zip(*np.unique(reasons, return_counts=True), strict=True)
    print_table(f"Failures in {summary['simulator_runs']} runs", ("Reason", "Runs"), counts)


def specimen_statistics() -> dict[str, float]:
    """Of the joists' own moduli and densities, which follow from their outputs in closed form."""
    file = WORKFLOWS / "own_python_model" / "specimens.csv"
    _, frequency, deflection = np.loadtxt(file, delimiter=",", skiprows=3, unpack=True)
    rigidity = 2000 * 3.6**3 / (48 * deflection / 1000)
    modulus = rigidity / (0.045 * 0.195**3 / 12) / 1e9
    density = rigidity * (np.pi / (2 * 3.6**2 * frequency)) ** 2 / (0.045 * 0.195)
    return {
        "modulus_mean": modulus.mean(),
        "modulus_variance": modulus.var(ddof=1),
        "density_mean": density.mean(),
        "density_variance": density.var(ddof=1),
        "rho_modulus_density": np.corrcoef(np.log(modulus), density)[0, 1],
    }


def _print_recovery(title: str, summary: dict, reference: str, known: dict[str, float]) -> None:
    rows = [
        (name, value, *(summary["estimates"][name][key] for key in ("mean", "q05", "q95")))
        for name, value in known.items()
    ]
    runs = f"{summary['simulator_runs']} runs, {summary['failed_runs']} failed"
    print_table(f"{title} ({runs})", ("Quantity", reference, "Mean", "5 %", "95 %"), rows)


def joists() -> None:
    with finished("own_python_model/own_python_model.toml") as result:
        _print_recovery("own_python_model", result.summary(), "Specimens", specimen_statistics())


def least_squares_frame(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frame's parameters and their deviations, from the same noisy shears without sampling."""
    model = tables_of(stochupd.Campaign.load(WORKFLOWS / _FRAME)).study().model
    start = np.array([320, 20, 0.03])
    fit = least_squares(
        lambda x: (model(x[None] * start)[0] / observed - 1) / 0.01, np.ones(3), diff_step=1e-3
    )
    return start * fit.x, start * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))


def opensees() -> None:
    truth = {"yield_stress": 310.0, "base_stiffness": 12.0, "hardening": 0.02}
    with finished(_FRAME, isolated_frame()) as result:
        _print_recovery("opensees_frame", result.summary(), "Truth", truth)
        observed = result.tree["observed_data"]["outputs"].values[0]
    rows = zip(truth, *least_squares_frame(observed), strict=True)
    print_table("Least squares on the same data", ("Quantity", "Estimate", "Deviation"), rows)


def _frequencies(stiffness: np.ndarray) -> np.ndarray:
    """In Hz, of a shear building with floors of 100 t and storeys of ``stiffness`` × 100 MN/m."""
    drift = np.eye(stiffness.shape[1]) - np.eye(stiffness.shape[1], k=-1)
    matrices = np.einsum("si,ns,sj->nij", drift, 1000 * stiffness, drift)
    return np.sqrt(np.linalg.eigvalsh(matrices)) / (2 * np.pi)


def emulator() -> None:
    names, rows = ["k1", "k2", "k3", "k4"], []
    fresh = np.random.default_rng(0).uniform(0.5, 1.5, (5000, 4))
    exact = _frequencies(fresh)
    for runs in (40, 100, 400):
        reported, actual = [], []
        for seed in range(5):
            inputs = 0.5 + stats.qmc.LatinHypercube(4, rng=seed).random(runs)
            with scratch() as folder:
                table, header = np.c_[inputs, _frequencies(inputs)], "k1 k2 k3 k4 f1 f2 f3 f4"
                np.savetxt(folder / "runs.txt", table, header=header, comments="")
                model = TableModel(table=folder / "runs.txt").simulator().bind(names)
            reported.append(model.errors / exact.std(axis=0))
            actual.append(np.sqrt(np.mean((model(fresh) - exact) ** 2, axis=0)) / exact.std(axis=0))
        ratios = np.divide(reported, actual)
        shares = (f"{100 * np.median(errors):.2g} %" for errors in (reported, actual))
        rows.append((runs, *shares, f"{ratios.min():.2f} to {ratios.max():.2f}"))
    print_table(
        "Emulators of four frequencies: median RMS error of 5 tables, as a share of the deviation",
        ("Runs in the table", "Reported", "At 5,000 fresh points", "Reported / actual"),
        rows,
    )


def main() -> None:
    studies = {study.__name__: study for study in (failures, joists, emulator, opensees)}
    for name in sys.argv[1:] or studies:
        studies[name]()


if __name__ == "__main__":
    main()
