"""Timing for the benchmarks."""

import time
from collections.abc import Callable


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time of ``work``, after one call to compile and warm up."""
    work()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def show(label: str, figure: str, target: str = "") -> None:
    print(f"{label:68} {figure:>22}  {target}", flush=True)
