"""Whole campaigns: time beside the bare kernel, start-up, growth with size, and where time goes.

`python -m benchmarks.campaigns [direct] [start] [growth] [profile]`
"""

import cProfile
import os
import pstats
import subprocess
import sys
import time
import tracemalloc
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil

import stochupd
from benchmarks.common import best_seconds, show
from benchmarks.release import RELEASE, checkout
from stochupd.commands.run import build_study, run_campaign
from stochupd.runtime.context import Progress
from validation.common import ROOT, WORKFLOWS, finished, scratch

PAPERS_RUNS = 700_000
#: The function whose cumulative time stands for each part of a campaign.
PARTS = {
    "model": ("simulator.py", "__call__"),
    "specimens' fits, with their runs": ("strategy.py", "fit"),
    "staircases": ("joint.py", "parameters"),
    "inverse CDFs": ("joint.py", "draws"),
    "reweighting": ("joint.py", "of_parameters"),
    "binning": ("bhattacharyya.py", "__call__"),
    "fitting proposals": ("proposals.py", "fit"),
    "prior density": ("priors.py", "log_density"),
    "checkpoints": ("checkpoints.py", "save"),
    "Zarr": ("datasets.py", "write_dataset"),
}


def direct() -> None:
    """The paper's settings, with enough particles to spend its number of runs."""
    overrides = ["sampler={preset='ching_chen', particles=180}"]
    campaign = stochupd.Campaign.load(WORKFLOWS / "bridge_pier_as_published.toml", overrides)
    model = build_study(campaign).model
    rows = np.random.default_rng(1).normal(1, 0.07, (2, 25_600, 3))

    def bare_pace() -> float:
        with ThreadPoolExecutor(2) as threads:  # The kernel releases the interpreter's lock.
            seconds = best_seconds(lambda: list(threads.map(model, rows, (40, 40))))
        return seconds / rows[..., 0].size

    before = bare_pace()
    sampling: list[tuple[float, int]] = []

    def observe(progress: Progress) -> None:
        if progress.activity.startswith("sampling") and progress.workers == 2:
            sampling.append((time.perf_counter(), progress.runs))

    with scratch() as folder:
        started = time.perf_counter()
        result = run_campaign(campaign, folder / "run.zarr", workers=2, observer=observe)
        seconds, runs = time.perf_counter() - started, result.summary()["simulator_runs"]
    pace = min(before, bare_pace())  # A slow moment of the machine would flatter the run.
    elapsed, done = np.subtract(sampling[-1], sampling[0])
    show("Direct bridge: two workers' time in the kernel", f"{done * pace / elapsed:.0%}", "≥ 85 %")
    # Only the sampling is scaled to the paper's runs; starting and finishing cost the same.
    scaled = seconds + (PAPERS_RUNS - runs) * elapsed / done
    figure = f"{scaled / (PAPERS_RUNS * pace):.2f} ({scaled:.1f} s)"
    show(f"700,000 runs (from {runs:,}) over the bare kernel's time", figure, "≤ 1.25")


def _from_the_command_line(folder, environment, name: str, *options: str) -> np.ndarray:
    """The wall and the processor seconds of ``bridge_pier.toml``, with workers and report."""
    command = [sys.executable, "-m", "stochupd", "run", "workflows/bridge_pier.toml", *options]
    used, started = {}, time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    driver = psutil.Popen([*command, "--out", f"{name}.zarr"], cwd=folder, env=environment, **quiet)
    while driver.poll() is None:
        with suppress(psutil.Error):  # Workers are ended, not waited for, so they are watched.
            for one in (driver, *driver.children(recursive=True)):
                used[one.pid] = sum(one.cpu_times()[:2])
        time.sleep(0.1)
    assert driver.returncode == 0
    return np.array([time.perf_counter() - started, sum(used.values())])


def start() -> None:
    command = [sys.executable, "-m", "stochupd", "--help"]
    seconds = best_seconds(lambda: subprocess.run(command, capture_output=True))
    show("stochupd --help", f"{seconds:.2f} s", "≤ 0.3 s")
    cases = {"first run": (), "later run": (), "without workers": ("--workers", "0")}
    found = defaultdict(list)
    for commit in (RELEASE, None) * 3:
        with checkout(commit) as (folder, environment):
            # Both run the earlier release's campaign, whose observations have no noise.
            text = subprocess.check_output(
                ["git", "show", f"{RELEASE}:workflows/bridge_pier.toml"], cwd=ROOT
            )
            (folder / "workflows/bridge_pier.toml").write_bytes(text)
            for name, options in cases.items():
                found[name, commit].append(
                    _from_the_command_line(folder, environment, name, *options)
                )
    for name in cases:
        ours, theirs = (np.median(found[name, commit], axis=0) for commit in (None, RELEASE))
        for kind, own, other in zip(("wall", "processor"), ours, theirs, strict=True):
            figure = f"{own:.1f} s; {own / other:.2f}"
            show(f"bridge_pier, {name}: {kind} time; over {RELEASE}'s", figure)


def _cost(workflow: str, *overrides: str) -> np.ndarray:
    """Processor seconds, and from a second run the peak of allocated bytes."""
    started = time.process_time()
    with finished(workflow, *overrides, workers=0):
        seconds = time.process_time() - started
    tracemalloc.start()
    with finished(workflow, *overrides, workers=0):
        peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def growth() -> None:
    few = ("sampler.particles=100", "sampler.moves=3")
    sizes = {
        "particles": ("spring_mass.toml", "sampler.particles", 200),
        "observations": ("spring_mass.toml", "observations.synthetic.count", 500),
        "pool": ("spring_mass.toml", "simulation.pool_size", 960),
        "steps": ("bridge_pier.toml", "model.duration", 20),
    }
    for name, (workflow, key, size) in sizes.items():
        with finished(workflow, *few, workers=0):  # Loads and compiles.
            pass
        small, large = (_cost(workflow, *few, f"{key}={value}") for value in (size, 10 * size))
        figure = "{:.1f}, {:.1f}".format(*(large / small))
        show(f"Ten times the {name}: time and memory grow by", figure, "≤ 10")


def profile() -> None:
    for workflow in ("bridge_pier.toml", "spring_mass.toml", "bridge_pier_as_published.toml"):
        one_move = ["sampler={preset='ching_chen', particles=100}"] * ("published" in workflow)
        with finished(workflow, "sampler={particles=50, moves=1}", workers=0):
            pass
        with cProfile.Profile() as profiler, finished(workflow, *one_move, workers=0):
            pass
        statistics = pstats.Stats(profiler)
        spent = {}
        for (file, _, function), (*_, cumulative, _) in statistics.stats.items():
            key = (file.rpartition(os.sep)[2], function)
            if "stochupd" in file:
                spent[key] = max(spent.get(key, 0), cumulative)
        shares = {part: spent.get(key, 0) / statistics.total_tt for part, key in PARTS.items()}
        listed = ", ".join(
            f"{part} {share:.0%}" for part, share in shares.items() if share >= 0.005
        )
        print(f"{workflow}, {statistics.total_tt:.1f} s on one core: {listed}", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (direct, start, growth, profile)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
