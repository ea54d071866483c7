"""Hierarchical updating against Sedehi et al., hidden draws, and two measured records."""

import sys

import numba
import numpy as np
import xarray as xr
from scipy import ndimage, signal, stats
from scipy.io import loadmat

import stochupd
from stochupd.commands.campaign import tables_of
from stochupd.core.arrays import Array, stream
from stochupd.io.tables import read_table
from stochupd.likelihoods.experiment import Experiment, Loading
from stochupd.methods.hierarchical.descent import descend_from
from stochupd.methods.hierarchical.estimate import approximate
from stochupd.methods.hierarchical.objective import objective_of
from stochupd.models.motions import white_noise
from stochupd.models.record import Record
from validation.common import WORKFLOWS, finished, print_table, real_data

#: The paper's Table 1: the mean and deviation in Hz for 20, 40 and 50 segments of each length.
TABLE_1 = {
    5: [(0.1593, 0.0009), (0.1592, 0.0010), (0.1592, 0.0011)],
    10: [(0.1594, 0.0014), (0.1592, 0.0014), (0.1591, 0.0015)],
    20: [(0.1594, 0.0015), (0.1594, 0.0014), (0.1593, 0.0015)],
    40: [(0.1597, 0.0018), (0.1599, 0.0016), (0.1598, 0.0016)],
}
QUANTITIES = ["displacement", "velocity", "acceleration"]
NEW_RESPONSES = 500
SILVERBOX_DT = 0.0016384
#: The noise of rising amplitude ends near this point, and the multisines follow.
SILVERBOX_SPLIT = 40_600
SILVERBOX_SEGMENT = 1000
FRICTION_MASS, FRICTION_DT, SUBSTEPS = 3.0799, 0.004, 20
#: The number of records with each kind of error.
ERRORS = {"white": 40, "AR(1)": 100, "smooth + white": 100, "Student, 3": 40}
TRUE_MEANS = {"frequency": 2.0, "damping": 0.04}


def oscillator() -> None:
    cases = [(40, 50, (0.1595, 0.00169))]
    cases += [
        (count, duration, paper)
        for duration, row in TABLE_1.items()
        for count, paper in zip((20, 40, 50), row, strict=True)
    ]
    rows = []
    for count, duration, paper in cases:
        keys = (f"segments={count}", f"duration={duration}")
        overrides = [f"observations.synthetic.{key}" for key in keys]
        with finished("hierarchical_oscillator.toml", *overrides, workers=0) as result:
            summary = result.summary()
        row: list[object] = [count, duration]
        for name, printed in zip(("frequency_mean", "frequency_sd"), paper, strict=True):
            ours, hidden = summary["estimates"][name]["mpv"], summary["hidden_draws"][name]
            row += [ours, f"{100 * (ours / hidden - 1):+.2f} %", printed]
        rows.append([*row, len(summary["segments_left_out"])])
    figures = [f"{what}{kind}" for what in ("mean", "sd") for kind in (" (Hz)", " error", " paper")]
    title = "Oscillator: the MAP, its error against the hidden draws' own figure, and the paper's"
    print_table(title, ["segments", "length (s)", *figures, "left out"], rows)


def coverage(prediction: xr.Dataset, responses: np.ndarray, share: float) -> np.ndarray:
    """For each channel, the share of ``(..., channel, time)`` that the band of ``share`` holds."""
    levels = [(1 - share) / 2, (1 + share) / 2]
    lower, upper = prediction["quantiles"].sel(level=levels, method="nearest").to_numpy()
    inside = (lower <= responses) & (responses <= upper)
    return np.moveaxis(inside, -2, 0).reshape(len(lower), -1).mean(axis=1)


def frame() -> None:
    everywhere = ["model.response.dofs=[1, 2, 3]", f"model.response.quantity={QUANTITIES}"]
    record = white_noise(7, 10.0, 0.005, 1.0)
    with finished("hierarchical_frame.toml") as result:
        summary = result.summary()
        given = {"values": record.values, "dt": record.dt}
        prediction = result.predict(given, overrides=everywhere).load()
    rows = [
        (name, figures["mpv"], summary["hidden_draws"][name], summary["truth"][name])
        for name, figures in summary["estimates"].items()
        if "c" not in name or "rho" not in name
    ]
    title = f"Frame: {len(summary['segments_left_out'])} of 98 segments left out"
    print_table(title, ["quantity", "MAP", "hidden draws", "paper's Table 2"], rows)

    tables = tables_of(stochupd.Campaign.load(WORKFLOWS / "hierarchical_frame.toml", everywhere))
    many = tables.observations.synthetic.model_copy(update={"segments": NEW_RESPONSES})
    _, true = many.planned(tables.study().model, seed=7)
    responses = true.model.excited_by(record)(true.rows)
    # The one measured channel is the last. Its new responses carry the sensor's noise too.
    noise = stream(7, "noise").standard_normal(responses[:, -1].shape)
    responses[:, -1] += true.noise * responses[:, -1].std() * noise
    held = [coverage(prediction, responses, share) for share in (0.9, 0.99)]
    rows = zip(prediction["channel"].to_numpy(), *held, strict=True)
    title = f"Frame: the share of {NEW_RESPONSES} new responses' points inside the bands"
    print_table(title, ["channel", "90 % band", "99 % band"], rows)


def silverbox_campaign(values: np.ndarray) -> stochupd.Campaign:
    return stochupd.Campaign(
        method="hierarchical",
        model={"builtin": "oscillator", "response": {"quantity": "displacement", "forces": 1}},
        parameters={
            "frequency": {"uniform": [10, 200]},
            "damping": {"uniform": [0.001, 0.5]},
            "mass": {"uniform": [1e-7, 1e-4]},
        },
        observations={"values": values, "excitation": 1, "columns": 2, "dt": SILVERBOX_DT},
        segments={"duration": SILVERBOX_SEGMENT * SILVERBOX_DT},
    )


def single_fit(
    campaign: stochupd.Campaign, known: np.ndarray, start: np.ndarray, new: Record
) -> tuple[np.ndarray, np.ndarray, float]:
    """One fit of all of ``known``: the mean and deviation of its prediction, and its error's."""
    study = tables_of(campaign).study()
    model = study.model.excited_by(Record(known[:, 0], SILVERBOX_DT))
    whole = Experiment("whole", model.outputs, known[None, None, :, 1], Loading(model.excitation))
    objective = objective_of(model.bind(study.unknowns.names), study.unknowns, whole)
    fit = approximate(objective, descend_from(objective, start))
    rows = stream(1, "single").multivariate_normal(fit["point"][:3], fit["covariance"], 200)
    responses = study.model.excited_by(new)(rows)[:, 0]
    return responses.mean(axis=0), responses.std(axis=0), float(fit["error_sd"][0])


def silverbox() -> None:
    if (path := real_data("measured/silverbox.csv")) is None:
        return
    values = read_table(path).select(["V1", "V2"])
    values -= values.mean(axis=0)
    rising, multisines = values[:SILVERBOX_SPLIT], values[SILVERBOX_SPLIT:]
    middle = len(multisines) // 2
    rows = []
    for label, known, rest in (
        ("rising noise -> multisines", rising, multisines),
        ("multisines, first half -> second half", multisines[:middle], multisines[middle:]),
        ("multisines -> rising noise", multisines, rising),
    ):
        campaign = silverbox_campaign(known)
        new, measured = Record(rest[:, 0], SILVERBOX_DT), rest[:, 1]
        with finished(campaign) as result:
            print(f"{label}: {result.summary()['warnings'][:1]}")
            start = result.tree["hyper_distribution"]["mean"].to_numpy()
            for kind, overrides in (("with", []), ("without", ["prediction_error.beta=0"])):
                given = {"values": new.values, "dt": new.dt}
                levels = [0.005, 0.05, 0.95, 0.995]
                bands = result.predict(given, overrides=overrides, samples=512, levels=levels)
                held = [coverage(bands, measured[None], share)[0] for share in (0.9, 0.99)]
                width = float(np.ptp(bands["quantiles"].to_numpy(), axis=0).mean())
                rows.append((label, f"hierarchical, {kind} error", *held, 1000 * width))
        mean, spread, error = single_fit(campaign, known, start, new)
        for kind, sd in (("with", np.hypot(spread, error)), ("without", spread)):
            reach = [stats.norm.ppf((1 + share) / 2) * sd for share in (0.9, 0.99)]
            held = [float(np.mean(np.abs(measured - mean) <= one)) for one in reach]
            rows.append((label, f"single fit, {kind} error", *held, 2000 * float(reach[1].mean())))
    columns = ["calibrated -> predicted", "bands", "90 % holds", "99 % holds", "99 % width (mV)"]
    print_table("Silverbox: the share of the measured points inside the bands", columns, rows)


@numba.njit
def _slide(k: float, c: float, force: float, x: float, v: float, base: Array, dt: float) -> Array:
    """m x″ + c (x′ − y′) + k (x − y) + F sign x′ = 0 in mm, with sticking."""
    found, step = np.empty(len(base)), dt / SUBSTEPS
    for point in range(len(base)):
        found[point], rate = x, (base[min(point + 1, len(base) - 1)] - base[point]) / dt
        for substep in range(SUBSTEPS):
            y = base[point] + rate * step * (substep + 0.5)
            v += step * (k * (y - x) + c * (rate - v)) / FRICTION_MASS
            v = np.sign(v) * max(abs(v) - step * 1e3 * force / FRICTION_MASS, 0.0)
            x += step * v
    return found


def sliding_mass(k, c, force, offset, x0, v0, excitation, dt):
    return {"x": offset + _slide(k, c, force, x0 - offset, v0, excitation, dt)}


def friction_campaign(values: np.ndarray, start: float) -> stochupd.Campaign:
    ranges = {"k": [500, 3000], "c": [0, 30], "force": [0.1, 2], "offset": [-0.5, 0.5]}
    return stochupd.Campaign(
        method="hierarchical",
        model={"python": sliding_mass},
        parameters={name: {"uniform": bounds} for name, bounds in ranges.items()},
        initial_state={"x0": {"uniform": [-3, 3]}, "v0": {"uniform": [-50, 50]}},
        observations={
            "values": values,
            "excitation": 1,
            "columns": 2,
            "dt": FRICTION_DT,
            "start": start,
        },
        segments={"duration": 1},
    )


def says_poor(summary: dict) -> bool:
    return "too poor" in "".join(summary["warnings"][:1])


def friction() -> None:
    if (folder := real_data("measured/friction_history")) is None:
        return
    values = np.hstack([loadmat(folder / f"s_b_250g_{name}.mat")[name] for name in "yx"])
    rows, means = [], []
    for start in (0, 0.25, 0.5, 0.75):
        with finished(friction_campaign(values, start), workers=0) as result:
            summary = result.summary()
        found = [summary["estimates"][f"{name}_mean"] for name in ("k", "c", "force", "offset")]
        means.append([[one["mean"], one["sd"]] for one in found])
        texts = [f"{mean:.4g} ± {sd:.2g}" for mean, sd in means[-1]]
        rows.append([start, *texts, len(summary["segments_left_out"]), says_poor(summary)])
    mean, sd = np.moveaxis(means, -1, 0)
    title = (
        f"Friction: the cuts move a mean by up to {(abs(mean[:, None] - mean) / sd).max():.1f} sd"
    )
    columns = ["first cut (s)", "k", "c", "F", "offset", "left out", "first warning: too poor"]
    print_table(title, columns, rows)

    rows, halves = [], (slice(0, 1250), slice(1250, None))
    for label, (known, rest) in (("first -> second", halves), ("second -> first", halves[::-1])):
        with finished(friction_campaign(values[known], 0), workers=0) as result:
            given = {"values": values[rest, 0], "dt": FRICTION_DT}
            levels = [0.005, 0.05, 0.95, 0.995]
            bands = result.predict(given, samples=512, levels=levels, workers=0)
            held = [coverage(bands, values[None, rest, 1], share)[0] for share in (0.9, 0.99)]
            rows.append([label, *held, says_poor(result.summary())])
    columns = ["half: calibrated -> predicted", "90 % holds", "99 % holds", "too poor"]
    print_table("Friction: the share of the measured points inside the bands", columns, rows)


def noisy_record(kind: str, spread: float, rng: np.random.Generator) -> np.ndarray:
    """``(time, 2)``: 12 segments of 300 points, from an oscillator of 2 ± ``spread`` Hz."""
    base, parts, state = rng.standard_normal(3601), [], np.zeros(2)
    for index, omega in enumerate(2 * np.pi * rng.normal(2, spread, 12)):
        system = ([[0, 1], [-(omega**2), -0.08 * omega]], [[0], [-1]], [[1, 0]], [[0]])
        _, part, states = signal.lsim(system, base[300 * index :][:301], np.arange(301) / 50, state)
        parts, state = [*parts, part[:-1]], states[-1]
    exact, white = np.concatenate(parts), rng.standard_normal((2, 3600))
    errors = {
        "white": white[0],
        "AR(1)": signal.lfilter([1], [1, -0.9], white[0]),
        "smooth + white": ndimage.gaussian_filter1d(white[0], 5) + 0.07 * white[1],
        "Student, 3": rng.standard_t(3, 3600),
    }[kind]
    return np.column_stack([base[:-1], exact + 0.05 * exact.std() * errors / errors.std()])


def intervals() -> None:
    """In every other record the frequency does not vary, and only the errors make the scatter."""
    rows = []
    for kind, sets in ERRORS.items():
        found = []
        for seed in range(sets):
            values = noisy_record(kind, 0.02 * (seed % 2), stream(seed, kind))
            campaign = stochupd.Campaign(
                method="hierarchical",
                model={"builtin": "oscillator", "response": {"quantity": "displacement"}},
                parameters={
                    "frequency": {"uniform": [1, 4], "start": 2},
                    "damping": {"uniform": [0, 0.2]},
                },
                observations={"values": values, "excitation": 1, "columns": 2, "dt": 0.02},
                segments={"count": 12},
                searches=0,
            )
            with finished(campaign, workers=0) as result:
                summary, draws = result.summary(), result.tree["posterior"]
                ends = [np.quantile(draws[f"{name}_mean"], [0.05, 0.95]) for name in TRUE_MEANS]
            held = [
                low < true < high
                for (low, high), true in zip(ends, TRUE_MEANS.values(), strict=True)
            ]
            inferred = summary["errors"]["correlation"] == "inferred"
            named = any(one.startswith("Outliers") for one in summary["warnings"])
            found.append([*held, inferred, says_poor(summary), named])
        rows.append([kind, sets, *np.mean(found, axis=0).tolist()])
    columns = ["errors", "records", *TRUE_MEANS, "inferred", "too poor", "outliers"]
    print_table("The means' 90 % intervals: their coverage", columns, rows)


def main() -> None:
    """The studies that the command line names, or all."""
    studies = {one.__name__: one for one in (oscillator, frame, silverbox, friction, intervals)}
    for name in sys.argv[1:] or studies:
        studies[name]()


if __name__ == "__main__":
    main()
