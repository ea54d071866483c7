"""The hierarchical workflows' times, their growth with the segments, and prediction's memory."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from distributed import Client, LocalCluster

import stochupd
from benchmarks.common import show
from validation.common import WORKFLOWS, finished, scratch

OSCILLATOR = WORKFLOWS / "hierarchical_oscillator.toml"


def workflows() -> None:
    for name, limit in (("hierarchical_oscillator.toml", 20), ("hierarchical_frame.toml", 60)):
        with finished(name, "observations.synthetic.segments=2", "searches=0", workers=0):
            pass  # Compiles the kernels.
        started = time.perf_counter()
        with finished(name, workers=2):
            seconds = time.perf_counter() - started
        show(f"{name}, two workers", f"{seconds:.1f} s", f"at most {limit} s")


def on_one_worker(work: Callable[[Client, Path], Any]) -> tuple[float, float]:
    """The wall time of ``work`` on a fresh worker, and that worker's peak memory in MB."""

    def peak() -> float:
        with Path("/proc/self/status").open() as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) / 1e3

    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client, scratch() as folder:
        small = stochupd.Campaign.load(OSCILLATOR, ["observations.synthetic.segments=8"])
        stochupd.run(small, folder / "warm.zarr", client=client).predict(samples=64, client=client)
        started = time.perf_counter()
        work(client, folder)
        return time.perf_counter() - started, max(client.run(peak).values())


def growth(segments: int) -> None:
    def calibrate(count: int) -> tuple[float, float]:
        keys = [f"observations.synthetic.segments={count}", "searches=0"]
        campaign = stochupd.Campaign.load(OSCILLATOR, [*keys, "parameters.frequency.start=0.16"])
        return on_one_worker(
            lambda client, at: stochupd.run(campaign, at / "a.zarr", client=client)
        )

    (seconds, memory), (more_seconds, more_memory) = calibrate(segments), calibrate(10 * segments)
    label = f"{10 * segments} segments / {segments} segments"
    show(f"time, {label}", f"{more_seconds / seconds:.1f}", "about 10")
    show(f"a worker's peak memory, {label}", f"{more_memory:.0f} / {memory:.0f} MB", "no more")


def prediction(samples: int) -> None:
    def predict(client: Client, folder: Path) -> None:
        noise = {"generated": "white_noise", "duration": 200, "dt": 0.005}
        stochupd.open(folder / "warm.zarr").predict(noise, samples=samples, client=client)

    seconds, memory = on_one_worker(predict)
    label = f"predict {samples:,} × 40,001 points ({samples * 40_001 * 8 / 1e9:.2f} GB)"
    show(f"{label}, one worker", f"{seconds:.1f} s, {memory:.0f} MB")


def main(segments: int = 100) -> None:
    prediction(20 * segments)
    growth(segments)
    workflows()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
