"""Finite-element models on a reduced basis: a measured footbridge, and a CalculiX slab.

`python -m validation.finite_elements [STUDY[=ELEMENTS_PER_METRE]]...` runs the named studies, or
all. The slab's observations are synthetic, and come from CalculiX's own modes.
"""

import runpy
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
from scipy import signal

import stochupd
from benchmarks.common import peak_memory
from stochupd.commands.campaign import tables_of
from stochupd.methods.parameters.sentences import pair_table
from validation.common import SKIPPED, WORKFLOWS, finished, print_table, real_data, scratch

SLAB = runpy.run_path(str(WORKFLOWS / "calculix_slab" / "make_slab.py"))
ZONES = [f"E{zone}" for zone in range(1, 9)]
#: Elements per metre, for 105,000 degrees of freedom.
LARGE = 19


def footbridge_campaign(folder: Path, **tables: object) -> stochupd.Campaign:
    ranges = {"Frame": [0.9, 1.1], "Truss": [0.9, 1.1]}
    ranges |= {f"Conc{number}": [0.8, 1.4] for number in range(1, 12)}
    ranges |= {name: [0.01, 11] for name in ("y1", "z1", "y2", "z2")}
    matrices = {"file": folder / "SteelPedestrianBridgeExp.mat", "mass": "M0"}
    matrices["stiffness"] = {name: f"K_{name}" for name in ranges}
    return stochupd.Campaign(
        method="parameters",
        model={"matrices": matrices, "modes": 8, "sensors": "measDOFs"},
        parameters={name: {"uniform": ends} for name, ends in ranges.items()},
        observations={
            "file": folder / "ExpModeInfo_FEM.mat",
            "frequencies": "lambdaExp",
            "units": "eigenvalues",
            "shapes": "psiExp_m",
            "frequency_sd": "std_lambdaExp",
            "shape_sd": "std_psiExp",
        },
        **tables,
    )


@contextmanager
def _measured(campaign: stochupd.Campaign) -> Iterator[tuple[stochupd.Result, float]]:
    """The result and its seconds, after its notes and costs have been printed."""
    started = time.perf_counter()
    with peak_memory() as peak, finished(campaign) as result:
        seconds, summary = time.perf_counter() - started, result.summary()
        print(*summary["notes"], *summary["warnings"], sep="\n")
        print(f"{summary['simulator_runs']:,} runs, {seconds:.0f} s, {peak() / 1e9:.2f} GB")
        yield result, seconds


def footbridge() -> None:
    if (folder := real_data("measured/footbridge")) is None:
        return
    with _measured(footbridge_campaign(folder)) as (result, _):
        pairs = result.summary()["mode_pairs"]
    print_table("The measured footbridge", *pair_table(pairs))


def slab_tables(folder: Path, per_metre: int) -> dict:
    """The workflow's tables, on a deck of this size in ``folder``."""
    SLAB["write"](folder, per_metre)
    campaign = shutil.copy(WORKFLOWS / "calculix_slab" / "calculix_slab.toml", folder)
    return tables_of(stochupd.Campaign.load(campaign)).model_dump(exclude_unset=True)


def slab(per_metre: int = LARGE, of_data: int | None = None) -> None:
    with scratch() as folder:
        started = time.perf_counter()
        tables = slab_tables(folder, per_metre)
        solver = time.perf_counter() - started
        if of_data:
            SLAB["write"](folder, of_data)
            (folder / "slab.inp").write_text(SLAB["deck"](per_metre))
        with _measured(stochupd.Campaign(**tables)) as (result, seconds):
            found = result.summary()["estimates"]
    rows = [
        [name, true, *(found[name][key] for key in ("mean", "sd", "q05", "q95"))]
        for name, true in zip(ZONES, SLAB["MODULI"], strict=True)
    ]
    title = f"The slab, in the time of {seconds / solver:.0f} CalculiX runs of {solver:.1f} s"
    print_table(title, ["zone", "GPa", "mean", "sd", "5 %", "95 %"], rows)


def coarser_mesh(per_metre: int = 6) -> None:
    """The modes come from a mesh twice as fine as the model's, whose elements are too stiff."""
    slab(per_metre, 2 * per_metre)


@cache
def _specimen(per_metre: int, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its moduli, which scatter by 5 %, and CalculiX's lowest twelve frequencies and shapes."""
    moduli = np.random.default_rng([1, number]).normal(SLAB["MODULI"], 0.05 * 30)
    return moduli, *SLAB["solved"](SLAB["deck"](per_metre), moduli, 12)


def _against_specimens(title: str, result: stochupd.Result, moduli: np.ndarray) -> None:
    found = {name: one["mean"] for name, one in result.summary()["estimates"].items()}
    rows = [
        [
            *(name, own.mean(), found[f"{name}_mean"], own.std(ddof=1)),
            found.get(f"{name}_sd") or found[f"{name}_variance"] ** 0.5,
        ]
        for name, own in zip(ZONES, moduli.T, strict=True)
    ]
    print_table(title, ["zone", "own mean", "found", "own sd", "found"], rows)


def specimens(per_metre: int = LARGE) -> None:
    """50 slabs' four lowest modes, with errors of 0.1 % in a frequency and 0.5 % in a shape."""
    moduli, hertz, shapes = map(
        np.array, zip(*(_specimen(per_metre, n) for n in range(50)), strict=True)
    )
    rng, hertz, shapes = np.random.default_rng(2), hertz[:, :4], shapes[:, :4]
    shapes = shapes * np.sign(shapes[..., -1:]) / np.linalg.norm(shapes, axis=2, keepdims=True)
    shapes = rng.normal(shapes, 0.005 / np.sqrt(shapes.shape[2])).reshape(len(shapes), -1)
    with scratch() as folder:
        campaign = stochupd.Campaign(
            model=slab_tables(folder, per_metre)["model"] | {"modes": 4},
            parameters={name: {"staircase": [15, 40]} for name in ZONES},
            observations={"values": np.hstack([rng.normal(hertz, 0.001 * hertz), shapes])},
        )
        with _measured(campaign) as (result, _):
            _against_specimens("50 slabs", result, moduli)


def histories(per_metre: int = LARGE) -> None:
    """Twenty records of a shaker's force at node 9 and of five accelerations, with 2 % noise.

    The data hold twelve modes, and the model ten.
    """
    rng, times, sensors = np.random.default_rng(3), np.arange(1000) * 0.001, [4, 6, 11, 16, 18]
    slabs, experiments = [_specimen(per_metre, number) for number in range(20)], []
    for _, hertz, shapes in slabs:
        band = signal.butter(8, hertz[4], fs=1000, output="sos")
        force, response = 1e4 * signal.sosfilt(band, rng.standard_normal(len(times))), 0
        for circular, shape in zip(2 * np.pi * hertz, shapes, strict=True):
            modal = signal.lsim(([1, 0, 0], [1, 0.04 * circular, circular**2]), force, times)[1]
            response += np.outer(modal, shape[9 - 1] * shape[np.subtract(sensors, 1)])
        response = rng.normal(response, 0.02 * response.std(axis=0))
        experiments.append({"values": np.column_stack([force, response])})
    with scratch() as folder:
        model = slab_tables(folder, per_metre)["model"] | {"sensors": None, "modes": 10}
        model["response"] = {"forces": ["9.3"], "dofs": [f"{node}.3" for node in sensors]}
        campaign = stochupd.Campaign(
            method="hierarchical",
            model=model,
            parameters={name: {"uniform": [15, 40]} for name in ZONES},
            observations={
                "records": experiments,
                "dt": 0.001,
                "excitation": 1,
                "columns": [2, 3, 4, 5, 6],
            },
        )
        with _measured(campaign) as (result, _):
            _against_specimens("Twenty records", result, np.array([one[0] for one in slabs]))


STUDIES = (footbridge, slab, coarser_mesh, specimens, histories)


def main() -> None:
    studies = {study.__name__: study for study in STUDIES}
    for given in sys.argv[1:] or studies:
        name, _, size = given.partition("=")
        if name == "footbridge" or shutil.which("ccx"):
            studies[name](*map(int, filter(None, [size])))
        else:
            print(f"{SKIPPED} {name} needs CalculiX's ccx.")


if __name__ == "__main__":
    main()
