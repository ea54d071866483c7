"""The bridge pier against OpenSeesPy, and the synthetic motion against its target spectrum.

python -m validation.structures
"""

import numpy as np

from stochupd.campaign.motion import MotionTable
from stochupd.models.motions import type_ii_motion, type_ii_spectrum
from stochupd.models.simulator import window_rms
from stochupd.models.structures.bridge_pier import BridgePier
from tests.models.opensees_pier import analyse
from tests.models.test_motions import PERIODS, response_spectrum
from validation.common import print_table, real_data

SAMPLES, WINDOWS, SEEDS = 40, 40, 20


def pier_against_opensees(name, record, dt):
    rows = np.random.default_rng(1).uniform(0.7, 1.3, (SAMPLES, 3))
    pier = BridgePier(record, dt=dt).bind(["x1", "x2", "x3"])
    theirs = [window_rms(analyse(row, record, dt, round(40 / dt)), WINDOWS) for row in rows]
    worst = np.abs(pier(rows, WINDOWS) / theirs - 1).max(axis=(1, 2))
    sway = BridgePier(record, dt=dt, channels=["pier_displacement"]).bind(pier.parameters)(rows)
    ductility = np.abs(sway).max(axis=(1, 2)) * 110_100 * rows[:, 2] / 3374
    spread = f"{ductility.min():.1f} to {ductility.max():.1f}"
    return name, f"{dt:g}", spread, f"{np.median(worst):.1e}", f"{worst.max():.1e}"


def spectrum_misfit(seed):
    motion = type_ii_motion(seed)
    misfit = response_spectrum(motion, PERIODS) / type_ii_spectrum(PERIODS) - 1
    return np.sqrt(np.mean(misfit**2)), np.abs(misfit).max(), motion.peak


def main():
    records = {"synthetic": type_ii_motion()}
    if file := real_data("records/takatori.NS"):
        records["Takatori"] = MotionTable(file=file, units="gal").record()
    print_table(
        f"Window RMS against OpenSeesPy: the worst window of each of {SAMPLES} samples",
        ["Motion", "Step (s)", "Pier ductility", "Median", "Largest"],
        [pier_against_opensees(*one, dt) for one in records.items() for dt in (0.001, 0.005)],
    )
    misfits = np.array([spectrum_misfit(seed) for seed in range(1, SEEDS + 1)])
    print_table(
        "The synthetic motion's response spectrum against the target, 0.1 to 4 s",
        ["Seed", "RMS misfit", "Largest misfit", "Peak (m/s²)"],
        [
            (label, f"{rms:.1%}", f"{largest:.1%}", f"{peak:.2f}")
            for label, (rms, largest, peak) in {
                "1": misfits[0],
                f"worst of 1 to {SEEDS}": misfits.max(axis=0),
            }.items()
        ],
    )


if __name__ == "__main__":
    main()
