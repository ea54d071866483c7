"""Specimens seen through noisy numbers: open parameters, constants, loads, gaps and outliers."""

import re

import numpy as np
import pytest
from scipy import special, stats

import stochupd
from tests.methods.exact_populations import linear_normal
from tests.methods.populations import means, normal, run, said

MEANS, VARIANCES = [0.5, 1.5], [0.001, 0.04]
MATRIX = np.array([[1.0, 0.5, 0.2], [-0.3, 1.0, 0.0], [2.0, 1.0, -1.0], [0.5, -1.0, 0.7]])
PAIR = {name: normal(MEANS, VARIANCES) for name in "ab"}
MOMENTS = ["a_mean", "b_mean", "a_variance", "b_variance"]


def four(a, b, c=1.0):
    return np.column_stack(np.broadcast_arrays(a, b, c)) @ MATRIX.T


def pairs(seed, count=40):
    rng = np.random.default_rng(seed)
    return rng, rng.normal([1.1, 0.9], [0.1, 0.14], (count, 2))


def assert_same_posterior(result, names, draws, particles=200):
    """Within four standard errors, of half as many independent draws as there are particles."""
    for name, exact in zip(names, draws.T, strict=True):
        found = result.summary()["estimates"][name]
        error = 4 / np.sqrt(particles / 2)
        assert found["mean"] == pytest.approx(exact.mean(), abs=error * exact.std()), name
        assert found["sd"] == pytest.approx(exact.std(), rel=error * 0.8), name


def test_a_constant_and_a_noise_that_nobody_declared_get_their_exact_posterior(tmp_path):
    rng, specimens = pairs(0)
    observed = four(*specimens.T, 1.2) + rng.normal(0, 0.08, (40, 4))
    result = run(tmp_path / "a.zarr", four, PAIR | {"c": {"unknown": MEANS}}, observed)
    exact = linear_normal(
        MATRIX, observed, MEANS, VARIANCES, [0.004, 1.6], rng, constants=1, steps=500
    )
    assert_same_posterior(result, [*MOMENTS[:2], "c", *MOMENTS[2:], "noise"], exact)
    summary = result.summary()
    assert (summary["strategy"], summary["converged"], summary["warnings"]) == ("pool", True, [])
    assert summary["simulator_runs"] < 2000
    stored = result.tree["specimens"].sel(parameter=["a", "b"])
    covered = ((stored["q05"] < specimens) & (specimens < stored["q95"])).mean()
    assert covered == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 80))


def test_fewer_outputs_than_parameters_leave_the_intervals_as_wide_as_they_are(tmp_path):
    def two(a, b, c, d):
        return np.column_stack([a, b, c, d]) @ MATRIX[:, :2]

    rng = np.random.default_rng(1)
    observed = two(*rng.normal(1, 0.12, (4, 60))) + rng.normal(0, 0.05, (60, 2))
    parameters = {name: normal(MEANS, VARIANCES) for name in "abcd"}
    settings = {"likelihood": {"sd": 0.05}, "sampler": {"particles": 400, "refine_evidence": False}}
    result = run(tmp_path / "a.zarr", two, parameters, observed, **settings)
    exact = linear_normal(MATRIX[:, :2].T, observed, MEANS, VARIANCES, 0.05, rng, steps=800)
    names = [f"{name}_{moment}" for moment in ("mean", "variance") for name in "abcd"]
    assert_same_posterior(result, names, exact, 400)
    assert "only together with other parameters" in said(result)
    assert result.summary()["uninformed"] == []


def test_the_mean_follows_a_ridge_that_bends(tmp_path):
    def product(a, b):
        return (a * b)[:, None]

    rng = np.random.default_rng(2)
    observed = product(*rng.normal(1, 0.05, (2, 50))) + rng.normal(0, 0.02, (50, 1))
    parameters = {name: normal([0.5, 2], 0.0025) for name in "ab"}
    result = run(tmp_path / "a.zarr", product, parameters, observed, likelihood={"noise": 0.02})
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)

    def log_density(points):  # Given a, the product is normal.
        a = points[:, :1, None] + 0.05 * nodes
        terms = stats.norm.logpdf(observed, a * points[:, 1:, None], np.hypot(0.05 * a, 0.02))
        logs = special.logsumexp(terms, axis=2, b=weights).sum(axis=1)
        return np.where(np.all((points > 0.5) & (points < 2), axis=1), logs, -np.inf)

    grid = np.exp(
        np.stack(np.meshgrid(np.linspace(-0.7, 0.7, 60), np.linspace(-0.06, 0.06, 30)), -1).reshape(
            -1, 2
        )
    )
    points = np.column_stack([grid[:, 0], grid[:, 1] / grid[:, 0]])
    exact = points[
        rng.choice(len(points), 4000, p=special.softmax(log_density(points) + np.log(grid[:, 1])))
    ]
    assert_same_posterior(result, ["a_mean", "b_mean"], exact)
    drawn = result.tree["posterior"]
    assert (drawn["a_mean"] * drawn["b_mean"]).std() < 1.5 * exact.prod(axis=1).std()
    assert result.summary()["converged"]


def test_the_check_fails_where_a_specimen_is_far_from_linear(tmp_path):
    def wavy(a, b):
        return (a + 0.3 * np.sin(12 * b))[:, None]

    observed = wavy(*pairs(3)[1].T)
    summary = run(tmp_path / "a.zarr", wavy, PAIR, observed, likelihood={"noise": 0.01}).summary()
    assert summary["converged"] is False
    assert summary["warnings"][0].startswith("the answer does not stand")


def test_each_row_has_its_own_load_and_may_lack_a_value(tmp_path):
    def beam(a, b, load):
        return {"tip": load / a, "middle": load**2 * b, "root": a + load * b}

    rng, specimens = pairs(4)
    loads = rng.uniform(1, 3, 40)
    table = np.column_stack([loads, *beam(*specimens.T, loads).values()])
    table[:, 1:] += rng.normal(0, 0.004, (40, 3))
    table[::7, 3] = np.nan
    np.savetxt(
        file := tmp_path / "tests.csv",
        table,
        delimiter=",",
        header="load,tip,middle,root",
        comments="",
    )
    result = run(tmp_path / "a.zarr", beam, PAIR, {"file": file})
    stored = result.tree["specimens"]
    assert np.abs((stored["estimate"] - specimens) / stored["sd"]).max() < 4.5
    assert means(result)["a_mean"] == pytest.approx(specimens[:, 0].mean(), abs=0.005)
    assert means(result)["noise"] == pytest.approx(0.004, rel=3 / np.sqrt(2 * 34))
    assert result.summary()["warnings"] == []
    assert result.report().exists()
    file.write_text(file.read_text().replace("nan", "1"))
    with pytest.raises(stochupd.InputError, match=r"differ in load. Only the density likelihood"):
        run(tmp_path / "b.zarr", beam, PAIR, {"file": file}, simulation={"strategy": "direct"})


def test_outliers_are_named_and_inflate_nothing(tmp_path):
    rng, specimens = pairs(5)
    specimens[6, 0] = 2.2
    observed = four(*specimens.T) + rng.normal(0, 0.01, (40, 4))
    observed[20, 1] += 0.5
    parameters = {"a": {"staircase": [0.4, 2.4]}, "b": normal(MEANS, VARIANCES)}
    result = run(tmp_path / "a.zarr", four, parameters, observed)
    assert result.summary()["outliers"] == ["7", "21"]
    assert re.search(r"number 7 \(it needs a = 2\.[12]", said(result))
    assert "number 21 (the model fits it far worse" in said(result)
    rest = np.delete(specimens, [6, 20], axis=0)
    found = result.summary()["estimates"]["a_variance"]
    assert found["median"] == pytest.approx(rest[:, 0].var(), abs=found["sd"])
    assert means(result)["noise"] == pytest.approx(0.01, rel=0.3)
    # The posterior now has two modes, and the small sampler leaves out the search for them.
    settings = {"likelihood": {"outliers": "keep"}, "sampler": {}}
    kept = run(tmp_path / "b.zarr", four, parameters, observed, **settings)
    assert means(kept)["a_variance"] > 2 * found["mean"]
    assert "7" in kept.summary()["outliers"]


def test_a_parameter_without_effect_is_named_and_keeps_its_prior(tmp_path):
    def blind(a, b, idle):
        return four(a, b)

    parameters = PAIR | {"idle": {"staircase": [0, 1]}}
    result = run(tmp_path / "a.zarr", blind, parameters, four(*pairs(6)[1].T))
    assert result.summary()["uninformed"] == ["idle"]
    assert "the data say next to nothing of idle" in said(result)
    assert "noise" not in means(result)


def test_noise_that_differs_between_outputs_is_found_and_a_stated_one_is_checked(tmp_path):
    def eight(a, b):
        return np.hstack([four(a, b), four(b, a)])

    rng, specimens = pairs(7, 60)
    deviations = np.geomspace(0.003, 0.1, 8)
    observed = eight(*specimens.T) + rng.normal(0, deviations, (60, 8))
    found = run(tmp_path / "a.zarr", eight, PAIR, observed).summary()["errors"]["sd"]
    # The best outputs fix the parameters, and so leave no residual to judge themselves by.
    assert list(found.values())[3:] == pytest.approx(deviations[3:], rel=3.5 / np.sqrt(120))
    hopeful = run(tmp_path / "b.zarr", eight, PAIR, observed, likelihood={"noise": 0.003})
    assert "times the noise that is stated" in said(hopeful)
    assert means(hopeful)["a_variance"] == pytest.approx(specimens[:, 0].var(), rel=0.2)


def test_a_stated_covariance_gives_the_exact_posterior(tmp_path):
    rng, specimens = pairs(8)
    covariance = 0.01 * (0.2 * np.eye(4) + 0.8)
    observed = four(*specimens.T, 0) + rng.multivariate_normal(np.zeros(4), covariance, 40)
    likelihood = {"covariance": covariance.tolist()}
    result = run(
        tmp_path / "a.zarr", lambda a, b: four(a, b, 0), PAIR, observed, likelihood=likelihood
    )
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    exact = linear_normal(
        whitener @ MATRIX[:, :2], observed @ whitener.T, MEANS, VARIANCES, 1.0, rng, steps=400
    )
    assert_same_posterior(result, MOMENTS, exact)


def test_a_model_that_misses_all_specimens_alike_is_said_to_misfit(tmp_path):
    rng, specimens = pairs(9)
    observed = four(*specimens.T, 1.1) + rng.normal(0, 0.01, (40, 4))
    assert "the model misfits" in said(
        run(tmp_path / "a.zarr", lambda a, b: four(a, b), PAIR, observed)
    )


def test_a_surrogate_that_is_too_rough_fails_its_check_and_more_runs_mend_that(tmp_path):
    def rippled(a, b):
        return np.column_stack(
            [a + 0.011 * np.sin(60 * a) + 0.05 * np.sin(50 * b), b + 0.011 * np.sin(70 * b)]
        )

    specimens = pairs(10)[1]
    store, given = tmp_path / "a.zarr", (rippled, PAIR, rippled(*specimens.T))
    first = run(store, *given, simulation={"max_runs": 160}).summary()
    assert first["converged"] is False and first["simulator_runs"] <= 160
    assert "Raise simulation.max_runs" in first["warnings"][0]
    with pytest.raises(stochupd.InputError, match="Raise it by at least"):
        run(store, *given, simulation={"max_runs": 170})
    result = run(store, *given, simulation={"max_runs": 4000})
    assert result.summary()["converged"]
    assert first["simulator_runs"] < result.summary()["simulator_runs"] <= 4000
    assert result.tree["specimens"]["estimate"].values == pytest.approx(specimens, abs=0.02)


def test_with_as_many_outputs_as_parameters_noise_is_told_from_a_missing_dependence(tmp_path):
    def three(a, b, c):
        return four(a, b, c)[:, :3]

    rng, parameters = np.random.default_rng(11), PAIR | {"c": PAIR["a"]}
    independent = rng.normal(1, 0.1, (3, 300))
    noisy = run(
        tmp_path / "a.zarr", three, parameters, three(*independent) + rng.normal(0, 0.06, (300, 3))
    )
    found = noisy.summary()["estimates"]["noise"]
    assert found["mean"] == pytest.approx(0.06, abs=3.5 * found["sd"])
    assert found["q05"] > 0.01
    assert "that was taken for noise" in said(noisy)
    dependent = independent + np.outer([0, 0.8, 0.8], independent[0] - 1)
    exact = run(tmp_path / "b.zarr", three, parameters, three(*dependent))
    assert "noise" not in means(exact)
    assert means(exact)["c_variance"] == pytest.approx(dependent[2].var(), rel=0.05)
    assert f"independent: a and b by {np.corrcoef(dependent)[0, 1]:.2f}" in said(exact)
    assert "as independent" not in said(noisy)
