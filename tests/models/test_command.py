import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochupd.core.errors import InputError, RunError
from stochupd.models.adapters.command import logs as command_logs
from stochupd.models.adapters.command import scratch as command_scratch
from stochupd.models.adapters.command.template import Template
from stochupd.models.record import Record
from tests.models.own_helpers import assert_ends, number_in, ready, run, table_of, write


def shell(folder, script, **keys):
    """A model that runs ``script``, which finds the parameter in $1."""
    write(folder, "solver.sh", script)
    keys = {"command": ["sh", "solver.sh", "@{a}"], "results": "out.txt", **keys}
    return ready(folder, **keys)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_values_are_written_at_full_precision(value):
    assert float(Template("@{x}", "deck").text({"x": value})) == value


def test_everything_else_in_a_deck_is_left_alone():
    deck = b"set a {{E} {$E}} ${E} %E% <E> A@E@B f'{{E}}' \x83\x65\r\n"
    template = Template.from_bytes(deck + b"@{E}|@{ E :10.3e}|@{n:.0f}", "deck")
    assert template.names == {"E", "n"}
    assert template.content({"E": 0.25, "n": 4.0}) == deck + b"0.25| 2.500e-01|4"


def test_a_run_has_its_own_folder_with_the_filled_and_copied_files(tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    write(tmp_path, "deck.inp.template", "@{a} @{b}")
    write(tmp_path, "mesh/size.txt", "10")
    write(tmp_path, "out.json", "results of a test by hand")
    write(tmp_path, "scripts/material.py", "E = 7")
    source = """
        import json, os, sys, material
        assert not os.path.exists("lock")
        open("lock", "w")
        a, b = map(float, open(sys.argv[1]).read().split())
        size = float(open("mesh/size.txt").read())
        open("mesh/size.txt", "w").write("0")
        json.dump({"u": a * b, "v": size * material.E}, open(sys.argv[2], "w"))
    """
    write(tmp_path, "scripts/solve.py", source)
    keys = {
        "command": ["@{python}", "scripts/solve.py", "deck.inp", "out.json"],
        "templates": ["deck.inp.template"],
        "files": ["mesh"],
        "results": "out.json",
    }
    model = ready(tmp_path, constants={"b": 3}, **keys)
    assert model.outputs.channels == ("u", "v")
    np.testing.assert_array_equal(run(model, [0.1, 2])[0], [[0.1 * 3, 70], [6, 70]])
    assert table_of(tmp_path, **keys).other_inputs() == [tmp_path / "scripts/material.py"]
    assert not list(scratch.iterdir()) and not (tmp_path / "failed_runs").exists()


def test_abandoned_folders_are_removed_and_those_in_use_are_not(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with command_scratch.scratch_folder() as in_use:
        abandoned, foreign = Path(f"{in_use}-old"), tmp_path / "stochupd-other"
        for folder in (in_use, abandoned, foreign):
            write(folder, "big.odb", "")
            os.utime(folder, (0, 0))
        command_scratch._sweep.cache_clear()
        with command_scratch.scratch_folder():
            assert in_use.exists() and foreign.exists() and not abandoned.exists()


def test_no_shell_reads_the_arguments(tmp_path):
    words = ["two words", "$HOME", "*", "; true", ">", "x" * 300]
    program = write(
        tmp_path,
        "bin/solver",
        f"#!{sys.executable}\nimport sys\nassert sys.argv[2:] == {words}\nprint(sys.argv[1])",
    )
    program.chmod(0o755)
    model = ready(tmp_path, command=["bin/solver", "@{a}", *words], results="stdout.txt")
    assert run(model, [2.5])[0] == 2.5


def test_a_template_may_be_the_program(tmp_path):
    write(tmp_path, "run.sh", "#!/bin/sh\necho @{a}")
    model = ready(tmp_path, command=["./run.sh"], templates=["run.sh"], results="stdout.txt")
    assert run(model, [2.5])[0] == 2.5


@pytest.mark.parametrize(
    ("text", "keys", "channels", "expected"),
    [
        ("$1 4", {}, ("y1", "y2"), [2, 4]),
        ("$1\\n4", {"outputs": ["p", "q"]}, ("p", "q"), [2, 4]),
        ("p,q,r\\n$1,4,5", {"outputs": ["r", "p"]}, ("r", "p"), [5, 2]),
        ("p,q,r\\n$1,4,5", {"columns": ["r", "p"]}, ("r", "p"), [5, 2]),
        ("drift = $1\\nshear = 4", {}, ("y1", "y2"), [2, 4]),
        ("0.1D+01 $1", {}, ("y1", "y2"), [1, 2]),
        ("time,u\\n0,$1\\n0.5,4\\n1,5", {"dt": 0.5}, ("u",), [[2, 4, 5]]),
        ("0 $1 1\\n0.5 4 1\\n1 5 1", {"dt": 0.5, "columns": [2]}, ("y1",), [[2, 4, 5]]),
    ],
)
def test_results_are_read(tmp_path, text, keys, channels, expected):
    model = shell(tmp_path, f'printf "{text}\\n" > out.txt', **keys)
    assert model.outputs.channels == channels
    np.testing.assert_array_equal(run(model, [2])[0], [expected])


def test_failed_runs_say_why_and_keep_their_logs(tmp_path):
    script = """
        echo "step 1 of $1"
        case $1 in
          2.0) echo 1 2 > out.txt; echo "singular matrix" >&2; exit 3;;
          3.0) ;;
          4.0) echo "1 nan" > out.txt;;
          5.0) echo 1 2 3 > out.txt;;
          6.0) kill -KILL $$;;
          7.0) echo diverged > out.txt;;
          *) echo $1 2 > out.txt;;
        esac
    """
    outputs, reasons = run(shell(tmp_path, script), range(1, 9))
    np.testing.assert_array_equal(outputs[[0, -1]], [[1, 2], [8, 2]])
    expected = {
        2: 'exit status 3, after printing "singular matrix"',
        3: "wrote no out.txt",
        4: "not finite",
        5: "instead of (2,)",
        6: "killed by SIGKILL",
        7: "out.txt",
    }
    assert reasons.keys() == expected.keys()
    for value, words in expected.items():
        reason, _, logs = reasons[value].partition("Logs: ")
        assert words in reason
        assert Path(logs).parent == tmp_path / "failed_runs"
        assert Path(logs, "stdout.txt").read_text() == f"step 1 of {value:.1f}\n"


def test_the_logs_take_bounded_space(tmp_path, monkeypatch):
    monkeypatch.setattr(command_logs, "MAX_KEPT_RUNS", 2)
    script = "echo 1 > out.txt; [ $1 = 1.0 ] && exit; seq 200000; exit 1"
    _, reasons = run(shell(tmp_path, script, logs="logs"), [2, 3, 4])
    kept = list((tmp_path / "logs").glob("*/stdout.txt"))
    assert len(kept) == 2 and "not kept" in reasons[4]
    assert all(file.stat().st_size < 300_000 for file in kept)
    assert kept[0].read_text().endswith("200000\n")


HANGS = """
    echo 1 > out.txt
    [ $1 = 1.0 ] && exit
    trap "" TERM
    sleep 600 &
    echo $! > {folder}/pid
    wait
"""


def test_the_time_limit_ends_the_whole_process_group(tmp_path):
    _, reasons = run(shell(tmp_path, HANGS.format(folder=tmp_path), timeout=1), [2, 1])
    assert list(reasons) == [2] and "model.timeout = 1 s" in reasons[2]
    assert_ends(number_in(tmp_path / "pid"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends the group after SIGKILL")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_solver_does_not_outlive_the_campaign(tmp_path, monkeypatch, number):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    write(tmp_path, "solver.sh", HANGS.format(folder=tmp_path))
    script = """
        import signal
        from stochupd.campaign.models.command import CommandModel
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = CommandModel(command=["sh", "solver.sh", "@{a}"], results="out.txt")
        model.simulator().run_once({"a": 2.0})
    """
    with subprocess.Popen(
        [sys.executable, write(tmp_path, "go.py", script)], cwd=tmp_path
    ) as parent:
        grandchild = number_in(tmp_path / "pid")
        parent.send_signal(number)
    assert_ends(grandchild)


def test_the_excitation_is_a_file_in_the_folder_of_the_run(tmp_path):
    script = """awk "{ print \\$1 * $1 + $3 + $4 }" $2 > out.txt"""
    write(tmp_path, "solver.sh", script)
    command = ["sh", "solver.sh", "@{a}", "@{excitation}", "@{dt}", "@{points}"]
    model = table_of(tmp_path, command=command, results="out.txt").simulator().bind(["a"])
    with pytest.raises(InputError, match=r"Give model\.ground_motion"):
        model.probed(np.ones((1, 1)))
    for points, dt in ((6, 0.5), (4, 0.5), (5, 0.25)):
        record = Record(np.arange(points) / 4, dt)
        model = model.excited_by(record).probed(np.ones((1, 1)))
        assert model.outputs.dt == dt
        np.testing.assert_array_equal(run(model, [2])[0], [[2 * record.values + dt + points]])


def test_a_solver_that_vanishes_stops_the_campaign(tmp_path):
    program = write(tmp_path, "solver", "#!/bin/sh\necho $1")
    program.chmod(0o755)
    model = ready(tmp_path, command=["./solver", "@{a}"], results="stdout.txt")
    program.unlink()
    with pytest.raises(RunError, match="cannot be started"):
        run(model, [1])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": "solver -i deck"}, json.dumps(["solver", "-i", "deck"])[1:-1]),
        ({"command": ["./absent", "@{a}"]}, "absent cannot be started"),
        ({"command": ["echo", "@{A}"]}, r"contains @\{a\}. Did you mean 'A'"),
        ({"command": ["echo", "@{a}", "@{b}"]}, "needs 'b'"),
        ({"command": ["echo", "@{a:%5d}"]}, "no valid format"),
        ({"templates": ["plain.txt"]}, "has no placeholder"),
        ({"results": "../out.txt"}, "in the folder of the run"),
        ({"files": ["plain.txt"], "results": "plain.txt"}, "twice"),
        ({"ground_motion": {"generated": "white_noise"}}, r"Put @\{excitation\}"),
        ({"command": ["false", "@{a}"]}, "failed in its trial run.*exit status 1. Logs"),
    ],
)
def test_mistakes_are_explained(tmp_path, keys, message):
    write(tmp_path, "plain.txt", "{{a}}")
    with pytest.raises(InputError, match=message):
        ready(tmp_path, **{"command": ["echo", "@{a}"], "results": "stdout.txt", **keys})
