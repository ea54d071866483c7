"""What stochupd adds to each run of a user's own model: python -m benchmarks.command_overhead"""

import runpy
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import stochupd
from benchmarks.common import best_seconds, show
from stochupd.campaign.models.command import CommandModel
from stochupd.campaign.models.python import PythonModel
from stochupd.commands.campaign import tables_of
from stochupd.models.simulator import Simulator
from validation.common import WORKFLOWS, isolated_frame, own_network, scratch


def _in_blocks(model: Simulator, rows: np.ndarray) -> Callable[[], object]:
    return lambda: [model(rows[at : at + model.block]) for at in range(0, len(rows), model.block)]


def _compare(label: str, model: Simulator, row: list[float], bare: list, cwd: Path, runs: int):
    """The two alternate, so that a change in the machine's load falls on both."""
    rows = np.array([row])
    model = model.probed(rows)

    def alone() -> None:
        subprocess.run(bare, cwd=cwd, check=True, capture_output=True)

    pairs = [(best_seconds(lambda: model(rows), 1), best_seconds(alone, 1)) for _ in range(runs)]
    ours, theirs = 1000 * np.median(pairs, axis=0)
    show(f"{label}: the program alone", f"{theirs:.1f} ms")
    show(f"{label}: our overhead a run", f"{ours - theirs:.1f} ms", "at most 20 ms")


def opensees(folder: Path, runs: int) -> None:
    file = WORKFLOWS / "opensees_frame" / "opensees_frame.toml"
    campaign = stochupd.Campaign.load(file, [isolated_frame()])
    values = {"yield_stress": 310.0, "base_stiffness": 12.0, "hardening": 0.02}
    model = tables_of(campaign).model.simulator().bind(list(values))
    (folder / "frame.py").write_bytes(model.call.templates["frame.py"].content(values))
    bare = [*own_network(), sys.executable, "frame.py"]
    _compare("OpenSees frame", model, list(values.values()), bare, folder, runs)


def copied_signals(folder: Path, runs: int) -> None:
    signals = folder / "signals.csv"
    values = np.random.default_rng(1).normal(size=(4000, 3))
    np.savetxt(signals, values, "%.6e", ",", header="u,v,w", comments="")
    (folder / "deck.inp").write_text("node 1 0.0 0.0 0.0\n" * 10_000 + "E = @{modulus}\n")
    command = ["cp", str(signals), "out.csv"]
    table = CommandModel(
        command=command, templates=[folder / "deck.inp"], results="out.csv", dt=0.01, timeout=60
    )
    model = table.simulator().bind(["modulus"])
    _compare("10,000-line deck, 3 signals of 4,000 points", model, [1.0], command, folder, runs)


def python_function(runs: int) -> None:
    file = WORKFLOWS / "own_python_model" / "model.py"
    rows = np.random.default_rng(1).uniform([8, 400], [14, 500], (runs, 2))
    simulate, pairs = runpy.run_path(str(file))["simulate"], rows.tolist()
    alone = best_seconds(lambda: [simulate(*pair) for pair in pairs])
    for batch in (None, 1):
        table = PythonModel(python=f"{file}:simulate", batch=batch)
        model = table.simulator().bind(["modulus", "density"]).probed(rows)
        overhead = (best_seconds(_in_blocks(model, rows)) - alone) / runs
        show(
            f"Python function, {model.block} to a block: our overhead a run",
            f"{1e6 * overhead:.1f} µs",
        )


def main(runs: int = 40) -> None:
    with scratch() as folder:
        opensees(folder, runs)
        copied_signals(folder, runs)
    python_function(256 * runs)


if __name__ == "__main__":
    main()
