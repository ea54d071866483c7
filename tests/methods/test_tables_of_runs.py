"""Tables of runs: as ``simulate`` writes them, as models, and as the start of a surrogate."""

import numpy as np
import pytest
from scipy.stats import qmc

import stochupd
from stochupd.commands.simulate import simulate_table
from stochupd.core.errors import InputError
from stochupd.models.views import RowByRow
from tests.models.own_helpers import ready, write

MODEL = """
import numpy as np

def swing(a, b, c):
    if a > 1.93:
        raise ValueError("too stiff")
    time = np.arange(30) / 10
    return {"u": c * np.exp(-b * time / 2) * np.sin(2 * a * time)}
"""
CAMPAIGN = """
method = "parameters"
[model]
{model}
[parameters]
a = {{ uniform = [1, 2] }}
b = {{ uniform = [1, 2] }}
{more}
[likelihood]
sd = {sd}
[sampler]
particles = 300
"""
PYTHON = 'python = "model.py:swing"\ndt = 0.1'
TIME = np.arange(30) / 10


def swing(rows):
    a, b = rows.T[:, :, None]
    return 2 * np.exp(-b * TIME / 2) * np.sin(2 * a * TIME)


def numbers(rows):
    a, b = np.transpose(rows)
    return np.c_[a + 0.2 * np.sin(4 * b), b + 0.2 * np.cos(4 * a * b / 1.5)]


def campaign(folder, model, more="", sd=0.01):
    write(folder, "model.py", MODEL)
    return write(folder, "c.toml", CAMPAIGN.format(model=model, more=more, sd=sd))


def design(count, seed=0):
    return 1 + qmc.LatinHypercube(2, rng=seed).random(count)


def updated(folder, rows, truth, sd):
    """The summary of a table of ``numbers`` at ``rows``, given exact data."""
    np.savez(folder / "runs.npz", X=rows, Y=numbers(rows))
    model = 'table = "runs.npz"\noutputs = ["f", "g"]'
    observed = f"[observations]\nvalues = {numbers([truth]).tolist()}"
    result = stochupd.run(campaign(folder, model, observed, sd), workers=0)
    return result.summary(), np.c_[tuple(result.tree["posterior"][n].values.ravel() for n in "ab")]


@pytest.mark.parametrize("out", ["runs.csv", "runs.zarr"])
def test_drawn_runs_are_a_table_of_histories(tmp_path, out):
    tally = simulate_table(campaign(tmp_path, PYTHON, "c = 2"), [], 48, tmp_path / out, 0)
    assert tally.runs == 48 and len(tally.failures) in (3, 4)  # 7 % of the prior, evenly filled
    fresh = 1.1 + 0.7 * np.random.default_rng(1).random((50, 2))
    model = ready(tmp_path, ["b", "a"], fresh, {"c": 2}, table=out, drop_missing=True)
    assert (model.outputs.channels, model.outputs.dt) == (("u",), 0.1) and not model.warnings
    missed = np.sqrt(np.mean((model(fresh[:, ::-1])[:, 0] - swing(fresh)) ** 2))
    assert missed < model.errors[0] < 0.01 * swing(fresh).std()


def test_a_coarse_table_widens_the_posterior(tmp_path):
    summary, draws = updated(tmp_path, design(14), [1.45, 1.6], 1e-4)
    assert (np.abs(draws.mean(axis=0) - [1.45, 1.6]) < 3 * draws.std(axis=0)).all()
    assert summary["surrogate"]["widening"] > 10
    assert any("too coarse" in one for one in summary["warnings"])
    assert not any("too narrow" in one for one in summary["warnings"])


def test_a_fine_table_leaves_it(tmp_path):
    summary, _ = updated(tmp_path, design(80), [1.45, 1.6], 0.02)
    assert summary["surrogate"]["widening"] == 1 and not summary["warnings"]


def test_an_empty_corner_draws_a_warning(tmp_path):
    rows = design(120)
    summary, _ = updated(tmp_path, rows[rows.min(axis=1) < 1.4], [1.85, 1.85], 0.02)
    assert any("empty part of the table" in one for one in summary["warnings"])


def test_errors_are_known_for_each_row_of_an_input(tmp_path):
    rows = design(20)
    np.savez(tmp_path / "runs.npz", a=rows[:, 0], b=rows[:, 1], f=numbers(rows)[:, 1])
    both = ready(tmp_path, ["a", "b"], rows, table="runs.npz")
    view = RowByRow(both.bind(["a"], {"b": 1.5}), {"b": np.array([1.8, 1.2, 1.8])})
    errors = view.errors_near(np.array([[1.5]])).errors
    for point, b in enumerate([1.8, 1.2, 1.8]):
        expected = both.errors_near(np.array([[1.5, b]])).errors
        np.testing.assert_array_equal(errors[..., point], expected)


def pooled(folder, more="c = 2", **arrays):
    rows = design(28)[np.arange(30) % 28]  # Two runs are repeated.
    values = np.where(rows[:, :1] > 1.93, np.nan, swing(rows))
    np.savez(folder / "runs.npz", **{"X": rows, "u": values, "dt": 0.1, "c": 2} | arrays)
    observed = swing(np.array([[1.4, 1.6]]))[0] + np.random.default_rng(2).normal(0, 0.01, 30)
    np.savetxt(folder / "u.csv", np.c_[TIME, observed], delimiter=",", header="time,u", comments="")
    if "experiments" not in more:
        more += '\n[observations]\nfile = "u.csv"'
    more += '\n[simulation]\npool = "runs.npz"\nmax_runs = 14'
    return stochupd.run(campaign(folder, PYTHON, more), workers=0), values


def test_a_table_starts_the_surrogate_and_the_pool_is_a_table(tmp_path):
    result, values = pooled(tmp_path)
    pool = result.tree["pool"]
    np.testing.assert_array_equal(pool["signals"][:30, 0], values)
    assert np.count_nonzero(pool["reason"].values[:30] != "") == np.isnan(values[:, 0]).sum() > 0
    assert result.summary()["surrogate"]["points"] > 30 > 14 >= result.summary()["simulator_runs"]
    assert result.summary()["converged"]

    model = f'table = "{result.path.name}"\ndrop_missing = true'
    again = campaign(
        tmp_path, model, '[observations]\nfile = "u.csv"', "{ loguniform = [1e-3, 1] }"
    )
    second = stochupd.run(again, tmp_path / "again.zarr", workers=0)
    for name, truth in {"a": 1.4, "b": 1.6}.items():
        draws = second.tree["posterior"][name]
        assert abs(draws.mean() - truth) < 4 * draws.std() < 0.1


TWO_LOADINGS = "".join(
    f'[[experiments]]\nfile = "u.csv"\nconditions = {{ c = {c} }}\n' for c in (1, 2)
)


@pytest.mark.parametrize(
    ("more", "arrays", "message"),
    [
        ("c = 3", {}, "c is 3 here"),
        ("c = 2", {"d": np.arange(30) ** 0.5}, "d varies"),
        ("c = 2", {"u": np.ones((30, 20))}, "but the model gives"),
        (TWO_LOADINGS, {}, "one loading"),
    ],
)
def test_a_table_of_another_model_is_refused(tmp_path, more, arrays, message):
    with pytest.raises(InputError, match=message):
        pooled(tmp_path, more, **arrays)
