"""A single-storey frame with Coulomb friction under harmonic base motion.

The rig and all equation numbers are those of Lye et al., §3.
"""

from collections.abc import Sequence
from types import MappingProxyType

import numpy as np

from stochupd.core.arrays import Array
from stochupd.models.simulator import Columns, Outputs, Simulator


def phase_lag(friction_ratio: Array, frequency_ratio: Array) -> Array:
    """The lag in degrees of the response's first harmonic, in Den Hartog's steady state.

    ``friction_ratio`` is friction over driving force. Where the mass would stick (Eq. 18), the
    solution does not hold and the result is NaN. The harmonic of Eq. 15 is taken in closed form,
    in place of the paper's FFT.
    """
    friction, ratio = friction_ratio, frequency_ratio
    with np.errstate(all="ignore"):
        detuning = 1 - ratio**2
        damping = np.tan(np.pi / (2 * ratio)) / ratio  # U of Eq. 16
        # Eqs. 17 and 18 times 1 − r², which keeps them finite at resonance.
        lag = friction * np.where(detuning == 0, -4 / np.pi, damping * detuning)
        slips = (friction >= 0) & (ratio > 0) & (np.hypot(lag, friction * detuning / ratio**2) <= 1)
        amplitude = np.sqrt(1 - lag**2) * np.where(detuning < 0, -1, 1)
        # The harmonic is (amplitude − i (lag + 4 φ / π)) / (1 − r²), and the forcing leads by η
        # (Eq. 20), where exp(i η) = amplitude − i lag. In their quotient, only this remains:
        loss = 4 * friction / np.pi
        angle = np.arctan2(loss * np.abs(amplitude), (1 + lag * loss) * np.sign(amplitude))
    return np.where(slips, np.degrees(angle), np.nan)


class FrictionRig(Simulator):
    """Outputs ``phase1``, ``phase2``, ... in degrees, for a series of harmonic tests.

    A test's frequency ratio is measured (``frequency_ratios``) or follows from its
    ``driving_frequencies`` in Hz and the natural frequency. With both, the phase is taken at the
    measured ratio and the other is an output too: ``ratio1``, ``ratio2``, ... (Eq. 24).
    """

    block = 4096
    nan_is_failure = False
    parameter_units = MappingProxyType({"friction_force": "N", "natural_frequency": "Hz"})

    def __init__(
        self,
        driving_force: float,
        driving_frequencies: Sequence[float] = (),
        frequency_ratios: Sequence[float] = (),
    ) -> None:
        self._driving_force = driving_force
        self._frequencies, self._ratios = np.array(driving_frequencies), np.array(frequency_ratios)
        kinds = {"phase": "deg"}
        if driving_frequencies and frequency_ratios:
            kinds["ratio"] = "1"
        tests = range(1, len(driving_frequencies or frequency_ratios) + 1)
        self.outputs = Outputs(
            tuple(f"{kind}{test}" for kind in kinds for test in tests),
            tuple(units for units in kinds.values() for _ in tests),
        )
        names = list(self.parameter_units) if driving_frequencies else ["friction_force"]
        self.accepted = dict.fromkeys(names)

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        friction = columns["friction_force"][:, None] / self._driving_force
        if not len(self._frequencies):
            return phase_lag(friction, self._ratios)
        with np.errstate(divide="ignore"):
            ratios = self._frequencies / columns["natural_frequency"][:, None]
        if not len(self._ratios):
            return phase_lag(friction, ratios)
        return np.hstack([phase_lag(friction, self._ratios), ratios])
