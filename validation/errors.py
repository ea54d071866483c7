"""Whether intervals can be believed: under errors that no campaign declares, and on real tests."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.signal import lfilter

import stochupd
from validation import measured_models
from validation.common import finished, print_table, real_data

TIMES = 0.02 * np.arange(300)
TRUTH = {"amplitude": 1.0, "frequency": 1.2, "damping": 0.04}
RANGES = {"amplitude": [0.2, 3], "frequency": [1.0, 1.4], "damping": [0.005, 0.15]}
_WHITE = {"correlation": "none", "tails": "normal"}


def ring_down(amplitude: np.ndarray, frequency: np.ndarray, damping: np.ndarray) -> dict[str, Any]:
    phase = 2 * np.pi * frequency[:, None] * TIMES
    return {"u": amplitude[:, None] * np.exp(-damping[:, None] * phase) * np.cos(phase)}


def _autoregressive(rng: np.random.Generator) -> np.ndarray:
    shocks = rng.normal(size=len(TIMES) + 200)
    return lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], shocks)[200:]


def _smooth_plus_white(rng: np.random.Generator) -> np.ndarray:
    """With a squared-exponential covariance, which is not among those that the product fits."""
    covariance = np.exp(-0.5 * np.square((TIMES[:, None] - TIMES) / 0.2))
    covariance = 0.9 * covariance + 0.1 * np.eye(len(TIMES))
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(TIMES))


ERRORS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "white": lambda rng: rng.normal(size=len(TIMES)),
    "AR(1)": _autoregressive,
    "smooth plus white": _smooth_plus_white,
    "heavy-tailed": lambda rng: rng.standard_t(2.5, len(TIMES)),
}


def _intervals(values: np.ndarray, seed: int, likelihood: dict[str, str]) -> tuple[np.ndarray, str]:
    """The 90 % intervals ``(2, parameter)``, and the errors that were chosen."""
    campaign = stochupd.Campaign(
        method="parameters",
        seed=seed,
        model={"python": ring_down, "vectorized": True, "dt": 0.02},
        parameters={name: {"uniform": bounds} for name, bounds in RANGES.items()},
        observations={"values": values[:, None]},
        likelihood=likelihood,
    )
    with finished(campaign, workers=0) as result:
        draws = np.column_stack([result.tree["posterior"][name].values.ravel() for name in TRUTH])
        chosen = " and ".join(result.summary()["errors"].values())
    return np.quantile(draws, [0.05, 0.95], axis=0), chosen


def coverage(sets: int = 100) -> None:
    truth = np.array(list(TRUTH.values()))
    clean, rows = ring_down(*truth[:, None])["u"][0], []
    for number, (name, errors) in enumerate(ERRORS.items()):
        data = [clean + 0.05 * errors(np.random.default_rng([number, i])) for i in range(sets)]
        found = [_intervals(values, seed, {}) for seed, values in enumerate(data)]
        bounds = np.array([one for one, _ in found])
        covered = ((bounds[:, 0] < truth) & (truth < bounds[:, 1])).mean(axis=0)
        doubted = [seed for seed, (_, words) in enumerate(found) if words != "none and normal"]
        widening = ""
        if name == "white":  # Where the residuals do not object, both runs are the same.
            plain = bounds.copy()
            for seed in doubted:
                plain[seed] = _intervals(data[seed], seed, _WHITE)[0]
            widening = f"{(np.diff(bounds, axis=1) / np.diff(plain, axis=1)).mean() - 1:.1%}"
        rows.append([name, ", ".join(f"{one:.0%}" for one in covered), len(doubted), widening])
        print(rows[-1], flush=True)
    columns = ["errors", "cover the truth", "not taken as white", "wider than if stated white"]
    print_table(f"90 % intervals of {', '.join(TRUTH)}, {sets} synthetic data sets", columns, rows)


def _held_out(
    model: Callable[..., Any],
    parameters: dict[str, Any],
    inputs: np.ndarray,
    measured: np.ndarray,
    *,
    name: str,
    first: int,
) -> list[object]:
    """Calibrate on the ``first`` points of a history, and predict the rest."""
    campaign = stochupd.Campaign(
        method="parameters",
        model={"python": model},
        parameters={k: {"uniform": v} if isinstance(v, list) else v for k, v in parameters.items()},
        observations={
            "values": np.column_stack([inputs, measured])[:first],
            "inputs": {name: 1},
            "columns": [2],
        },
    )
    with finished(campaign, workers=0) as result:
        summary = result.summary()
        prediction = result.predict({name: inputs}, levels=[0.05, 0.95], samples=500, workers=0)
        bands = [prediction[key].values[:, 0] for key in ("quantiles", "parameter_quantiles")]
    held = [np.mean(((low < measured) & (measured < high))[first:]) for low, high in bands]
    estimates = {k: f"{v['mean']:.4g} ± {v['sd']:.2g}" for k, v in summary["estimates"].items()}
    print(estimates, *summary["warnings"], sep="\n", flush=True)
    poor = "too poor" in "".join(summary["warnings"][:1])
    return [f"{first} of {len(inputs)}", *(f"{share:.0%}" for share in held), "yes" * poor]


def _vectors(folder: Path, *names: str) -> list[np.ndarray]:
    texts = [(folder / name).read_text().replace(",", " ") for name in names]
    return [np.array(text.split(), float) for text in texts]


def _records() -> Iterator[tuple[str, Callable[..., list[object]], list[int]]]:
    """Each record's name, its trial, and the lengths to calibrate on."""
    if folder := real_data("measured/column"):
        ranges = measured_models.COLUMN_RANGES
        data = _vectors(folder, "experimentDisp.csv", "experimentForce.csv")
        trial = partial(_held_out, measured_models.column, ranges, *data, name="displacement")
        yield "column", trial, [274, 400]
    if folder := real_data("measured/coupons/27_C66"):
        ranges = measured_models.COUPON_RANGES
        data = _vectors(folder, "input_data.txt", "output_data.txt")
        trial = partial(_held_out, measured_models.coupon, ranges, *data, name="strain")
        yield "coupon 27_C66", trial, [len(data[0]) // 2, 3 * len(data[0]) // 4]
    if folder := real_data("measured/friction_history"):
        ranges = {"k": [800, 1600], "c": [0, 20], "force": [0.1, 1.5], "offset": [-1, 1]}
        ranges |= {"x0": [-3, 3], "v0": [-50, 50]}
        data = [loadmat(folder / f"s_b_250g_{name}.mat")[name].ravel() for name in "yx"]
        trial = partial(_held_out, measured_models.friction, ranges, *data, name="y")
        yield "friction_history", trial, [1250]
    if file := real_data("measured/silverbox.csv"):
        data = np.loadtxt(file, delimiter=",", skiprows=1, usecols=(0, 1))
        data -= data.mean(axis=0)
        ranges = {"m": [2e-6, 1e-5], "d": [5e-5, 1e-3], "a": [0.5, 1.5]}
        for label, rows in ("rising", slice(0, 8000)), ("steady", slice(40_550, 44_550)):
            for kind, cubic in ("linear", 0.0), ("cubic", [0, 10]):
                given = measured_models.silverbox, ranges | {"b": cubic}, *data[rows].T
                trial = partial(_held_out, *given, name="u")
                yield f"Silverbox, {kind}, {label} input", trial, [len(data[rows]) // 2]


def held_out() -> None:
    rows = [[name, *trial(first=n)] for name, trial, lengths in _records() for n in lengths]
    columns = ["record", "calibrated on", "band holds", "parameters alone", "said to be too poor"]
    print_table("The 90 % band on the rest of a measured record", columns, rows)


def main() -> None:
    for name in sys.argv[1:] or ["coverage", "held_out"]:
        {"coverage": coverage, "held_out": held_out}[name]()


if __name__ == "__main__":
    main()
