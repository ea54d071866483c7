"""Distribution updating on noisy signals, a wrong model, measured bars and open parameters.

`python -m validation.specimens [STUDY[=CASE,...]]...` runs the named studies, or all of them.
Errors are the worst parameter's, as medians over five data sets. No campaign says anything of the
errors, unless its row does.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import optimize, signal

import stochupd
from stochupd.commands.campaign import tables_of
from stochupd.commands.run import build_study
from stochupd.models.simulator import Simulator
from stochupd.report.verdict import verdict_on
from tests.methods.exact_populations import linear_normal, metropolis
from validation import measured_models
from validation.common import WORKFLOWS, finished, print_table, real_data, scratch
from validation.distribution import ERRORS, SEEDS, means_of, takatori, worst_errors

BRIDGE = ["x1", "x2", "x3"]
_COVARIANCE = 0.0049 * np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
Disturbance = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _white(share: float) -> Disturbance:
    return lambda clean, rng: clean + share * clean.std() * rng.standard_normal(clean.shape)


def _coloured(clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Noise of 10 % that stays correlated for 0.1 s, gains that differ by 2 %, offsets of 5 %."""
    noise = signal.lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], rng.standard_normal(clean.shape))
    gains, offsets = rng.standard_normal((2, len(clean), 1, 1))
    return clean * (1 + 0.02 * gains) + clean.std() * (0.1 * noise + 0.05 * offsets)


def _late(most: int) -> Disturbance:
    """Each trigger is early or late by up to so many points."""

    def shifted(clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        padded = np.pad(clean, [(0, 0), (0, 0), (most, most)], mode="edge")
        starts = rng.integers(0, 2 * most + 1, len(clean))
        late = [one[:, at : at + clean.shape[2]] for one, at in zip(padded, starts, strict=True)]
        return _white(0.02)(np.array(late), rng)

    return shifted


#: Each case's disturbance, and the logger's step in the model's steps.
CASES: dict[str, tuple[Disturbance, int]] = {
    "no noise": (_white(0.0), 1),
    "2 % white": (_white(0.02), 1),
    "10 % white": (_white(0.1), 1),
    "coloured, gains, offsets": (_coloured, 1),
    "100 Hz logger, 2 % white": (_white(0.02), 10),
    "triggers within 20 ms": (_late(20), 1),
    "triggers within 0.1 s": (_late(100), 1),
    "triggers within 0.3 s": (_late(300), 1),
}


def _bridge_model(motion: str) -> Simulator:
    return build_study(stochupd.Campaign.load(WORKFLOWS / "bridge_pier.toml", [motion])).model


def _calibrated(motion: str, seed: int, signals: np.ndarray, dt: float, draws: np.ndarray) -> list:
    tables = tables_of(stochupd.Campaign.load(WORKFLOWS / "bridge_pier.toml", [motion]))
    given = tables.model_dump(include={"model", "parameters", "dependence"}, exclude_unset=True)
    campaign = stochupd.Campaign(
        **given,
        seed=seed,
        observations={"values": signals, "dt": dt},
        simulation={"max_runs": 7000},
    )
    with finished(campaign) as result:
        summary, errors = result.summary(), worst_errors(means_of(result), draws, BRIDGE)[:3]
    misfits = any("model misfits" in warning for warning in summary["warnings"])
    print(
        np.round(errors, 3),
        summary["simulator_runs"],
        *summary["notes"][1:],
        *summary["warnings"],
        flush=True,
    )
    return [*errors, summary["simulator_runs"], summary["compared"] == "waveform", misfits]


def _row(name: str, rows: list[list]) -> list[object]:
    *errors, runs = np.median(np.array(rows)[:, :4], axis=0)
    counts = np.sum(rows, axis=0)[4:].astype(int)
    return [name, *(float(f"{error:.2g}") for error in errors), f"{runs:,.0f}", *counts]


_COLUMNS = ["observations", *ERRORS[:3], "runs", "by waveform", "says it misfits"]


def bridge(*cases: str) -> None:
    if (motion := takatori()) is None:
        return
    model, table = _bridge_model(motion), []
    for name, (disturb, step) in CASES.items():
        if not cases or name.startswith(cases):
            rows = []
            for seed in SEEDS:
                rng = np.random.default_rng(seed)
                draws = rng.multivariate_normal(np.ones(3), _COVARIANCE, 100)
                signals = disturb(model.in_blocks(draws), rng)[..., ::step]
                rows.append(_calibrated(motion, seed, signals, 0.001 * step, draws))
            table.append(_row(name, rows))
    print_table("Bridge, Takatori, 100 synthetic specimens", _COLUMNS, table)


def wrong_damping() -> None:
    """OpenSees makes the observations, with 3 % damping in the pier where the model has 2 %."""
    if (motion := takatori()) is None:
        return
    from tests.models.opensees_pier import analyse

    model, rows, plain = _bridge_model(motion), [], []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        draws = rng.multivariate_normal(np.ones(3), _COVARIANCE, 100)
        clean = np.array([analyse(x, model.excitation, 0.004, 10_000, damping=0.03) for x in draws])
        signals = _white(0.02)(clean, rng)
        rows.append(_calibrated(motion, seed, signals, 0.004, draws))
        fitted = _least_squares(model, signals[:, 0], draws)
        found = {"rho_x1_x2": np.corrcoef(fitted.T)[0, 1]}
        for name, values in zip(BRIDGE, fitted.T, strict=True):
            found |= {f"{name}_mean": values.mean(), f"{name}_variance": values.var()}
            found[f"{name}_kurtosis"] = 3.0
        plain.append([*worst_errors(found, draws, BRIDGE)[:3], np.nan, 0, 0])
    table = [_row("3 % damping, 2 % white", rows), _row("least squares from the truth", plain)]
    print_table("Bridge, Takatori, a model that differs from the data's", _COLUMNS, table)


def _least_squares(model: Simulator, signals: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Plain Gauss–Newton on each specimen's waveform, at every fourth step of the model."""
    points = starts.copy()
    for _ in range(8):
        base, *moved = (
            model.in_blocks(points + step)[:, 0, ::4] for step in 1e-4 * np.eye(4, 3, -1)
        )
        slopes = np.stack([(one - base) / 1e-4 for one in moved], axis=2)
        steps = np.linalg.solve(slopes.mT @ slopes, slopes.mT @ (signals - base)[..., None])
        points += steps[..., 0]
    return points


#: Least squares on each of the 24 bars: the mean of each parameter, and its deviation between them.
_BARS = {
    "fy": (480.7, 47.6),
    "E": (204_700, 11_200),
    "b": (0.0199, 0.0067),
    "cR1": (0.890, 0.0175),
    "cR2": (0.086, 0.033),
    "a1": (0.0359, 0.0144),
    "a3": (0.0248, 0.0116),
}


def _bars_campaign(folder: Path) -> stochupd.Campaign:
    return stochupd.Campaign(
        model={"python": measured_models.coupon},
        parameters={
            name: {"staircase": ends} for name, ends in measured_models.COUPON_RANGES.items()
        },
        observations={
            "file": folder,
            "inputs": {"strain": "input_data.txt"},
            "columns": {"stress": "output_data.txt"},
        },
        simulation={"max_runs": 10_000},
    )


def coupons() -> None:
    if (folder := real_data("measured/coupons")) is None:
        return
    started = time.perf_counter()
    with finished(_bars_campaign(folder)) as result:
        found, summary = means_of(result), result.summary()
    print(*summary["notes"], *summary["warnings"], sep="\n")
    rows = [
        [
            name,
            mean,
            found[f"{name}_mean"],
            (found[f"{name}_mean"] - mean) / sd,
            sd,
            found[f"{name}_variance"] ** 0.5,
        ]
        for name, (mean, sd) in _BARS.items()
    ]
    seconds = time.perf_counter() - started
    title = f"24 measured bars: {summary['simulator_runs']:,} runs, {seconds:.0f} s"
    print_table(title, ["", "fits' mean", "mean", "off by (sd)", "fits' sd", "sd"], rows)


def left_out() -> None:
    if (folder := real_data("measured/coupons")) is None:
        return
    bars, rows = sorted(folder.iterdir()), []
    for bar in bars[1::4]:
        strain, stress = (
            np.array((bar / name).read_text().replace(",", " ").split(), float)
            for name in ("input_data.txt", "output_data.txt")
        )
        with scratch() as others:
            for one in set(bars) - {bar}:
                (others / one.name).symlink_to(one)
            with finished(_bars_campaign(others)) as result:
                band = result.predict(
                    {"strain": strain}, levels=[0.05, 0.95], samples=1000, workers=0
                )
                lower, upper = band["quantiles"].values[:, 0]
        rows.append([bar.name, np.mean((lower < stress) & (stress < upper))])
        print(rows[-1], flush=True)
    rows.append(["all", np.mean([share for _, share in rows])])
    print_table("A bar that was left out", ["bar", "points in the 90 % band"], rows)


def _against(result: stochupd.Result, names: list[str], draws: np.ndarray) -> list[float]:
    """The worst errors of posterior means, in exact deviations, and of those deviations in %."""
    summary = result.summary()
    mean, sd = np.transpose(
        [[summary["estimates"][one][key] for key in ("mean", "sd")] for one in names]
    )
    exact = draws[:, : len(names)]
    print(*summary["warnings"], summary["checks"], flush=True)
    return [
        np.abs((mean - exact.mean(axis=0)) / exact.std(axis=0)).max(),
        100 * np.abs(sd / exact.std(axis=0) - 1).max(),
        summary["simulator_runs"],
    ]


def linear(*cases: str) -> None:
    """Independent normal parameters, through a random matrix with half as many rows."""
    table, means, variances = [], [0.5, 1.5], [0.001, 0.04]
    for size, stated in ((size, stated) for size in (6, 10, 20) for stated in (True, False)):
        if cases and f"{size}{'' if stated else 'u'}" not in cases:
            continue
        names, rows = [f"x{number}" for number in range(size)], []
        for seed in SEEDS:
            rng, started = np.random.default_rng([size, seed]), time.perf_counter()
            matrix = rng.standard_normal((size // 2, size))
            specimens = rng.normal(
                rng.uniform(0.8, 1.2, size), rng.uniform(0.07, 0.15, size), (100, size)
            )
            observed = specimens @ matrix.T + rng.normal(0, 0.05, (100, size // 2))
            campaign = stochupd.Campaign(
                seed=seed,
                model={"python": _Linear(matrix), "vectorized": True},
                parameters={
                    one: {"normal": {"mean": means, "variance": variances}} for one in names
                },
                observations={"values": observed},
                likelihood={"noise": 0.05} if stated else {},
            )
            keys = [f"{name}_{moment}" for moment in ("mean", "variance") for name in names]
            with finished(campaign) as result:
                seconds = time.perf_counter() - started
                exact = linear_normal(
                    matrix, observed, means, variances, 0.05, rng, steps=300 * size
                )
                rows.append([*_against(result, keys, exact), seconds])
            print(rows[-1], flush=True)
        table.append([size, "stated" if stated else "not stated", *np.median(rows, axis=0)])
    columns = ["parameters", "noise", "mean (exact sd)", "sd (%)", "runs", "seconds"]
    print_table("Linear models, against the posterior with the true noise", columns, table)


class _Linear:
    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    def __call__(self, **values: np.ndarray) -> np.ndarray:
        return (
            np.column_stack([values[f"x{number}"] for number in range(len(values))]) @ self.matrix.T
        )


def constant() -> None:
    """k1 and k3 vary, and k2 is one unknown value. The reference sums over a grid of true runs."""
    normals = {"k1": ([3, 5], [0.01, 0.25]), "k3": ([5, 7], [0.005, 0.15])}
    parameters = {k: {"normal": {"mean": m, "variance": v}} for k, (m, v) in normals.items()}
    tables = {
        "model": {"builtin": "spring_mass"},
        "parameters": parameters | {"k2": {"unknown": [4.5, 5.5]}},
    }
    names, rows = ["k1_mean", "k1_variance", "k3_mean", "k3_variance", "k2", "noise"], []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        campaign = stochupd.Campaign(**tables, observations={"values": rng.random((5, 3))})
        model = build_study(campaign).model
        specimens = rng.normal([4, 6, 5], [0.3, 0.2, 0], (50, 3))
        observed = model(specimens) + rng.normal(0, 0.001, (50, 3))
        exact = _springs_posterior(model, observed, specimens, rng)
        with finished(
            stochupd.Campaign(**tables, seed=seed, observations={"values": observed})
        ) as result:
            rows.append(_against(result, names, exact))
        print(rows[-1], flush=True)
    columns = ["mean (exact sd)", "sd (%)", "runs"]
    print_table(
        "Two varying springs and a constant, 50 specimens", columns, [np.median(rows, axis=0)]
    )


def _springs_posterior(
    model: Simulator, observed: np.ndarray, near: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each specimen's integral on a grid around it, with the outputs quadratic in the constant."""
    axis = np.linspace(-0.3, 0.3, 25)
    fitted = [
        optimize.least_squares(lambda x, y=y: model([[*x, 5.0]])[0] - y, start[:2], gtol=None).x
        for y, start in zip(observed, near, strict=True)
    ]
    grids = np.array(fitted)[:, None] + np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    rows = grids.reshape(-1, 2)
    low, middle, high = (
        model(np.column_stack([rows, np.full(len(rows), k2)])).reshape(len(grids), -1, 3)
        - observed[:, None]
        for k2 in (4.9, 5.0, 5.1)
    )
    terms = np.stack([middle, (high - low) / 0.2, (high - 2 * middle + low) / 0.02], axis=2)
    products = (terms @ terms.mT).reshape(-1, 9)
    features = np.column_stack([products, rows**2, rows, np.ones(len(rows))]).T

    def log_density(points: np.ndarray) -> np.ndarray:
        means, variances, noise = (
            points[:, [0, 2]],
            np.abs(points[:, [1, 3]]),
            np.abs(points[:, 5:]),
        )
        powers = (points[:, 4:5] - 5) ** np.arange(3)
        weights = [-(powers[:, :, None] * powers[:, None]).reshape(-1, 9) / (2 * noise**2)]
        offsets = -np.sum(means**2 / variances + np.log(variances), 1, keepdims=True) / 2
        weights += [-0.5 / variances, means / variances, offsets - 3 * np.log(noise)]
        sums = (
            np.exp(np.hstack(weights) @ features).reshape(len(points), len(grids), -1).sum(axis=2)
        )
        return np.log(sums + 1e-300).sum(axis=1) - np.log(noise[:, 0])

    start = np.array([4, 0.09, 6, 0.04, 5, 0.001])
    return metropolis(
        log_density, start, start * [0.01, 0.1, 0.005, 0.1, 0.002, 0.05], rng, 40, 1000
    )


def _storeys(seed: int, count: int) -> stochupd.Campaign:
    """Three storeys' frequencies and shapes, each with an error of 1 %."""
    truth = {"x1": 0.1, "x2": 0.06, "x3": 0.08}
    synthetic = {
        "count": count,
        "noise": 0.01,
        "parameters": {name: {"normal": {"mean": 1, "sd": sd}} for name, sd in truth.items()},
        "dependence": [{"between": list(truth), "rho": [0, -0.6, 0.6]}],
    }
    model = {"masses": [1000] * 3, "stiffnesses": [2e6] * 3, "sensors": [1, 2, 3], "modes": 2}
    return stochupd.Campaign(
        seed=seed,
        model={"builtin": "shear_building", **model},
        parameters={name: {"staircase": [0.5, 1.5]} for name in truth},
        dependence=[{"between": list(truth)}],
        observations={"synthetic": synthetic},
        simulation={"pool_size": 400},
        sampler={"particles": 300, "refine_evidence": False},
    )


def _springs(seed: int, count: int) -> stochupd.Campaign:
    """Three frequencies, whose noise of a tenth of their scatter no data can tell from it."""
    given = [f"seed={seed}", f"observations.synthetic.count={count}", "sampler.particles=300"]
    given += ["sampler.refine_evidence=false", "simulation.pool_size=400"]
    noise = "observations.synthetic.noise_sd=0.0005"
    return stochupd.Campaign.load(WORKFLOWS / "spring_mass.toml", [*given, noise])


COVERAGE_CASES = {
    f"{make.__name__[1:]}{count}": (make, count)
    for make in (_storeys, _springs)
    for count in (12, 30, 100)
}


def coverage(*cases: str) -> None:
    kinds, rows = ("mean", "variance", "rho"), []
    for make, count in (COVERAGE_CASES[case] for case in cases or COVERAGE_CASES):
        covered, warned, passed = {kind: list[bool]() for kind in kinds}, 0, 0
        for seed in range(101, 201):
            with finished(make(seed, count), workers=0) as result:
                summary = result.summary()
            warned += bool(summary["warnings"])
            passed += verdict_on(summary).grade == "passed"
            for name, one in summary["estimates"].items():
                for kind in set(name.split("_")) & set(kinds):
                    covered[kind].append(one["q05"] <= summary["truth"][name] <= one["q95"])
            shares = [f"{np.mean(covered[kind]):.0%}" for kind in kinds]
            print(seed, *shares, *summary["warnings"], flush=True)
        rows.append([make.__name__[1:], count, *shares, warned, passed])
    columns = ["model", "specimens", *kinds, "runs with a warning", "verdict: passed"]
    print_table("90 % intervals, 100 noisy data sets", columns, rows)


STUDIES = (bridge, wrong_damping, coupons, left_out, linear, constant, coverage)


def main() -> None:
    studies = {study.__name__: study for study in STUDIES}
    for given in sys.argv[1:] or studies:
        name, _, cases = given.partition("=")
        studies[name](*filter(None, cases.split(",")))


if __name__ == "__main__":
    main()
