"""The bridge pier against OpenSeesPy on one core, and against what the processor can do.

    python -m benchmarks.bridge_kernel

The kernel is compiled afresh in a process of its own, for this processor and for AVX2 alone.
"""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time

import numba
import numpy as np

from benchmarks.common import best_seconds, show
from stochupd.models.motions import type_ii_motion
from stochupd.models.simulator import window_rms
from stochupd.models.structures import bridge_pier_kernel
from stochupd.models.structures.bridge_pier import BridgePier

STEPS, WINDOWS, SAMPLES = 40_000, 40, 512
TARGETS = {
    "this processor": {},
    "AVX2 only": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2"},
}
ARITHMETIC = re.compile(
    r"^\s*v(?:fn?m(?:add|sub)\d+|add|sub|mul|div|min|max|cmp\w*?)([sp])d\s.*", re.M
)
WIDTHS = {"zmm": 8, "ymm": 4, "xmm": 2}
ROUNDS, CHAINS, LANES = 10, 12, 64


def samples():
    return np.random.default_rng(1).uniform(0.7, 1.3, (SAMPLES, 3))


def model():
    return BridgePier(type_ii_motion()).bind(["x1", "x2", "x3"])


def inner_loop(assembly):
    """Of the first sweep: lanes a vector, operations a sample and step, and scalar operations."""
    blocks = re.split(r"^\.?LBB\w+:", assembly, flags=re.M)
    # Only the bearings' law takes a maximum, once a step; the first sweep has the most arithmetic.
    sweeps = [(block, count) for block in blocks if (count := len(re.findall(r"vmax.d", block)))]
    loop, steps = max(sweeps, key=lambda sweep: len(ARITHMETIC.findall(sweep[0])) / sweep[1])
    kinds = ARITHMETIC.findall(loop)
    width = next(lanes for register, lanes in WIDTHS.items() if register in loop)
    return width, kinds.count("p") / steps, kinds.count("s")


@numba.njit(fastmath={"contract"})
def busy(state, factor, repeats):
    """Independent multiply-adds and additions in equal numbers, as in the kernel, in registers."""
    for _ in range(repeats):
        for lane in range(LANES):
            a, b, c = state[lane], state[LANES + lane], state[2 * LANES + lane]
            d, e, f = state[3 * LANES + lane], state[4 * LANES + lane], state[5 * LANES + lane]
            g, h, i = state[6 * LANES + lane], state[7 * LANES + lane], state[8 * LANES + lane]
            j, k, m = state[9 * LANES + lane], state[10 * LANES + lane], state[11 * LANES + lane]
            for _ in range(ROUNDS):
                a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
                d, e, f = d * factor + factor, e * factor + factor, f * factor + factor
                g, h, i = g + factor, h + factor, i + factor
                j, k, m = j + factor, k + factor, m + factor
            state[lane], state[LANES + lane], state[2 * LANES + lane] = a, b, c
            state[3 * LANES + lane], state[4 * LANES + lane], state[5 * LANES + lane] = d, e, f
            state[6 * LANES + lane], state[7 * LANES + lane], state[8 * LANES + lane] = g, h, i
            state[9 * LANES + lane], state[10 * LANES + lane], state[11 * LANES + lane] = j, k, m


def seconds_an_operation():
    spare = np.zeros(CHAINS * LANES + 8)
    state, repeats = spare[-spare.ctypes.data % 64 // 8 :], 20_000
    seconds = best_seconds(lambda: busy(state, 0.5, repeats), repeats=20)
    return seconds / (repeats * LANES * ROUNDS * CHAINS)


def measure():
    pier, rows = model(), samples()
    started = time.perf_counter()
    pier(rows[:1], WINDOWS)
    compiling = time.perf_counter() - started
    integrate = bridge_pier_kernel.integrate
    return {
        "compiling": compiling,
        "run": best_seconds(lambda: pier(rows, WINDOWS), repeats=30) / SAMPLES,
        "signals": best_seconds(lambda: pier(rows[: pier.block]), repeats=10) / pier.block,
        "loop": inner_loop(integrate.inspect_asm(integrate.signatures[0])) if is_x86() else None,
        "operation": seconds_an_operation(),
    }


def is_x86():
    return platform.machine().lower() in {"x86_64", "amd64"}


def measure_apart(settings):
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.bridge_kernel", "--measure"],
            env=os.environ | settings | {"NUMBA_CACHE_DIR": cache},
            stdout=subprocess.PIPE,
            check=True,
        )
    return json.loads(done.stdout)


def opensees_seconds():
    """A run with the fastest of OpenSees's solution algorithms that agrees to 1e-3."""
    from tests.models.opensees_pier import analyse

    pier, row = model(), samples()[0]
    ours, times = pier(row[None], WINDOWS)[0], []
    for algorithm in ("Newton", "Linear"):

        def run(algorithm=algorithm):
            signals = analyse(row, pier.excitation, 0.001, STEPS, algorithm=algorithm, balance=1e-5)
            return window_rms(signals, WINDOWS)

        seconds, difference = best_seconds(run, repeats=10), np.abs(ours / run() - 1).max()
        show(f"OpenSeesPy, {algorithm} algorithm: a run", f"{seconds * 1e3:.0f} ms")
        show("  largest difference from our window RMS", f"{difference:.1e}", "at most 1e-3")
        if difference <= 1e-3:
            times.append(seconds)
    return min(times)


def main():
    baseline = opensees_seconds()
    for name, settings in TARGETS.items():
        if settings and not is_x86():
            continue
        found = measure_apart(settings)
        step = found["run"] / STEPS
        target = "" if settings else "at least 3,000"
        show(f"Kernel, {name}: times OpenSeesPy", f"{baseline / found['run']:,.0f}", target)
        show("  runs a second, as window RMS", f"{1 / found['run']:,.0f}")
        show("  runs a second, as whole signals", f"{1 / found['signals']:,.0f}")
        show("  a step of one sample", f"{step * 1e9:.2f} ns")
        show("  compilation", f"{found['compiling']:.1f} s")
        if found["loop"]:
            width, operations, scalar = found["loop"]
            limit = operations * found["operation"]
            show("  inner loop: samples in a vector", f"{width}")
            show("  inner loop: vector and scalar operations", f"{operations:.0f} and {scalar}")
            show("  those operations at the processor's peak rate", f"{limit * 1e9:.2f} ns")
            show("  share of that limit reached", f"{limit / step:.0%}")


if __name__ == "__main__":
    if sys.argv[1:] == ["--measure"]:
        print(json.dumps(measure()))
    else:
        main()
