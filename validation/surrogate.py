"""Posteriors from few runs, against sampling of the true model."""

import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import stochupd
from validation import measured_models
from validation.common import finished, print_table, real_data

WHITE = {"correlation": "none", "tails": "normal"}


class Problem(NamedTuple):
    tables: dict[str, Any]
    runs: int

    def summary(self, seed: int, **changes: Any) -> dict[str, Any]:
        campaign = stochupd.Campaign(method="parameters", seed=seed, **self.tables | changes)
        with finished(campaign, workers=0) as result:
            return result.summary()

    def reference(self) -> dict[str, Any]:
        return self.summary(0, sampler={"particles": 4000})

    def errors(self, summary: dict[str, Any], reference: dict[str, Any]) -> list[float]:
        """The worst parameter's error of the mean, in deviations, and of the deviation; of ln Z."""
        names = [name for name in reference["estimates"] if name in reference["influence"]]
        found, true = (
            np.array([[one["estimates"][name][key] for name in names] for key in ("mean", "sd")])
            for one in (summary, reference)
        )
        return [
            np.abs((found[0] - true[0]) / true[1]).max(),
            np.abs(found[1] / true[1] - 1).max(),
            abs(summary["log_evidence"] - reference["log_evidence"]),
        ]


def _uniform(ranges: dict[str, list[float]]) -> dict[str, Any]:
    return {name: {"uniform": bounds} for name, bounds in ranges.items()}


def _storeys(prior: dict[str, Any]) -> dict[str, Any]:
    """Three modes at six floors of a frame whose storeys differ, with synthetic noise."""
    model = {"builtin": "shear_building", "masses": [5e5] * 18, "stiffnesses": [1.2e9] * 18}
    truth = np.exp(0.15 * np.random.default_rng(18).normal(size=18))
    return {
        "model": model | {"sensors": [3, 6, 9, 12, 15, 18], "modes": 3},
        "parameters": {"x1..x18": prior},
        "observations": _measured_modes(model, truth),
        "likelihood": {"sd": {"f": 0.01, "phi": 0.01}},
    }


def _measured_modes(model: dict[str, Any], factors: np.ndarray) -> dict[str, Any]:
    springs = np.array(model["stiffnesses"]) * factors
    stiffness = np.diag(springs + np.append(springs[1:], 0)) - np.diag(springs[1:], -1)
    squares, shapes = np.linalg.eigh(stiffness / model["masses"][0])
    shapes, rng = shapes[2::3, :3].T, np.random.default_rng(19)
    shapes = shapes / np.linalg.norm(shapes, axis=1, keepdims=True) + rng.normal(0, 0.01, (3, 6))
    frequencies = np.sqrt(squares[:3] * rng.normal(1, 0.01, 3)) / (2 * np.pi)
    return {"frequencies": frequencies.tolist(), "shapes": shapes.tolist()}


def problems() -> Iterator[tuple[str, Problem]]:
    if folder := real_data("measured/column"):
        files = {"inputs": {"displacement": "experimentDisp.csv"}}
        files["columns"] = {"force": "experimentForce.csv"}
        tables = {
            "model": {"python": measured_models.column},
            "parameters": _uniform(measured_models.COLUMN_RANGES),
            "observations": {"file": folder, **files},
        }
        yield "column", Problem(tables | {"likelihood": WHITE}, 50)
    beck_au = {
        "model": {
            "builtin": "shear_building",
            "masses": [16.531e3, 16.131e3],
            "stiffnesses": [29.7e6] * 2,
        },
        "parameters": {
            "x1": {"lognormal": {"mode": 1.3, "sd": 1}},
            "x2": {"lognormal": {"mode": 0.8, "sd": 1}},
        },
        "observations": {"frequencies": [3.13, 9.83]},
        "likelihood": {"sd": 1 / 16},
    }
    yield "Beck and Au", Problem(beck_au, 60)
    if folder := real_data("measured/coupons/27_C66"):
        files = {"inputs": {"strain": "input_data.txt"}, "columns": {"stress": "output_data.txt"}}
        tables = {
            "model": {"python": measured_models.coupon},
            "parameters": _uniform(measured_models.COUPON_RANGES),
            "observations": {"file": folder, **files},
        }
        yield "coupon", Problem(tables | {"likelihood": WHITE}, 150)
    lognormal = {"lognormal": {"median": 1, "log_sd": 0.3}}
    yield "18 storeys, lognormal", Problem(_storeys(lognormal), 1000)
    yield "18 storeys, uniform", Problem(_storeys({"uniform": [0.5, 1.5]}), 1000)


def study(name: str, problem: Problem, reference: dict[str, Any], seeds: int) -> list[object]:
    run, errors, runs, converged, false_claims = problem.summary, [], [], 0, 0
    started = time.process_time()
    for seed in range(1, seeds + 1):
        summary = run(seed, simulation={"max_runs": problem.runs})
        errors.append(problem.errors(summary, reference))
        runs.append(summary["simulator_runs"])
        converged += summary["converged"]
    seconds = (time.process_time() - started) / seeds
    for seed in range(1, seeds + 1):
        short = run(seed, simulation={"max_runs": problem.runs // 3})
        false_claims += bool(short["converged"] and problem.errors(short, reference)[0] > 0.5)
    pairs = zip(np.median(errors, axis=0), np.max(errors, axis=0), strict=True)
    figures = [f"{middle:.2f} ({worst:.2f})" for middle, worst in pairs]
    row = [name, f"{np.median(runs):.0f} of {problem.runs}", *figures, converged, false_claims]
    print(row, flush=True)
    return [*row, f"{seconds:.0f}"]


def main(seeds: int = 10) -> None:
    chosen = [(name, one) for name, one in problems() if name in (sys.argv[1:] or [name])]
    print_table(
        f"The worst parameter's error: the median of {seeds} seeds, and the worst",
        [
            *("problem", "runs", "mean, in deviations", "deviation", "ln Z", "converged"),
            *("false claims with a third of the runs", "seconds"),
        ],
        [study(name, one, one.reference(), seeds) for name, one in chosen],
    )


if __name__ == "__main__":
    main()
