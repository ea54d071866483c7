"""The elastically supported single-span bridge of Katafygiotis and Lam (2002, §4).

Four Euler–Bernoulli elements join the nodes A to E, each of which has a displacement and a
rotation. The rotations carry no mass and are condensed out exactly, which leaves five modes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.compiled import kernel
from stochupd.core.errors import InputError, suggest
from stochupd.models.record import Record
from stochupd.models.simulator import Columns, Outputs
from stochupd.models.structures.excited import ExcitedStructure, block_size, ground_acceleration
from stochupd.models.structures.linear import Substructures

NODES = "ABCDE"
MASSES = np.array([8e3, 16e3, 16e3, 16e3, 8e3])  # kg
TRANSLATIONAL_SPRING = 1e7  # N/m
ROTATIONAL_SPRING = 1e5  # N m/rad
BENDING_RIGIDITY = 1e6  # N m²

_ELEMENTS = ("ei_AB", "ei_BC", "ei_CD", "ei_DE")
#: The parts that each parameter of a model class scales (Katafygiotis and Lam 2002, Table II).
MODEL_CLASSES = {
    "M1": {
        "theta1": ("ky_A",),
        "theta2": ("ky_E",),
        "theta3": ("ktheta_A", "ktheta_E"),
        "theta4": _ELEMENTS,
    },
    "M2": {
        "theta1": ("ky_A",),
        "theta2": ("ktheta_A",),
        "theta3": ("ky_E",),
        "theta4": ("ktheta_E",),
        "theta5": _ELEMENTS,
    },
}
#: Each channel's units. Displacements are relative to the ground, and accelerations absolute.
CHANNELS = {
    **{f"acceleration_{node}": "m/s²" for node in NODES},
    **{f"displacement_{node}": "m" for node in NODES},
    **{f"rotation_{node}": "rad" for node in NODES},
    "moment_A": "N m",
    "moment_E": "N m",
}
_MODES = len(NODES)


def stiffness_parts(span: float) -> Substructures:
    """The reference stiffness of each part, over the five displacements and then the rotations."""
    length = span / len(_ELEMENTS)
    shape = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    arms = np.array([1, length, 1, length])
    element = BENDING_RIGIDITY / length**3 * shape * np.outer(arms, arms)
    dofs = np.eye(10)
    parts = {
        "ky_A": TRANSLATIONAL_SPRING * np.diag(dofs[0]),
        "ky_E": TRANSLATIONAL_SPRING * np.diag(dofs[4]),
        "ktheta_A": ROTATIONAL_SPRING * np.diag(dofs[5]),
        "ktheta_E": ROTATIONAL_SPRING * np.diag(dofs[9]),
    }
    for left, name in enumerate(_ELEMENTS):
        ends = dofs[[left, left + 5, left + 1, left + 6]]
        parts[name] = ends.T @ element @ ends
    return Substructures(np.zeros((10, 10)), parts)


def modal_steps(frequencies: Array, damping: float, dt: float) -> Array:
    """``(..., 2, 4)``: the next q and q̇ of q̈ + 2ζω q̇ + ω² q = −a, from q, q̇, a and the next a.

    The complex coordinate z = q̇ − s̄ q obeys ż = s z − a, where s is the mode's pole, and so has
    a closed-form step under an acceleration that is linear between its points.
    """
    pole = frequencies[..., None] * (-damping + 1j * np.sqrt(1 - damping**2))
    growth = np.exp(pole * dt)
    constant = np.expm1(pole * dt) / pole
    ramp = (constant / dt - 1) / pole
    following = np.concatenate([-growth * pole.conj(), growth, ramp - constant, -ramp], axis=-1)
    displacement = following.imag / pole.imag
    return np.stack([displacement, following.real + pole.real * displacement], axis=-2)


@kernel()
def superpose_modes(steps: Array, gains: Array, ground: Array) -> Array:
    """Signals ``(n, channel, time)`` from rest, by the ``steps`` of ``modal_steps``.

    ``gains`` ``(n, channel, mode, 2)`` are each channel per unit of each q and q̇.
    The modes are uncoupled, so this is many times quicker than the general recurrence.
    """
    runs, channels = gains.shape[:2]
    signals = np.zeros((runs, channels, len(ground)))
    for run in range(runs):
        state = np.zeros((_MODES, 2))
        for time in range(1, len(ground)):
            for mode in range(_MODES):
                q, rate = state[mode, 0], state[mode, 1]
                for row in range(2):
                    state[mode, row] = (
                        steps[run, mode, row, 0] * q
                        + steps[run, mode, row, 1] * rate
                        + steps[run, mode, row, 2] * ground[time - 1]
                        + steps[run, mode, row, 3] * ground[time]
                    )
            for channel in range(channels):
                total = 0.0
                for mode in range(_MODES):
                    total += (
                        gains[run, channel, mode, 0] * state[mode, 0]
                        + gains[run, channel, mode, 1] * state[mode, 1]
                    )
                signals[run, channel, time] = total
    return signals


class BeamBridge(ExcitedStructure):
    """The bridge under one vertical ground acceleration at both supports, from rest.

    A part's stiffness is its reference value, times its own factor (``ky_A``, ``ei_AB``, ...),
    times the ``theta`` that the model class ties it to. All of them are 1 by default.
    """

    excitation_kind = "acceleration"

    def __init__(
        self,
        record: Record,
        model_class: str = "M1",
        channels: Sequence[str] = ("acceleration_C",),
        span: float = 4.0,
        damping: float = 0.02,
    ) -> None:
        for channel in channels:
            if channel not in CHANNELS:
                raise InputError(
                    f"beam_bridge has no output '{channel}'. {suggest(channel, CHANNELS)}"
                )
        self._thetas = MODEL_CLASSES[model_class]
        self._stiffness = stiffness_parts(span)
        self._damping = damping
        self.accepted = dict.fromkeys([*self._thetas, *self._stiffness.terms], 1.0)
        self.outputs = Outputs(tuple(channels), tuple(CHANNELS[name] for name in channels))
        self._set_excitation(record)

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        factors = {part: columns[part].copy() for part in self._stiffness.terms}
        for theta, parts in self._thetas.items():
            for part in parts:
                factors[part] *= columns[theta]
        # The deck stands without its rotational springs, but not without any other part.
        valid = np.all(
            [
                np.isfinite(value) & (value >= 0 if part.startswith("ktheta") else value > 0)
                for part, value in factors.items()
            ],
            axis=0,
        )
        factors = {part: np.where(valid, value, 1.0) for part, value in factors.items()}
        with np.errstate(all="ignore"):
            frequencies, gains = self._modes(factors)
            steps = modal_steps(frequencies, self._damping, self.outputs.dt or 0.0)
        signals = superpose_modes(steps, gains, self._ground)
        signals[~valid] = np.nan
        reasons |= dict.fromkeys(np.flatnonzero(~valid).tolist(), "a stiffness is not positive")
        return signals

    def _modes(self, factors: Columns) -> tuple[Array, Array]:
        """Circular frequencies ``(n, mode)``, and each channel per unit of each q and q̇."""
        stiffness = self._stiffness.at(factors)
        condensation = -np.linalg.solve(stiffness[:, 5:, 5:], stiffness[:, 5:, :5])
        condensed = stiffness[:, :5, :5] + stiffness[:, :5, 5:] @ condensation
        roots = np.sqrt(MASSES)
        squares, shapes = np.linalg.eigh(condensed / np.outer(roots, roots))
        frequencies = np.sqrt(squares)
        participation = roots @ shapes
        displacements = shapes / roots[:, None] * participation[:, None]
        rotations = condensation @ displacements
        springs = ROTATIONAL_SPRING * np.column_stack([factors["ktheta_A"], factors["ktheta_E"]])
        moments = springs[..., None] * rotations[:, [0, 4]]
        # Rows in the order of CHANNELS. An absolute acceleration is −(ω² q + 2ζω q̇).
        gains = np.zeros((len(stiffness), len(CHANNELS), 5, 2))
        gains[..., 0] = np.hstack(
            [-squares[:, None] * displacements, displacements, rotations, moments]
        )
        gains[:, :5, :, 1] = -2 * self._damping * frequencies[:, None] * displacements
        chosen = [list(CHANNELS).index(name) for name in self.outputs.channels]
        return frequencies, np.ascontiguousarray(gains[:, chosen])

    def _set_excitation(self, record: Record) -> None:
        self._ground = ground_acceleration(record, "beam_bridge")
        self.excitation = record
        self.outputs = replace(self.outputs, points=len(record.values), dt=record.dt)
        self.block = block_size(len(self.outputs.channels) * len(record.values))
