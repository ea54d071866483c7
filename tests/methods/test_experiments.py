"""Tests as they really come: each against the closed form of a model that is linear in k."""

import json

import numpy as np
import pytest
from scipy import stats

import stochupd
from stochupd import Campaign, InputError
from stochupd.commands.run import build_study
from stochupd.likelihoods.likelihood import Likelihood

SD = 0.1
RANGE = (0.0, 4.0)
NOISE = SD * np.random.default_rng(0).normal(size=1000)


@pytest.fixture
def table(tmp_path):
    def write(name="tests.csv", **columns):
        rows = [",".join(f"{x:.17g}" for x in row) for row in zip(*columns.values(), strict=True)]
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("\n".join([",".join(columns), *rows, ""]).replace("nan", ""))
        return tmp_path / name

    return write


def campaign(model, observations=None, constants=None, **tables):
    return Campaign(
        model=model if isinstance(model, dict) else {"python": model},
        parameters={"k": {"uniform": RANGE}} | (constants or {}),
        **({} if observations is None else {"observations": observations}),
        **{"method": "parameters", "likelihood": {"sd": SD}} | tables,
    )


def assert_likelihood(one, slopes, measured, sd=SD, tolerance=1e-9):
    """That ``one`` compares just these ``measured`` values with k times these ``slopes``."""
    study, k = build_study(one), np.array([[0.9], [1.0], [1.3]])
    found = Likelihood(study.candidates["posterior"].model, study.experiments, study.errors)(k)
    expected = stats.norm.logpdf(np.ravel(measured), k * np.ravel(slopes), sd).sum(axis=1)
    np.testing.assert_allclose(found, expected, rtol=tolerance)
    return study


def assert_posterior(result, slopes, measured):
    mean, sd = slopes @ measured / (slopes @ slopes), SD / np.linalg.norm(slopes)
    estimate = result.summary()["estimates"]["k"]
    assert estimate["mean"] == pytest.approx(mean, abs=0.2 * sd)
    assert estimate["sd"] == pytest.approx(sd, rel=0.12)


def sine(step):
    return {"python": lambda k: {"u": k * np.sin(np.arange(0, 2 + step / 2, step))}, "dt": step}


LOGGERS = {
    "slow": (0.002, np.arange(0, 2.01, 0.1)),
    "fast": (0.05, np.linspace(0, 2, 801)),
    "irregular": (0.01, np.array([0, 0.013, 0.1, 0.25, 0.7, 1.4, 1.97])),
    "short": (0.01, np.arange(60) * 0.01),
}


@pytest.mark.parametrize("method", ["parameters", "manifold"])
@pytest.mark.parametrize("logger", LOGGERS)
def test_each_measured_point_counts_once(table, tmp_path, logger, method):
    step, times = LOGGERS[logger]
    measured = np.sin(times) + NOISE[: len(times)]
    one = campaign(sine(step), {"file": table(time=times, u=measured)}, method=method)
    if method == "parameters":
        assert_likelihood(one, np.sin(times), measured, tolerance=1e-5)
    result = stochupd.run(one, tmp_path / "run.zarr", workers=0)
    assert_posterior(result, np.sin(times), measured)
    np.testing.assert_allclose(result.tree["observed_data"]["time"], times, atol=1e-12)


def test_a_model_with_the_argument_time_gets_the_measured_times(table):
    days = np.array([1.0, 2, 4, 7, 14, 28])
    measured = np.log(days) + NOISE[:6]
    one = campaign(lambda k, time: {"u": k * np.log(time)}, {"file": table(time=days, u=measured)})
    assert_likelihood(one, np.log(days), measured)


def solver(tmp_path, times, header='print "time,u"', **keys):
    (tmp_path / "solver.awk").write_text(
        f'BEGIN {{ {header}; {times} printf "%.4f %.12f\\n", t, k * t * t }}'.replace("e,u", "e u")
    )
    command = ["awk", "-v", "k=@{k}", "-f", str(tmp_path / "solver.awk")]
    return {"command": command, "results": "stdout.txt", "logs": str(tmp_path / "logs")} | keys


FROM_DT = "for (t = 0.1; t < 1.05; t += 0.1)"
TIMES = np.arange(11) * 0.1


@pytest.mark.parametrize(
    ("times", "keys", "first"),
    [
        (FROM_DT, {"dt": 0.1}, 1),
        (FROM_DT, {}, 1),
        (FROM_DT, {"dt": 0.1, "header": "", "columns": [2], "outputs": ["u"]}, 1),
        ("for (t = 0; t < 1.1; t += (t > 0.3 && t < 0.6 ? 0.013 * (1 + int(5 * k)) : 0.1))", {}, 0),
    ],
)
def test_a_solvers_own_times_are_used(table, tmp_path, times, keys, first):
    measured = TIMES**2 + NOISE[:11]
    one = campaign(solver(tmp_path, times, **keys), {"file": table(time=TIMES, u=measured)})
    assert_likelihood(one, TIMES[first:] ** 2, measured[first:], tolerance=1e-7)


def test_times_that_contradict_dt_are_refused_or_if_unnamed_doubted(table, tmp_path):
    observations = {"file": table(time=TIMES, u=TIMES**2)}
    with pytest.raises(InputError, match=r"model.dt is 0.125 s, but .* step by 0.1 s"):
        build_study(campaign(solver(tmp_path, FROM_DT, dt=0.125), observations))
    unnamed = solver(tmp_path, FROM_DT, "", dt=0.125, columns=[2], outputs=["u"])
    assert "steps of 0.1," in build_study(campaign(unnamed, observations)).model.warnings[0]
    with pytest.raises(InputError, match=r"0\.2.*0\.1|0\.1.*0\.2"):
        build_study(campaign(sine(0.01), observations | {"dt": 0.2}))


def test_a_first_run_that_stops_early_is_the_failed_one(table, tmp_path):
    measured = TIMES + NOISE[:11]
    model = {"python": lambda k: {"u": k * TIMES[: 5 if k > 1.7 else 11]}, "dt": 0.1}
    one = campaign(model, {"file": table(time=TIMES, u=measured)})
    result = stochupd.run(one, tmp_path / "run.zarr", workers=0)
    assert_posterior(result, TIMES, measured)
    assert (result.tree["failed_runs"]["inputs"] > 1.7).all()
    assert "runs failed" in result.summary()["warnings"][-1]


LOADS = np.array([10.0, 11, 12, 12, 13, 14])


def deflection(k, load):
    return {"deflection": k * float(load)}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("rows", [1, 2, 6])
def test_each_row_runs_at_its_own_load(table, vectorized, rows):
    loads, measured = LOADS[:rows], (LOADS + NOISE[:6])[:rows]
    function = (lambda k, load: {"deflection": k * load}) if vectorized else deflection
    model = {"python": function, "vectorized": vectorized}
    assert_likelihood(
        campaign(model, {"file": table(load=loads, deflection=measured)}), loads, measured
    )


def test_a_column_that_is_also_a_constant_is_refused(table):
    file = table(load=LOADS, deflection=LOADS)
    with pytest.raises(InputError, match=r"load is the constant 10, but .* has a column load"):
        build_study(campaign(deflection, {"file": file}, {"load": 10.0}))
    with pytest.raises(InputError, match="load is both a constant and one of the inputs"):
        build_study(campaign(deflection, {"file": file, "inputs": ["load"]}, {"load": 10.0}))
    agreeing = table(load=[10, 10], deflection=[10.1, 9.8])
    assert_likelihood(campaign(deflection, {"file": agreeing}, {"load": 10}), [10, 10], [10.1, 9.8])


def spring(k, strain, area=1.0):
    """It has a memory, so that it cannot be run row by row."""
    return {"stress": k * area * (strain - 0.5 * np.maximum.accumulate(strain))}


STRAINS = [np.sin(np.linspace(0, 9, points)) for points in (12, 20)]
SLOPES = [spring(1, strain)["stress"] for strain in STRAINS]


@pytest.mark.parametrize("layout", ["folder", "files apart", "labelled", "experiments"])
def test_histories_with_inputs_of_their_own(table, tmp_path, layout):
    stresses = [slopes + NOISE[: len(slopes)] for slopes in SLOPES]
    files = []
    for number, (strain, stress) in enumerate(zip(STRAINS, stresses, strict=True)):
        files.append(table(f"tests/{number}.csv", strain=strain, stress=stress))
        (tmp_path / f"apart/{number}").mkdir(parents=True)
        np.savetxt(tmp_path / f"apart/{number}/in.txt", strain[None])
        np.savetxt(tmp_path / f"apart/{number}/out.txt", stress)
    labels, whole = np.repeat([1, 2], [12, 20]), np.concatenate(stresses)
    apart = {"inputs": {"strain": "in.txt"}, "columns": {"stress": "out.txt"}}
    tables = {
        "folder": {"file": tmp_path / "tests", "inputs": ["strain"], "columns": ["stress"]},
        "files apart": {"file": tmp_path / "apart"} | apart,
        "labelled": {"file": table(specimen=labels, strain=np.concatenate(STRAINS), stress=whole)},
    }
    if layout == "experiments":
        one = campaign(spring, experiments=[{"file": file} for file in files])
    else:
        one = campaign(spring, tables[layout])
    assert len(assert_likelihood(one, np.concatenate(SLOPES), whole).experiments) == 2


def test_experiments_have_their_own_conditions_and_errors(table, tmp_path):
    files = [table(f"{i}.csv", strain=STRAINS[i], stress=(i + 1) * SLOPES[i]) for i in (0, 1)]
    second = {"file": files[1], "conditions": {"area": 2}, "likelihood": {"sd": 0.5}}
    one = campaign(spring, None, {"area": 1.0}, experiments=[{"file": files[0]}, second])
    slopes = np.concatenate([SLOPES[0], 2 * SLOPES[1]])
    assert_likelihood(one, slopes, slopes, np.repeat([SD, 0.5], [12, 20]))
    with pytest.raises(InputError, match="some experiments give area, and others do not"):
        build_study(campaign(spring, experiments=[{"file": files[0]}, second]))
    with pytest.raises(InputError, match="not observations and experiments"):
        campaign(spring, {"file": files[0]}, experiments=[second])


def test_experiments_measure_different_outputs(table):
    tests = [{"file": table("a.csv", a=[1.1, 0.9])}, {"file": table("b.csv", b=[2.2])}]
    one = campaign(lambda k: {"a": k, "b": 2 * k, "c": 3 * k}, experiments=tests)
    assert_likelihood(one, [1, 1, 2], [1.1, 0.9, 2.2])


def test_a_prediction_under_a_new_history_has_both_bands(table, tmp_path):
    measured = SLOPES[1] + NOISE[:20]
    one = campaign(spring, {"file": table(strain=STRAINS[1], stress=measured)})
    result = stochupd.run(one, tmp_path / "run.zarr", workers=0)
    assert_posterior(result, SLOPES[1], measured)
    np.testing.assert_allclose(result.tree["best_fit"]["inputs"][0], STRAINS[1])
    file = table("new.csv", strain=STRAINS[0])
    for new in {"strain": STRAINS[0]}, file, {"file": file}:
        bands = result.predict(new, levels=[0.05, 0.95], workers=0).isel(channel=0)
        spread = np.abs(SLOPES[0]) * SD / np.linalg.norm(SLOPES[1])
        for name, sd in ("parameter_quantiles", spread), ("quantiles", np.hypot(spread, SD)):
            np.testing.assert_allclose(np.ptp(bands[name].values, 0), 3.29 * sd, 0.12, 1e-12)


def test_a_loop_needs_no_time_step(table):
    measured = SLOPES[0] + NOISE[:12]
    one = campaign(lambda k: spring(k, STRAINS[0]), {"file": table(stress=measured)})
    assert not assert_likelihood(one, SLOPES[0], measured).model.outputs.has_times


def test_single_missing_values_leave_the_others(table):
    file = table(a=[1.1, np.nan, 0.9, np.nan], b=[np.nan, 2.1, 1.8, np.nan])
    one = campaign(lambda k: {"a": k, "b": 2 * k}, {"file": file})
    assert_likelihood(one, [1, 1, 2, 2], [1.1, 0.9, 2.1, 1.8])
    gappy = np.where(np.arange(11) % 4 == 1, np.nan, np.sin(TIMES) + NOISE[:11])
    one, kept = campaign(sine(0.1), {"file": table(time=TIMES, u=gappy)}), np.isfinite(gappy)
    assert_likelihood(one, np.sin(TIMES)[kept], gappy[kept])


def test_numbers_beside_histories_of_several_lengths(tmp_path):
    slopes = {"f": np.array(3.0), "short": TIMES[:5], "long": 2 * TIMES[:8]}
    measured = {name: one + NOISE[: one.size].reshape(one.shape) for name, one in slopes.items()}
    np.savez(tmp_path / "test.npz", **measured)
    model = {"python": lambda k: {name: k * one for name, one in slopes.items()}}
    flat = [np.concatenate([np.ravel(x) for x in one.values()]) for one in (slopes, measured)]
    for keys in {}, {"dt": 0.1}:
        assert_likelihood(campaign(model | keys, {"file": tmp_path / "test.npz"}), *flat)


@pytest.mark.parametrize("form", ["npz", "parts"])
def test_both_parts_of_a_complex_response_are_fitted(table, tmp_path, form):
    response = 1 / (1 - TIMES**2 + 0.3j * TIMES)
    measured = response + NOISE[:11] + 1j * NOISE[11:22]
    np.savez(tmp_path / "frf.npz", h=measured)
    parts = table(h_real=measured.real, h_imag=measured.imag)
    observations = {"file": tmp_path / "frf.npz" if form == "npz" else parts}
    one = campaign(lambda k: {"h": k * response}, observations)
    assert_likelihood(one, [response.real, response.imag], [measured.real, measured.imag])


def test_a_list_of_deviations_goes_by_the_outputs_order():
    tables = lambda k: {"a": k, "b": 2 * k}, {"values": [[1.1, 1.7]]}
    one = campaign(*tables, likelihood={"sd": [0.1, 0.3]})
    assert_likelihood(one, [1, 2], [1.1, 1.7], np.array([0.1, 0.3]))
    with pytest.raises(InputError, match=r"likelihood\.sd has 3 entries\. Give one for each of a"):
        build_study(campaign(*tables, likelihood={"sd": [0.1, 0.3, 1]}))


@pytest.mark.parametrize(("step", "corrected"), [(0.1, False), (0.01, True)])
def test_an_older_unfinished_store_goes_on_only_under_its_own_likelihood(
    table, tmp_path, step, corrected
):
    file, store = table(time=TIMES, u=np.sin(TIMES) + NOISE[:11]), tmp_path / "run.zarr"
    model = {"python": lambda k: {"u": k * np.sin(np.arange(0, 1.001, step))}, "dt": step}
    tables = {"model": model, "observations": {"file": file}}
    stochupd.run(campaign(**tables, sampler={"max_evaluations": 3000}), store, workers=0)
    root = store / "zarr.json"
    metadata = json.loads(root.read_text())
    del metadata["attributes"]["revision"]
    root.write_text(json.dumps(metadata))
    if not corrected:
        assert stochupd.run(campaign(**tables), store, workers=0).summary()["status"] == "complete"
        return
    steps = sorted(store.rglob("*.npz"))
    for _ in range(2):
        with pytest.raises(InputError, match=r"corrected since: .* compared at their own points"):
            stochupd.run(campaign(**tables), store, workers=0)
    assert sorted(store.rglob("*.npz")) == steps


def test_a_record_with_its_excitation_may_have_gaps(table):
    base, measured = np.sin(TIMES), np.where(np.arange(11) == 4, np.nan, 2 * np.sin(TIMES) + 0.1)
    observations = {"file": table(time=TIMES, base=base, u=measured), "excitation": "base"}
    one = campaign(lambda k, excitation, dt: {"u": 2 * k * excitation}, observations)
    assert_likelihood(one, np.delete(2 * base, 4), np.delete(measured, 4))
