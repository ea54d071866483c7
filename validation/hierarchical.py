"""Hierarchical updating against Sedehi et al., hidden draws, and the measured Silverbox."""

import numpy as np
import xarray as xr
from scipy import stats

import stochupd
from stochupd.commands.campaign import tables_of
from stochupd.core.arrays import stream
from stochupd.io.tables import read_table
from stochupd.likelihoods.experiment import Experiment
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
    whole = Experiment("whole", model.outputs, known[None, None, :, 1], model.excitation)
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


def main() -> None:
    oscillator()
    frame()
    silverbox()


if __name__ == "__main__":
    main()
