"""Figures and exports of stores with several experiments, inputs, gaps and no times."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat
from scipy.signal import lfilter

import stochupd
from stochupd import InputError, figures
from stochupd.commands.export import export
from stochupd.commands.inspect import inspect_file
from stochupd.io.store.datasets import draws_dataset, outputs_dataset
from stochupd.io.tables import TableOptions
from stochupd.models.simulator import Outputs
from stochupd.report.chart import quantiles
from tests.report.stores import made
from tests.report.test_figures import faults, words
from tests.report.test_page import read

NAMES = ["slow $a^{$", "<b>fast"]
STRAINS = [np.sin(np.linspace(0, 9, points)) * np.linspace(1, 2, points) for points in (60, 45)]
STRESSES = [2 * one + np.random.default_rng(1).normal(0, 0.1, len(one)) for one in STRAINS]
STRESSES[1][[7, 9]] = np.nan
WHITE = {"correlation": "none", "tails": "normal"}


def bar(k, strain):
    return {"stress": k * strain, "energy": k * strain**2 / 2}


def beam(k, load):
    return {"deflection": float(load) / k}


def frame(k):
    return {"f1": k, "drift": k * np.arange(8.0), "tilt": k * np.ones(5)}


def run(folder, model, **tables):
    campaign = stochupd.Campaign(
        method="parameters",
        model={"python": model},
        parameters={"k": {"uniform": [1, 3]}},
        likelihood={"sd": 0.1, **WHITE},
        sampler={"particles": 100},
        **tables,
    )
    return stochupd.run(campaign, folder / "run.zarr", workers=0)


@pytest.fixture(scope="module")
def bars(tmp_path_factory):
    folder, experiments = tmp_path_factory.mktemp("bars"), []
    for name, strain, stress in zip(NAMES, STRAINS, STRESSES, strict=True):
        file = folder / f"{len(strain)}.csv"
        pd.DataFrame({"strain": strain, "stress": stress}).to_csv(file, index=False)
        experiments.append(
            {"name": name, "file": file, "inputs": ["strain"], "columns": ["stress"]}
        )
    return run(folder, bar, experiments=experiments)


def fitted_store(path, outputs, experiments, **summary):
    """A store whose model gives zeros, from each experiment's ``(test, channel[, time])``."""
    groups = {}
    for index, values in enumerate(experiments):
        end = f"_{index + 1}" if index else ""
        observed = outputs_dataset(values, outputs).assign_attrs(experiment=f"test {index + 1}")
        [name] = observed.data_vars
        groups[f"observed_data{end}"] = observed
        groups[f"posterior_predictive{end}"] = outputs_dataset(np.zeros(values.shape), outputs)
        groups[f"best_fit{end}"] = observed.rename({name: "residual"})
    return made(path / "a.zarr", groups, **summary)


def drawn(axes, key):
    return [
        one for one in (*axes.lines, *axes.collections, *axes.patches) if one.get_label() == key
    ]


def edges(band, places):
    """The lower and the upper edge ``(2, place)`` of a filled band."""
    x, y = band.get_paths()[0].vertices.T
    return np.transpose([(y[x == place].min(), y[x == place].max()) for place in places])


@pytest.mark.parametrize("name", ["signals", "loops", "residuals"])
def test_each_experiment_is_shown_under_its_name(bars, name, monkeypatch):
    figure = getattr(figures, name)(bars)
    assert faults(figure, monkeypatch) == []
    titles = [title for axes in figure.axes if (title := axes.get_title("left"))]
    assert titles == [r"slow \$a^{\$", "<b>fast"]
    assert "time [s]" not in words(figure)
    assert getattr(figures, name)(bars, experiments=NAMES[1]).axes[0].get_title("left") == NAMES[1]
    with pytest.raises(InputError, match="not among the experiments"):
        getattr(figures, name)(bars, experiments="third")


def test_the_page_has_the_loops_and_the_residuals(bars):
    page = read(bars.report())
    assert "could not be drawn" not in page.text
    assert "Outputs against inputs" in page.text
    assert "The errors were taken as independent, with normal tails." in page.text
    assert "b" not in page.tags


def test_loops_are_the_measurements_and_the_least_squares_line(bars):
    axes = figures.loops(bars).axes[1]
    [observed], [fit] = drawn(axes, "observed"), drawn(axes, "best fit")
    np.testing.assert_allclose(observed.get_data(), [STRAINS[1], STRESSES[1]], atol=1e-12)
    x, y = np.concatenate(STRAINS), np.concatenate(STRESSES)
    slope = np.nansum(x * y) / np.sum(x[np.isfinite(y)] ** 2)
    np.testing.assert_allclose(fit.get_ydata(), slope * STRAINS[1], rtol=1e-3)
    slopes = [
        one.get_ydata()[-1] / STRAINS[1][-1] for one in drawn(axes, "runs from the posterior")
    ]
    np.testing.assert_allclose(slopes, bars.tree["posterior"]["k"][0, :20])


def test_tests_that_are_rows_are_points_against_the_input(tmp_path, monkeypatch):
    loads, deflections = [30.0, 10, 20, 10], [15.1, 4.9, 10, 5.1]
    pd.DataFrame({"load": loads, "deflection": deflections}).to_csv(tmp_path / "a.csv", index=False)
    result = run(tmp_path, beam, observations={"file": tmp_path / "a.csv"})
    figure = figures.loops(result)
    [observed], [fit] = (drawn(figure.axes[0], key) for key in ("observed", "best fit"))
    assert observed.get_linestyle() == "None"
    np.testing.assert_allclose(observed.get_data(), [loads, deflections])
    np.testing.assert_allclose(fit.get_data(), [[10, 10, 20, 30], [5, 5, 10, 15]], rtol=0.01)
    assert figures.residuals(result).axes[0].get_xlabel() == "row"
    assert faults(figure, monkeypatch) == []


def test_padding_is_never_drawn_or_predicted(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", **frame(2.05))
    result = run(tmp_path, frame, observations={"file": tmp_path / "a.npz"})
    signals, numbers = figures.signals(result), figures.outputs(result)
    assert [(axes.get_ylabel(), axes.get_xlim()[1]) for axes in signals.axes[::2]] == [
        ("drift", 7),
        ("tilt", 4),
    ]
    assert drawn(numbers.axes[0], "observed")[0].get_offsets().tolist() == [[1, 2.05]]
    residuals = figures.residuals(result)
    assert [axes.get_xlabel() for axes in residuals.axes[::2]] == ["point", "point", "test"]
    prediction = result.predict(samples=50, workers=0)
    assert prediction["mean"].notnull().sum("time").to_numpy().tolist() == [1, 8, 5]
    for figure in (signals, numbers, residuals, figures.prediction(prediction)):
        assert faults(figure, monkeypatch) == []


def test_the_autocorrelation_is_that_of_the_residuals(tmp_path, monkeypatch):
    points = 100_000
    errors = lfilter([1], [1, -0.9], np.random.default_rng(2).normal(size=points))
    errors[500:1500] = np.nan
    summary = {"errors": {"correlation": "inferred", "tails": "student"}}
    outputs = Outputs(("u",), ("m",), points, 0.01)
    figure = figures.residuals(fitted_store(tmp_path, outputs, [errors[None, None]], **summary))
    along, lagged = figure.axes
    assert np.nanmax(along.lines[0].get_ydata()) == np.nanmax(errors)
    assert along.get_xlabel() == "time [s]"
    lags, rho = lagged.lines[0].get_data()
    # Bartlett's standard error is at most √((1 + φ²) / (1 − φ²) / n), which is 0.0098.
    np.testing.assert_allclose(rho, 0.9**lags, atol=0.04)
    assert drawn(lagged, "white noise, 95 %")[0].get_y() == pytest.approx(-1.96 / np.sqrt(99_000))
    assert "correlated along a history, with Student's tails" in figure.caption
    assert faults(figure, monkeypatch) == []


def test_irregular_times_and_lone_values_are_drawn_where_they_are(tmp_path):
    times = np.geomspace(1, 50, 60)
    values = np.cos(times)
    values[[10, 12]] = np.nan
    outputs = Outputs(("u",), ("m",), 60, times=tuple(times))
    result = fitted_store(tmp_path, outputs, [values[None, None]])
    for figure in (figures.signals(result), figures.residuals(result)):
        line = figure.axes[0].lines[0]
        np.testing.assert_allclose(line.get_xydata()[::2].T, [times, values])
        assert set(line.get_xdata()[line.get_markevery()]) == {times[11]}


def test_a_missing_value_costs_a_band_no_other_value():
    values = np.random.default_rng(3).normal(size=(30, 4))
    values[::2, 1] = values[5] = values[:, 3] = np.nan
    expected = np.nanquantile(values[:, :3], [0.05, 0.5, 0.95], axis=0)
    np.testing.assert_allclose(quantiles(values), np.column_stack([expected, [np.nan] * 3]))


def test_single_numbers_of_all_experiments_share_a_panel(tmp_path, monkeypatch):
    experiments = [np.full((1 + index % 2, 1), float(index)) for index in range(11)]
    result = fitted_store(tmp_path, Outputs(("sag",), ("mm",)), experiments)
    residuals, outputs = figures.residuals(result), figures.outputs(result)
    assert residuals.axes[0].lines[0].get_ydata().tolist() == np.vstack(experiments)[:, 0].tolist()
    places, values = np.ma.compress_rows(drawn(outputs.axes[0], "observed")[0].get_offsets()).T
    assert (len(values), set(places - values)) == (16, {1})
    assert "test 11: sag" in words(outputs)
    assert faults(residuals, monkeypatch) == faults(outputs, monkeypatch) == []


def test_a_figure_says_how_many_experiments_it_shows(tmp_path):
    outputs = Outputs(("u", "v"), ("m", "m"), 20)
    result = fitted_store(tmp_path, outputs, np.random.default_rng(4).normal(size=(4, 1, 2, 20)))
    sentence = "6 of the 8 {} are shown, from 3 of the 4 experiments."
    assert sentence.format("channels") in words(figures.signals(result))
    assert sentence.format("histories") in words(figures.residuals(result))


def test_each_experiment_with_modes_gets_a_row(archived, tmp_path, monkeypatch):
    tree, groups = archived("modal").tree, {}
    for name in ("observed_data", "posterior_predictive", "modes"):
        groups[name] = groups[f"{name}_2"] = tree[name].to_dataset().load()
    groups["modes_2"] = groups["modes"].drop_vars("mac")
    groups["observed_data_2"] = (2 * groups["observed_data"]).assign_attrs(experiment="damaged")
    figure = figures.outputs(made(tmp_path / "a.zarr", groups))
    first, second = (drawn(figure.axes[i], "observed")[0].get_offsets()[:, 1] for i in (0, 3))
    np.testing.assert_allclose(second, 2 * first)
    assert (len(figure.axes), figure.axes[3].get_title("left")) == (5, "damaged")
    assert faults(figure, monkeypatch) == []


def test_the_error_models_long_names_stay_apart(tmp_path, monkeypatch):
    names = ["k", "u_sd", "u_correlation_length", "u_correlation_damping", "error_freedom"]
    draws = dict(zip(names, np.random.default_rng(5).lognormal(size=(5, 200)), strict=True))
    result = made(tmp_path / "a.zarr", {"posterior": draws_dataset(draws, {names[2]: "points"})})
    assert faults(figures.pairs(result), monkeypatch) == []


def test_a_prediction_has_both_bands(bars, tmp_path, monkeypatch):
    options = {"input": {"strain": [0.0, 1, 3]}, "samples": 100, "workers": 0}
    figure = figures.prediction(bars.predict(out=tmp_path / "a.csv", **options))
    table = pd.read_csv(tmp_path / "a.csv")
    assert (table["point"].tolist(), table["input_strain"].tolist()) == ([0, 1, 2], [0, 1, 3])
    assert "time" not in table
    assert "time [s]" not in words(figure)
    for key, stem in (("5–95 %", "stress_"), ("5–95 %, parameters alone", "stress_parameter_")):
        band = edges(drawn(figure.axes[0], key)[0], range(3))
        np.testing.assert_allclose(band, table[[f"{stem}q5", f"{stem}q95"]].T, atol=1e-12)
    # Without strain, all that remains is the error of 0.1.
    assert table["stress_q95"][0] == pytest.approx(0.1645, rel=0.01)
    assert table["stress_parameter_q95"][0] == table["stress_parameter_sd"][0] == 0
    assert "include the prediction error, except for energy" in figure.caption
    assert faults(figure, monkeypatch) == []


def test_scalar_predictions_have_both_bands(tmp_path, monkeypatch):
    result = run(tmp_path, lambda k: {"sag": k}, observations={"values": [[2.0]] * 25})
    prediction = result.predict(samples=100, out=tmp_path / "a.csv", workers=0)
    figure, row = figures.prediction(prediction), pd.read_csv(tmp_path / "a.csv").iloc[0]
    [whole], [alone] = (drawn(figure.axes[0], "5–95 %" + end) for end in ("", ", parameters alone"))
    assert whole.get_width() == pytest.approx(row["q95"] - row["q5"])
    assert alone.get_width() == pytest.approx(row["parameter_q95"] - row["parameter_q5"])
    assert row["sd"] ** 2 - row["parameter_sd"] ** 2 == pytest.approx(0.01, rel=0.01)
    assert faults(figure, monkeypatch) == []


def test_a_prediction_without_an_error_says_so(archived):
    assert "No prediction error is included." in figures.prediction(archived("parameters")).caption
    assert "Green" not in figures.prediction(archived("hierarchical")).caption


def test_a_fit_is_exported_with_its_inputs_and_points(bars, tmp_path):
    for name in ("a.csv", "a.nc", "a.mat"):
        assert export(bars.path, tmp_path / name, "best_fit_2") == bars.summary()["warnings"]
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table) == ["sample", "point", "fitted_stress", "strain", "residual_stress"]
    np.testing.assert_allclose(table["fitted_stress"] + table["residual_stress"], STRESSES[1])
    np.testing.assert_allclose(table["strain"], STRAINS[1])
    assert xr.load_dataset(tmp_path / "a.nc")["residual"].dims == ("sample", "channel", "point")
    assert loadmat(tmp_path / "a.mat")["point"].size == 45
    assert "observed_data_2" in export(bars.path, tmp_path / "b.csv", "observed_data")[-1]


def test_inspect_tells_of_other_experiments_and_uneven_times(bars, tmp_path):
    assert (
        "first of the store's 2 experiments" in inspect_file(bars.path, TableOptions())["notes"][0]
    )
    found = inspect_file(bars.path, TableOptions(variable="observed_data_2/signals"))
    assert [one["missing"] for one in found["variables"] if one["name"] == "signals"] == [2]
    (tmp_path / "a.csv").write_text("time,u\n0,1\n0.1,2\n0.5,3\n2,1\n")
    found = inspect_file(tmp_path / "a.csv", TableOptions())
    assert found["dt"] is None
    assert "not equally spaced" in found["notes"][0]
