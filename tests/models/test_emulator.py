import itertools

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import qmc

from stochupd.core.errors import InputError
from stochupd.inference.surrogate import emulator
from stochupd.inference.surrogate.kriging import Kriging, misfit
from tests.models.own_helpers import ready

NAMES = ("k", "m", "idle")
LOWER, UPPER = [1e7, 1e4, -1], [4e7, 2e4, 1]


def design(count, seed):
    return qmc.scale(qmc.LatinHypercube(3, rng=seed).random(count), LOWER, UPPER)


def exact(rows):
    k, m, _ = rows.T
    return np.c_[np.sqrt(k / (m + 5e3)) / (2 * np.pi), 9.81 * m * (1 / k + 1e-8)]


def emulated(folder, values, header="k,m,idle,f,sag", names=NAMES, trials=None, **keys):
    np.savetxt(folder / "runs.csv", values, delimiter=",", header=header, comments="")
    trials = values[:, : len(names)] if trials is None else trials
    return ready(folder, names, trials, table="runs.csv", **keys)


def errors_at(model, rows):
    return np.sqrt(np.mean((model(rows) - exact(rows)) ** 2, axis=0))


def test_the_gradient_of_the_marginal_likelihood():
    points = np.random.default_rng(1).random((20, 2))
    values, logs = np.sin(3 * points).sum(axis=1), np.log([0.4, 0.9, 1e-2])
    numerical = approx_fprime(logs, lambda at: misfit(at, points, values)[0], 1e-6)
    np.testing.assert_allclose(misfit(logs, points, values)[1], numerical, rtol=1e-3)


def test_noise_is_smoothed_and_shows_in_the_left_out_errors():
    rng = np.random.default_rng(2)
    points = rng.random((150, 1))
    truth = np.sin(5 * points[:, 0])
    fit = Kriging.fit(points, truth + rng.normal(0, 0.1, 150))
    assert np.std(fit(points) - truth) < 0.04
    assert np.std(fit.left_out_errors) == pytest.approx(0.1, rel=0.2)


def test_the_reported_error_is_that_of_fresh_points(tmp_path):
    fresh, ratios = design(2000, 0), []
    for seed in range(1, 10):
        rows = design(60, seed)
        model = emulated(tmp_path, np.c_[rows, exact(rows)], units=["Hz", "m"])
        errors = errors_at(model, fresh)
        assert (errors < 0.02 * exact(fresh).std(axis=0)).all()
        ratios.append(model.errors / errors)
    # One table's figure hangs on its few corner runs, so it is the median that is judged.
    assert 0.5 < np.median(ratios) < 2
    assert model.outputs.channels == ("f", "sag")
    assert f"f {model.errors[0]:.2g} Hz" in model.notes[-1] and not model.warnings


def test_a_grid_with_repeats_run_numbers_and_a_constant_output(tmp_path):
    levels = np.linspace(1e7, 4e7, 6), np.linspace(1e4, 2e4, 4), [0.0]
    rows = np.array(2 * list(itertools.product(*levels)))
    values = np.c_[np.arange(1, 49), rows, exact(rows), np.full(48, 7.0)]
    model = emulated(tmp_path, values, "run,K,M,idle,f,sag,same", trials=rows)
    fresh = design(200, 3) * [1, 1, 0]
    assert model.outputs.channels == ("f", "sag", "same")
    np.testing.assert_allclose(model(fresh), np.c_[exact(fresh), np.full(200, 7)], rtol=0.03)


def test_a_parameter_that_spans_decades(tmp_path):
    k = np.geomspace(1, 1e5, 15)
    model = emulated(tmp_path, np.c_[k, np.log(k) ** 2], "k,y", ["k"])
    inside, outside = model(np.array([[3.0], [-1.0]]))[:, 0]
    assert inside == pytest.approx(np.log(3) ** 2, rel=0.01) and np.isfinite(outside)


def test_the_spare_runs_of_a_long_table_test_the_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(emulator, "MAX_FITTED_RUNS", 40)
    rows = design(100, 4)
    rows = rows[np.argsort(rows[:, 0])]
    model = emulated(tmp_path, np.c_[rows, exact(rows)])
    assert "40 of the 100 distinct runs" in model.notes[-1]
    assert (errors_at(model, rows) < 0.02 * exact(rows).std(axis=0)).all()


def test_leaving_the_range_draws_a_warning(tmp_path):
    rows = design(40, 5)
    values = np.c_[rows, exact(rows)]
    assert not emulated(tmp_path, values, trials=[LOWER, UPPER]).warnings
    (warning,) = emulated(tmp_path, values, trials=[LOWER, [5e7, 2e4, 1]]).warnings
    assert "k reaches from 1e+07 to 5e+07" in warning and "m reaches" not in warning
    (warning,) = emulated(tmp_path, values, names=NAMES[:2], constants={"idle": 3}).warnings
    assert "idle" in warning


def test_a_forgotten_input_draws_a_warning(tmp_path):
    rows = design(40, 6)
    model = emulated(tmp_path, np.c_[rows, exact(rows)], names=["k"], outputs=["f"])
    assert "fits the table poorly" in model.warnings[0]


def test_a_forgotten_input_of_a_grid_draws_a_warning(tmp_path):
    rows = np.array(list(itertools.product(np.linspace(1e7, 4e7, 9), [1e4, 2e4], [0])))
    model = emulated(tmp_path, np.c_[rows, exact(rows)], names=["k"], outputs=["f"])
    assert "fits the table poorly" in model.warnings[0]


def test_missing_values_are_dropped_only_when_asked(tmp_path):
    rows = design(30, 7)
    values = np.c_[rows, exact(rows)]
    values[4, 3] = np.nan
    with pytest.raises(InputError, match="missing"):
        emulated(tmp_path, values)
    assert "1 runs of the table" in emulated(tmp_path, values, drop_missing=True).notes[0]


@pytest.mark.parametrize(
    ("count", "header", "keys", "message"),
    [
        (5, "k,m,idle,f,sag", {}, "too few"),
        (20, "k,m,idl,f,sag", {}, "Did you mean 'idl'"),
        (20, "k,m,idle,f,sag", {"outputs": ["k"]}, "besides the parameters"),
    ],
)
def test_mistakes_are_explained(tmp_path, count, header, keys, message):
    rows = design(count, 8)
    with pytest.raises(InputError, match=message):
        emulated(tmp_path, np.c_[rows, exact(rows)], header, **keys)
