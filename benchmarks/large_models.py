"""A reduced run against CalculiX's own, and how time and memory grow with the model.

`python -m benchmarks.large_models [ELEMENTS_PER_METRE]...`
"""

import shutil
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import stochupd
from benchmarks.common import best_seconds, peak_memory, show
from stochupd.commands.run import build_study
from stochupd.models.large.reducer import Reductions, reducing
from validation.common import SKIPPED, scratch
from validation.finite_elements import LARGE, SLAB, slab_tables


def measure(per_metre: int) -> np.ndarray:
    """The degrees of freedom, and the seconds and bytes that making the reduced model takes."""
    with scratch() as folder:
        campaign = stochupd.Campaign(**slab_tables(folder, per_metre))
        started = time.perf_counter()
        with peak_memory() as peak, reducing(Reductions()) as reductions:
            model = build_study(campaign).model
    seconds, [reduction] = time.perf_counter() - started, reductions.made.values()
    row, deck = np.array(SLAB["MODULI"]), SLAB["deck"](per_metre)
    started = time.perf_counter()
    hertz = SLAB["solved"](deck, row)[0]
    solver = time.perf_counter() - started
    run = best_seconds(lambda: model(np.tile(row, (64, 1)))) / 64
    dofs, vectors = reduction.basis.shape
    error = np.abs(model(row[None])[0, : len(hertz)] / hertz - 1).max()
    show(f"{dofs:,} degrees of freedom, {vectors} vectors: off CalculiX by", f"{error:.1e}")
    show(f"  CalculiX's {solver:.1f} s over a run's {1e3 * run:.2f} ms", f"{solver / run:,.0f}")
    figure = f"{seconds / solver:.0f}, {peak() / 1e9:.2f} GB"
    show("  Exports, basis and checks on one core, in CalculiX runs; memory", figure)
    return np.array([dofs, seconds, peak()])


def main() -> None:
    if not shutil.which("ccx"):
        print(f"{SKIPPED} it needs CalculiX's ccx.")
        return
    with threadpool_limits(1):  # As in a run.
        first, *others = (measure(int(size)) for size in sys.argv[1:] or (6, LARGE))
    for size, *costs in (one / first for one in others):
        show(f"{size:.1f} times the size: time and memory grow by", "{:.1f}, {:.1f}".format(*costs))


if __name__ == "__main__":
    main()
