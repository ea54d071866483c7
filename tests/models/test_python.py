import os
import signal
import subprocess
import sys
import threading
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pytest

from stochupd.core.errors import InputError, RunError
from stochupd.models.adapters.python import calls as python_calls
from stochupd.models.record import Record
from stochupd.models.simulator import Outputs
from tests.models.own_helpers import assert_ends, number_in, ready, run, table_of, write

Pair = namedtuple("Pair", "u v")
RAMP = np.arange(5.0)


@pytest.mark.parametrize(
    ("function", "keys", "channels", "expected"),
    [
        (lambda a: 2 * a, {}, ("y1",), [6]),
        (lambda a: [a, 1], {}, ("y1", "y2"), [3, 1]),
        (lambda a: np.array([[a], [1]]), {"outputs": ["p", "q"]}, ("p", "q"), [3, 1]),
        (lambda a: np.array([a + 0j]), {}, ("y1",), [3]),
        (lambda a: Pair(a, 1), {}, ("u", "v"), [3, 1]),
        (lambda a: {"u": a, "v": 1} if a < 2 else {"v": 1, "u": a}, {}, ("u", "v"), [3, 1]),
        (lambda a: {"u": a, "log": "ok", "v": 1}, {"outputs": ["v", "u"]}, ("v", "u"), [1, 3]),
        (lambda a: a * RAMP, {"dt": 0.1}, ("y1",), [3 * RAMP]),
        (lambda a: (a * RAMP, RAMP), {"dt": 0.1}, ("y1", "y2"), [3 * RAMP, RAMP]),
        (lambda a: {"u": a * RAMP, "v": RAMP}, {"dt": 0.1}, ("u", "v"), [3 * RAMP, RAMP]),
    ],
)
def test_a_plain_function_may_return(tmp_path, function, keys, channels, expected):
    model = ready(tmp_path, python=function, **keys)
    assert model.outputs.channels == channels
    np.testing.assert_array_equal(run(model, [3])[0], [expected])


@pytest.mark.parametrize("rows", [1, 2, 5, 6])
@pytest.mark.parametrize(
    ("function", "keys", "each"),
    [
        (lambda a: 2 * a, {}, lambda a: [2 * a]),
        (lambda a: np.stack([a, a * a], axis=1), {}, lambda a: [a, a * a]),
        (lambda a: np.stack([a, a * a], axis=1).squeeze(), {}, lambda a: [a, a * a]),
        (lambda a: (a, a * a), {}, lambda a: [a, a * a]),
        (lambda a: {"u": a, "v": a * a}, {}, lambda a: [a, a * a]),
        (lambda a: np.outer(a, RAMP), {"dt": 1}, lambda a: [a * RAMP]),
        (
            lambda a: {"u": np.outer(a, RAMP), "v": np.outer(-a, RAMP)},
            {"dt": 1},
            lambda a: [a * RAMP, -a * RAMP],
        ),
    ],
)
def test_a_vectorized_function_may_return(tmp_path, function, keys, each, rows):
    model = ready(tmp_path, python=function, vectorized=True, **keys)
    values = np.arange(2.0, 2 + rows)
    np.testing.assert_array_equal(run(model, values)[0], [each(value) for value in values])


@pytest.mark.parametrize(
    ("function", "keys", "message"),
    [
        (lambda a: None, {}, "returned None, not numbers"),
        (lambda a: 1 / 0, {}, r"At a = 1: ZeroDivisionError: .*test_python.py, line"),
        (lambda a: np.ones((9, 2)), {"dt": 1}, "transpose"),
        (lambda a: {"u": a, "v": a}, {"dt": 1}, "model.dt is for signals"),
        (lambda a: {"u": a, "v": np.ones((2, 9))}, {}, "one history under each name"),
        (lambda a: {"drift": a}, {"outputs": ["drif"]}, "Did you mean 'drift'"),
        (lambda a: [a, a, a], {"outputs": ["u", "v"]}, "2 outputs, but the model returned 3"),
        (lambda a: [a, a], {"units": ["m"]}, "model.units has 1 entries"),
        (lambda a: [a, a], {"outputs": ["u", "U"]}, "a name of its own"),
        (lambda a: np.array([a, a]), {"vectorized": True}, r"not \(n, ...\)"),
        (lambda A: A, {}, "no argument 'a'. Did you mean 'A'"),
        (lambda a, b: a, {}, "needs 'b'"),
        (lambda a, b, **others: a, {}, "needs 'b'"),
        (lambda a, /: a, {}, "by position"),
        (lambda a, excitation, dt: a, {}, "Give model.ground_motion"),
        ("model.py", {}, "model.py:simulate"),
        ("nowhere.model:simulate", {}, "no module 'nowhere.model'"),
        ("<function f 12ab>", {}, "a store cannot hold"),
    ],
)
def test_mistakes_are_explained(tmp_path, function, keys, message):
    with pytest.raises(InputError, match=message):
        ready(tmp_path, python=function, **keys)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def simulat(a): return a", "Did you mean 'simulat'"),
        ("\nx = 1\nimport not_installed", r"ModuleNotFoundError.*\(model.py, line 2\)"),
        ("def simulate(a:", "SyntaxError"),
        ("import os; os._exit(3)", "while loading the function.*exit status 3"),
    ],
)
def test_a_file_that_does_not_load_is_explained(tmp_path, source, message):
    write(tmp_path, "model.py", source)
    with pytest.raises(InputError, match=message):
        ready(tmp_path, python="model.py:simulate")


def test_probing_stops_at_the_first_run_that_works_and_happens_once(tmp_path):
    calls = []

    def simulate(a):
        calls.append(a)
        return np.nan if a < 0 else [a, a]

    model = ready(tmp_path, trials=[[-1], [2], [3]], python=simulate, units="m", batch=1)
    assert model.probed(np.ones((1, 1))).outputs == Outputs(("y1", "y2"), ("m", "m"))
    assert calls == [-1, 2]


def test_slow_runs_go_singly_and_quick_ones_in_blocks(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(python_calls, "time", clock)

    def block(*seconds):
        durations = iter(seconds)

        def simulate(a):
            clock.now += next(durations)
            return a

        return ready(tmp_path, python=simulate).block

    assert block(1e-4) == block(1.0, 1e-4) == 64
    assert block(0.1, 0.1) == block(600.0) == 1


def test_the_function_keeps_its_own_defaults(tmp_path):
    def simulate(a, b, modes=2, mesh="fine"):
        return [a * b * len(mesh) for _ in range(modes)]

    model = ready(tmp_path, constants={"b": 10}, python=simulate)
    np.testing.assert_array_equal(run(model, [2])[0], [[80, 80]])


FRAGILE = """
    import os, signal, sys, time
    import numpy as np

    def simulate(a):
        print("chatter", a)
        os.write(1, b"more chatter")
        if a == 2: raise ValueError("no\\nconvergence")
        if a == 3: return [np.nan, 1]
        if a == 4: return [1, 2, 3]
        if a == 5: sys.exit(7)
        if a == 7: os.kill(os.getpid(), signal.SIGKILL)
        if a == 9: time.sleep(1e4)
        if a == 11: return [1j, 1]
        if a == 12: input()
        return [a, -a]

    def together(a):
        return np.array([simulate(one) for one in a])
"""


@pytest.mark.parametrize("function", ["simulate", "together"])
def test_each_kind_of_failure_costs_its_own_row(tmp_path, capfd, function):
    write(tmp_path, "model.py", FRAGILE)
    vectorized = function == "together"
    model = ready(tmp_path, python=f"model.py:{function}", vectorized=vectorized, timeout=1)
    values = np.array([1, 2, 3, 4, 5, 6, 7, 8, 11, 12, 13, *([] if vectorized else [9, 10])])
    outputs, reasons = run(model, values)
    expected = {
        2: "ValueError: no convergence (model.py, line 7)",
        3: "not finite",
        4: "shape (3,) instead of (2,)",
        5: "sys.exit(7)",
        7: "killed by SIGKILL",
        11: "complex",
        12: "EOFError",
    } | ({} if vectorized else {9: "model.timeout = 1 s"})
    assert reasons.keys() == expected.keys()
    assert all(words in reasons[value] for value, words in expected.items()), reasons
    sound = ~np.isin(values, list(expected))
    np.testing.assert_array_equal(outputs[sound], np.c_[values, -values][sound])
    assert np.isnan(outputs[~sound]).all()
    printed = capfd.readouterr()
    assert "chatter" in printed.err and not printed.out


def test_the_time_limit_is_for_each_run(tmp_path):
    write(tmp_path, "model.py", "import time\ndef simulate(a): time.sleep(0.05); return a")
    outputs, reasons = run(ready(tmp_path, python="model.py:simulate", timeout=1), range(30))
    assert not reasons and outputs[-1] == 29


def test_a_closure_is_protected_by_a_time_limit_and_on_workers(tmp_path):
    factor = 3

    def simulate(a):
        return os._exit(1) if a < 0 else factor * a

    on_worker = cloudpickle.loads(cloudpickle.dumps(ready(tmp_path, python=simulate)))
    for model in (ready(tmp_path, python=simulate, timeout=60), on_worker):
        outputs, reasons = run(model, [1, -1, 2])
        np.testing.assert_array_equal(outputs[:, 0], [3, np.nan, 6])
        assert "exit status 1" in reasons[-1]


def test_a_function_that_cannot_be_pickled_runs_only_in_this_process(tmp_path):
    lock = threading.Lock()

    def simulate(a):
        with lock:
            return a

    assert run(ready(tmp_path, python=simulate), [2])[0] == 2
    with pytest.raises(InputError, match="cannot be sent to another process"):
        ready(tmp_path, python=simulate, timeout=1)


def test_the_function_cannot_change_our_arrays(tmp_path):
    buffer = np.empty((3, 5))

    def simulate(a, excitation, dt):
        a *= 2
        excitation += 1
        return np.outer(a, excitation, out=buffer[: len(a)])

    record, rows = Record(RAMP.copy(), 0.1), np.array([[1.0], [2.0], [3.0]])
    model = table_of(tmp_path, python=simulate, vectorized=True).simulator()
    model = model.bind(["a"]).excited_by(record).probed(rows)
    first = model(rows)
    model(-rows)
    np.testing.assert_array_equal(first[:, 0], np.outer([2, 4, 6], RAMP + 1))
    assert rows.sum() == 6 and record.values.sum() == 10


def test_signals_follow_the_record(tmp_path):
    write(tmp_path, "model.py", "def simulate(a, excitation, dt): return a * dt * excitation")
    motion = {"generated": "white_noise", "duration": 1, "dt": 0.02, "rms": 1}
    model = ready(tmp_path, python="model.py:simulate", ground_motion=motion)
    assert (model.outputs.points, model.outputs.dt) == (len(model.excitation.values), 0.02)
    for record in (Record(RAMP, 0.02), Record(RAMP[:4], 0.5), model.excitation):
        excited = model.excited_by(record)
        assert (excited.outputs.points, excited.outputs.dt) == (len(record.values), record.dt)
        np.testing.assert_array_equal(run(excited, [2])[0], [[2 * record.dt * record.values]])
    with pytest.raises(InputError, match="Add the arguments 'excitation'"):
        ready(tmp_path, python=lambda a: a).excited_by(record)


def test_models_with_the_same_file_names_keep_their_own_siblings_and_data(tmp_path):
    models = []
    for factor in (2, 3):
        folder = tmp_path / f"times {factor}"
        write(folder, "factor.txt", str(factor))
        write(folder, "material.py", f"FACTOR = {factor}")
        source = """
            import material
            def f(a): return a * material.FACTOR, int(open("factor.txt").read())
        """
        write(folder, "signal.py", source)
        models.append(ready(folder, python="signal.py:f"))
    for model, factor in zip(models * 2, (2, 3, 2, 3), strict=True):
        np.testing.assert_array_equal(run(model, [5])[0], [[5 * factor, factor]])
    assert "material" not in sys.modules


def test_a_package_is_imported_as_one_and_its_modules_are_inputs(tmp_path):
    files = [
        write(tmp_path, "frame/__init__.py", ""),
        write(tmp_path, "frame/parts/__init__.py", ""),
        write(tmp_path, "frame/parts/beam.py", "from ..steel import E\nimport numpy"),
        write(tmp_path, "frame/steel.py", "E = 200"),
    ]
    write(tmp_path, "frame/unused.py", "")
    write(tmp_path, "frame/model.py", "from .parts import beam\ndef f(a): return a * beam.E")
    assert table_of(tmp_path, python="frame.model:f").other_inputs() == files
    assert run(ready(tmp_path, python="frame.model:f"), [2])[0] == 400


def test_a_file_that_is_edited_during_the_run_stops_it(tmp_path):
    source = "import os\ndef f(a): return a if a > 0 else os._exit(1)"
    write(tmp_path, "model.py", source)
    model = ready(tmp_path, python="model.py:f")
    write(tmp_path, "model.py", source.replace("return a", "return -a"))
    with pytest.raises(RunError, match="changed"):
        run(model, [-1, 1])
    assert run(ready(tmp_path, python="model.py:f"), [1])[0] == -1


def test_threads_do_not_share_a_process(tmp_path):
    write(tmp_path, "model.py", "import time\ndef f(a): time.sleep(0.002); return a")
    model = ready(tmp_path, python="model.py:f")
    blocks = np.arange(100.0).reshape(10, 10, 1)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(model, blocks)), blocks)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends the group after SIGKILL")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_busy_model_does_not_outlive_the_campaign(tmp_path, number):
    source = """
        import os, pathlib
        def f(a):
            pathlib.Path("pid").write_text(str(os.getpid()))
            return sum(range(10**12))  # Holds the interpreter lock.
    """
    write(tmp_path, "model.py", source)
    script = """
        import pathlib, signal
        from stochupd.models.adapters.python.simulator import Naming, PythonSimulator
        from stochupd.models.adapters.python.source import FunctionInFile
        signal.signal(signal.SIGINT, signal.default_int_handler)
        source = FunctionInFile(pathlib.Path("model.py").resolve(), "f")
        PythonSimulator(source, Naming()).run_once({"a": 1.0})
    """
    with subprocess.Popen(
        [sys.executable, write(tmp_path, "go.py", script)], cwd=tmp_path
    ) as parent:
        child = number_in(tmp_path / "pid")
        parent.send_signal(number)
    assert_ends(child)
