"""The strategies for slow models, against quadrature, with every call of the model logged."""

import numpy as np
import pytest
from scipy import stats

import stochupd
from stochupd import Campaign, InputError
from stochupd.commands import check
from stochupd.commands.check import check_campaign
from stochupd.runtime.journal import Journal

TIMES, SD = np.linspace(0, 3, 40), 0.05
WHITE = {"sd": SD, "correlation": "none", "tails": "normal"}


class Calls:
    """Its rows are no part of a campaign's identity."""

    rows = []  # noqa: RUF012


def curve(a, b):
    return np.multiply.outer(a, np.ones(len(TIMES))) * np.exp(-np.multiply.outer(b, TIMES))


def decay(a, b):
    Calls.rows.append((a, b))
    return {"u": curve(a, b)}


def measured(seed=0, a=1.3, b=0.8):
    return curve(a, b) + SD * np.random.default_rng(seed).normal(size=len(TIMES))


def tables(simulation, function=decay, values=None, **changes):
    return {
        "method": "parameters",
        "model": {"python": function},
        "parameters": {"a": {"uniform": [0.2, 3]}, "b": {"uniform": [0.1, 3]}},
        "observations": {"values": (measured() if values is None else values)[:, None]},
        "likelihood": WHITE,
        "sampler": {"particles": 500},
        "simulation": simulation,
    } | changes


@pytest.fixture
def run(tmp_path):
    Calls.rows.clear()
    return lambda given, name="run": stochupd.run(
        Campaign(**given), tmp_path / f"{name}.zarr", workers=0
    )


def exact(values, allowed=lambda a, b: True):
    a, b = np.meshgrid(np.linspace(0.2, 3, 400), np.linspace(0.1, 3, 400))
    weights = np.exp(stats.norm.logpdf(values, curve(a, b), SD).sum(axis=-1)) * allowed(a, b)
    means = {"a": np.average(a, weights=weights), "b": np.average(b, weights=weights)}
    spreads = {"a": np.cov(a.ravel(), aweights=weights.ravel(), ddof=0)}
    spreads["b"] = np.cov(b.ravel(), aweights=weights.ravel(), ddof=0)
    return {name: (means[name], spreads[name] ** 0.5) for name in means}, np.log(weights.mean())


def assert_exact(summary, values=None, within=0.25, **keys):
    moments, log_evidence = exact(measured() if values is None else values, **keys)
    for name, (mean, sd) in moments.items():
        assert summary["estimates"][name]["mean"] == pytest.approx(mean, abs=within * sd)
        assert summary["estimates"][name]["sd"] == pytest.approx(sd, rel=0.15)
    assert summary["log_evidence"] == pytest.approx(log_evidence, abs=within)


@pytest.mark.parametrize("strategy", ["surrogate", "laplace"])
def test_few_runs_give_the_posterior_and_every_one_is_counted_and_kept(run, strategy):
    result = run(tables({"strategy": strategy, "max_runs": 80}))
    summary = result.summary()
    assert_exact(summary)
    assert summary["converged"] and not summary["warnings"]
    assert summary["simulator_runs"] == len(Calls.rows) == len(set(Calls.rows)) < 60
    pool = result.tree["pool"]
    np.testing.assert_array_equal(pool["inputs"], Calls.rows)
    np.testing.assert_allclose(pool["signals"][:, 0], curve(*np.transpose(Calls.rows)))


def test_a_short_budget_says_so_and_a_raised_one_goes_on(run):
    short = run(tables({"max_runs": 12})).summary()
    assert (short["status"], short["converged"], len(Calls.rows)) == ("complete", False, 12)
    assert "more runs should" in short["warnings"][0]
    run(tables({"max_runs": 12})).predict(samples=20, workers=0)
    assert len(Calls.rows) == 12
    longer = run(tables({"max_runs": 80})).summary()
    assert longer["converged"]
    assert longer["simulator_runs"] == len(Calls.rows) == len(set(Calls.rows))
    assert_exact(longer)


@pytest.mark.parametrize("strategy", ["surrogate", "laplace"])
def test_a_run_that_ends_in_mid_round_repeats_nothing(run, monkeypatch, strategy):
    given = tables({"strategy": strategy, "max_runs": 80})
    whole, made = run(given, "whole").summary(), list(Calls.rows)
    Calls.rows.clear()
    add = Journal.add

    def dying(*arguments, **keys):
        add(*arguments, **keys)
        if len(Calls.rows) == len(made) - 2:
            monkeypatch.setattr(Journal, "save", lambda self: None)  # As after SIGKILL.
            raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "add", dying)
    with pytest.raises(KeyboardInterrupt):
        run(given)
    monkeypatch.undo()
    resumed = run(given).summary()
    assert Calls.rows == made
    assert (resumed["estimates"], resumed["simulator_runs"]) == (whole["estimates"], len(made))


def test_a_pool_serves_other_data_and_priors_but_no_other_model(run):
    first, values = run(tables({"max_runs": 80})), measured(1, 1.35, 0.85)
    made = len(Calls.rows)
    later = tables({"pool": first.path, "max_runs": 20}, values=values)
    later["parameters"] = dict(reversed(later["parameters"].items()))
    result = run(later, "later")
    assert result.summary()["converged"]
    assert_exact(result.summary(), values)
    assert result.tree["pool"].sizes["sample"] > made
    with pytest.raises(InputError, match=r"simulation\.pool: .* of another model"):
        run(tables({"pool": first.path}, lambda a, b: {"u": 2 * curve(a, b)}), "other")


@pytest.mark.parametrize("strategy", ["surrogate", "laplace", "direct"])
def test_too_small_a_budget_is_refused_with_the_least_that_is_not(run, strategy):
    with pytest.raises(InputError, match="needs at least") as refusal:
        run(tables({"strategy": strategy, "max_runs": 5}))
    least = int(str(refusal.value).split("at least ")[1].split()[0].replace(",", ""))
    Calls.rows.clear()
    summary = run(tables({"strategy": strategy, "max_runs": least})).summary()
    assert summary["simulator_runs"] == len(Calls.rows) <= least
    assert strategy == "laplace" or not summary["converged"]


def fragile(a, b):
    return {"u": decay(a, b)["u"] * (np.nan if a + b > 3.2 else 1)}


def test_runs_keep_away_from_where_the_model_fails(run):
    result = run(tables({"max_runs": 80}, fragile))
    assert_exact(result.summary(), allowed=lambda a, b: a + b <= 3.2)
    pool = result.tree["pool"]
    failed, later = pool["reason"].values != "", ["round" in one for one in pool["round"].values]
    assert failed.sum() == result.summary()["failed_runs"] > 2
    assert failed[later].mean() < 0.15


def jumping(a, b):
    return {"u": curve(a, b) * (1 + 0.1 * (np.floor(200 * (a + b)) % 2))}


def random(a, b):
    Calls.rows.append((a, b))
    return {"u": curve(a, b) + 0.1 * np.random.default_rng(len(Calls.rows)).normal(size=len(TIMES))}


@pytest.mark.parametrize(("function", "word"), [(jumping, "may jump"), (random, "is random")])
def test_a_model_that_is_not_smooth_is_said_to_be_so(run, function, word):
    summary = run(tables({"max_runs": 70}, function)).summary()
    assert not summary["converged"]
    assert any(word in warning for warning in summary["warnings"])


def test_laplace_knows_a_curved_posterior_from_a_gaussian_one(run):
    given = tables({"strategy": "laplace"}, lambda a, b: {"u": a * b}, np.array([1.0]))
    summary = run(given).summary()
    assert not summary["converged"] and not summary["laplace"]["gaussian"]
    assert any('strategy = "surrogate"' in warning for warning in summary["warnings"])


@pytest.mark.parametrize("strategy", ["surrogate", "laplace"])
def test_the_residuals_choose_the_errors_as_they_do_with_all_runs(run, strategy):
    shocks = np.random.default_rng(2).normal(size=len(TIMES))
    values = curve(1.3, 0.8) + 0.03 * np.sin(7 * TIMES) + 0.005 * shocks
    few, direct = (
        run(tables({"strategy": one}, values=values, likelihood={}), one).summary()
        for one in (strategy, "direct")
    )
    assert few["errors"] == direct["errors"] == {"correlation": "inferred", "tails": "normal"}
    for name in "ab":
        found, true = few["estimates"][name], direct["estimates"][name]
        assert found["mean"] == pytest.approx(true["mean"], abs=0.3 * true["sd"])
        assert found["q95"] - found["q05"] == pytest.approx(true["q95"] - true["q05"], rel=0.25)


def loaded(a, b, load):
    Calls.rows.append((a, b, load))
    return {"u": a * float(load) ** b}


def test_candidates_and_rows_share_one_budget(run, tmp_path):
    loads = np.array([1.0, 2, 3, 2])
    np.savetxt(tmp_path / "a.csv", np.c_[loads, 1.3 * loads**0.8], header="load u", comments="")
    straight = {"parameters": {"a": {"uniform": [0.2, 3]}, "b": 1.0}}
    given = tables({"max_runs": 200}, loaded, candidates={"power": {}, "straight": straight})
    given["observations"] = {"file": tmp_path / "a.csv"}
    few = run(given).summary()
    assert few["simulator_runs"] == len(Calls.rows) <= 200
    direct = run(given | {"simulation": {}}, "direct").summary()
    for name, one in direct["candidates"].items():
        assert few["candidates"][name]["log_evidence"] == pytest.approx(
            one["log_evidence"], abs=0.25
        )


def creep(a, b, load):
    """Its outputs are half as many as its inputs, which only a run under each loading shows."""
    Calls.rows.append((a, b, len(load)))
    return {"u": a * np.cumsum(load**b)[1::2]}


def test_each_loading_is_run_counted_and_kept(run, tmp_path):
    experiments = []
    for rows in (8, 12):
        load = np.linspace(1, 2, rows)
        u = np.repeat(creep(1.3, 0.8, load)["u"], 2)
        np.savetxt(tmp_path / f"{rows}.csv", np.c_[load, u], header="load u", comments="")
        experiments.append({"file": tmp_path / f"{rows}.csv", "dt": 0.5})
    given = tables({"max_runs": 100}, creep, experiments=experiments)
    given["model"]["dt"] = 1.0
    del given["observations"]
    Calls.rows.clear()
    result = run(given)
    assert result.summary()["simulator_runs"] == len(Calls.rows) <= 100
    assert [result.tree[name].sizes["time"] for name in ("pool", "pool_2")] == [4, 6]
    again = run(given | {"simulation": {"pool": result.path, "max_runs": 30}}, "again")
    assert again.tree["pool_2"].sizes["sample"] > result.tree["pool_2"].sizes["sample"]


@pytest.mark.parametrize("strategy", ["surrogate", "laplace"])
def test_mode_shapes_may_change_their_sign_and_scale(run, strategy):
    def mast(a, b):
        factor = np.sign(np.sin(50 * a)) * (1 + b)
        return {"f1": np.sqrt(a + b), "phi1_x": factor * a, "phi1_y": factor * b}

    given = tables({"strategy": strategy}, mast, likelihood={"sd": 0.01})
    summary = run(given | {"observations": {"frequencies": [1.5], "shapes": [[2, 1]]}}).summary()
    assert summary["converged"]
    assert summary["estimates"]["a"]["mean"] == pytest.approx(1.5, abs=0.005)


def test_a_prediction_uses_the_surrogate_and_says_so(run):
    result = run(tables({"max_runs": 80}))
    made = len(Calls.rows)
    fitted = result.predict(samples=100, workers=0)
    assert (len(Calls.rows), fitted.attrs["simulator_runs"]) == (made, 0)
    assert "comes from a surrogate" in fitted.attrs["notes"][0]
    true = result.predict(samples=100, workers=0, surrogate=False)
    assert true.attrs["simulator_runs"] == 100
    np.testing.assert_allclose(fitted["parameter_sd"], true["parameter_sd"], rtol=0.02)
    with pytest.raises(InputError, match="knows only the calibrated model"):
        result.predict(overrides="parameters.a=1", surrogate=True)


@pytest.mark.parametrize("strategy", ["surrogate", "direct"])
def test_influence_is_that_of_sobols_closed_form(run, strategy):
    given = tables({"strategy": strategy}, lambda a, b: {"sum": a + 2 * b, "first": a})
    given["observations"] = {"values": [[3.0, 1.0]]}
    influence = run(given).summary()["influence"]
    share = 2.8**2 / (2.8**2 + 4 * 2.9**2)
    assert influence["a"]["outputs"] == pytest.approx({"sum": share, "first": 1}, abs=0.08)
    assert influence["b"]["outputs"] == pytest.approx({"sum": 1 - share, "first": 0}, abs=0.08)
    assert influence["a"]["narrowing"] == pytest.approx(2.8 / 12**0.5 / SD, rel=0.12)


def test_check_recommends_a_budget_where_all_runs_would_take_long(monkeypatch):
    assert not check_campaign(Campaign(**tables({}))).cost.warnings
    monkeypatch.setattr(check, "_LONG_SECONDS", 1e-6)
    [advice] = check_campaign(Campaign(**tables({}))).cost.warnings
    assert 'strategy = "surrogate" and max_runs = ' in advice
    assert check_campaign(Campaign(**tables({"max_runs": 50}))).cost.runs == 50
