"""Newmark integration of the isolated bridge pier, for many samples at once.

    ground ── pier (Takeda spring, dashpot) ── pier mass ── bearings (bilinear) ── superstructure

Units are t, kN, m and s (Kitahara 2022, §5.1 and Table 6).

The state of ``LANES`` samples is one flat array of rows. With the rows at constant offsets the
compiler can see that they do not overlap, and turns the loop over the lanes into vector
instructions. That loop has no branch, division or power. The few steps on which a pier changes
branch are flagged there, and put right one lane at a time by ``change_branch``.

Newmark's rule (β = 1/4, γ = 1/2) is held in its predictors: with the acceleration a of a step,

    displacement = predictor + a dt²/4        velocity = (stride + a dt²/2) / dt

and for the next step, stride += a dt² and predictor += stride.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from stochupd.core.arrays import Array, Indices
from stochupd.core.compiled import inlined, kernel

SUPERSTRUCTURE_MASS = 604.0
PIER_MASS = 346.2
BEARING_YIELD_FORCE = 1118.0
PIER_YIELD_FORCE = 3374.0
PIER_DAMPING_RATIO = 0.02
UNLOADING_EXPONENT = 0.4

LANES = 32
_ROWS = 25
(
    # The springs' memory, which a repeated sweep must start from again.
    BEARING_DISPLACEMENT,  # of the superstructure, relative to the top of the pier
    BEARING_FORCE,
    PIER_DISPLACEMENT,
    PIER_FORCE,
    SIDE,  # +1 or −1: the sign of the pier's force
    UNLOADING,  # the stiffness of unloading, on this side
    RELOADING,  # the slope of the line toward this side's peak...
    CROSSING,  # ...from this displacement, where the force last changed sign
    PEAK,  # the largest displacement toward this side, and at least that of yield
    OTHER_UNLOADING,
    OTHER_PEAK,
    # Newmark's predictors.
    BEARING_PREDICTOR,
    BEARING_STRIDE,
    PIER_PREDICTOR,
    PIER_STRIDE,
    # The sample's constants.
    BEARING_STIFFNESS,
    POST_YIELD_STIFFNESS,
    BEARING_STRENGTH,  # the force at which the loop crosses zero displacement
    PIER_STIFFNESS,
    DASHPOT,  # c / dt
    PIER_MOBILITY,  # 1 / (mass + c dt / 2)
    SQUARES,  # four rows: the window's sum of squares for each of the first four
) = range(0, 22 * LANES, LANES)
_MEMORY = BEARING_PREDICTOR
_SAVED = _ROWS * LANES
#: The rows that can be recorded.
RECORDED = 4


@inlined
def least(first: float, second: float) -> float:
    """One instruction, where ``min`` takes several to care for NaN."""
    return first if first < second else second


@inlined
def greatest(first: float, second: float) -> float:
    return first if first > second else second


@inlined
def bilinear_force(state: Array, lane: int, displacement: float) -> float:
    """Elastic from the last point, between two parallel post-yield lines (kinematic hardening)."""
    change = displacement - state[BEARING_DISPLACEMENT + lane]
    elastic = state[BEARING_FORCE + lane] + state[BEARING_STIFFNESS + lane] * change
    hardening = state[POST_YIELD_STIFFNESS + lane] * displacement
    strength = state[BEARING_STRENGTH + lane]
    return greatest(hardening - strength, least(elastic, hardening + strength))


@inlined
def takeda_force(state: Array, lane: int, displacement: float) -> tuple[float, bool]:
    """The pier's force, and whether it has left the yield plateau or changed sign.

    Toward its side, the force is the least of three: the unloading line through the last point,
    the reloading line toward the earlier peak, and the yield force.
    """
    side, last = state[SIDE + lane], state[PIER_FORCE + lane]
    unloading = last + state[UNLOADING + lane] * (displacement - state[PIER_DISPLACEMENT + lane])
    reloading = state[RELOADING + lane] * (displacement - state[CROSSING + lane])
    force = least(least(side * unloading, side * reloading), PIER_YIELD_FORCE)
    floor = PIER_YIELD_FORCE if abs(last) >= PIER_YIELD_FORCE else 0.0
    return side * force, force < floor


@inlined
def change_branch(state: Array, lane: int) -> None:
    """Correct a force that ``takeda_force`` has flagged, and set up the pier's next branch."""
    side, unloading = state[SIDE + lane], state[UNLOADING + lane]
    displacement, force = side * state[PIER_DISPLACEMENT + lane], side * state[PIER_FORCE + lane]

    turning_point = displacement + (PIER_YIELD_FORCE - force) / unloading
    if turning_point > state[PEAK + lane]:  # A new peak, from which unloading is softer.
        stiffness = state[PIER_STIFFNESS + lane]
        ductility = turning_point * stiffness / PIER_YIELD_FORCE
        unloading = stiffness * ductility**-UNLOADING_EXPONENT
        force = PIER_YIELD_FORCE + unloading * (displacement - turning_point)
        state[PEAK + lane], state[UNLOADING + lane] = turning_point, unloading

    if force < 0:  # Through zero force: head for the peak of the other side.
        crossing = displacement - force / unloading
        peak = state[OTHER_PEAK + lane]
        reloading = PIER_YIELD_FORCE / (peak + crossing)
        force = greatest(reloading * (displacement - crossing), -PIER_YIELD_FORCE)
        state[SIDE + lane] = -side
        state[CROSSING + lane], state[RELOADING + lane] = side * crossing, reloading
        state[OTHER_PEAK + lane], state[PEAK + lane] = state[PEAK + lane], peak
        state[UNLOADING + lane] = state[OTHER_UNLOADING + lane]
        state[OTHER_UNLOADING + lane] = unloading
    state[PIER_FORCE + lane] = side * force


@inlined
def accelerations(state: Array, lane: int, ground: float) -> tuple[float, float]:
    """The equations of motion: accelerations across the bearings, and across the pier."""
    bearing_force = state[BEARING_FORCE + lane]
    damping_force = state[DASHPOT + lane] * state[PIER_STRIDE + lane]
    on_pier = bearing_force - state[PIER_FORCE + lane] - damping_force - PIER_MASS * ground
    pier = on_pier * state[PIER_MOBILITY + lane]
    return bearing_force * (-1 / SUPERSTRUCTURE_MASS) - ground - pier, pier


@inlined
def predict(state: Array, lane: int, bearing: float, pier: float, dt: float) -> None:
    """Move Newmark's predictors on to the next step, given this step's accelerations."""
    state[BEARING_STRIDE + lane] += dt * dt * bearing
    state[PIER_STRIDE + lane] += dt * dt * pier
    state[BEARING_PREDICTOR + lane] += state[BEARING_STRIDE + lane]
    state[PIER_PREDICTOR + lane] += state[PIER_STRIDE + lane]


@inlined
def deform(state: Array, lane: int, bearing: float, pier: float, dt: float) -> int:
    """Load both springs as these accelerations imply. Returns the lane's bit if it is flagged."""
    bearing_displacement = state[BEARING_PREDICTOR + lane] + 0.25 * dt * dt * bearing
    pier_displacement = state[PIER_PREDICTOR + lane] + 0.25 * dt * dt * pier
    state[BEARING_FORCE + lane] = bilinear_force(state, lane, bearing_displacement)
    state[PIER_FORCE + lane], flagged = takeda_force(state, lane, pier_displacement)
    state[BEARING_DISPLACEMENT + lane] = bearing_displacement
    state[PIER_DISPLACEMENT + lane] = pier_displacement
    return 1 << lane if flagged else 0


def at_rest(stiffnesses: Array, ground: float, dt: float) -> Array:
    """The states ``(group, row)`` at time zero, for ``stiffnesses`` ``(3, group × LANES)``.

    Those are of the bearings, of the bearings after yield, and of the pier.
    """
    bearing, post_yield, pier = stiffnesses.reshape(3, -1, LANES)
    damping = 2 * PIER_DAMPING_RATIO * np.sqrt(pier * PIER_MASS)
    yield_displacement = PIER_YIELD_FORCE / pier
    rows = {
        SIDE: 1.0,
        UNLOADING: pier,
        RELOADING: pier,
        PEAK: yield_displacement,
        OTHER_UNLOADING: pier,
        OTHER_PEAK: yield_displacement,
        # These cancel the first acceleration, −ground, in the displacement and the velocity.
        PIER_PREDICTOR: 0.25 * dt * dt * ground,
        PIER_STRIDE: 0.5 * dt * dt * ground,
        BEARING_STIFFNESS: bearing,
        POST_YIELD_STIFFNESS: post_yield,
        BEARING_STRENGTH: BEARING_YIELD_FORCE * (1 - post_yield / bearing),
        PIER_STIFFNESS: pier,
        DASHPOT: damping / dt,
        PIER_MOBILITY: 1 / (PIER_MASS + 0.5 * dt * damping),
    }
    states = np.zeros((len(pier), SQUARES))
    for row, values in rows.items():
        states[:, row : row + LANES] = values
    return states


@kernel(fastmath={"contract"})
def integrate(
    states: Array, ground: Array, dt: float, sweeps: int, rows: Indices, window: int, results: Array
) -> None:
    """Shake ``states`` by ``ground`` ``(time,)``, and fill ``results`` ``(n, len(rows), ...)``.

    They receive the ``rows`` of the state at every step if ``window`` is 0, and otherwise their
    sums of squares over each ``window`` steps. A step's first sweep starts from the accelerations
    of the step before, and each further sweep from those of the sweep before.
    """
    spare = np.zeros(_SAVED + _MEMORY + 8)
    state = spare[(-spare.ctypes.data % 64) // 8 :]  # A vector must not straddle cache lines.
    steps = results.shape[2] * max(window, 1)
    for group in range(len(states)):
        first = group * LANES
        used = min(LANES, len(results) - first)
        for entry in range(SQUARES):
            state[entry] = states[group, entry]
        column, left = 0, window
        for step in range(steps):
            for sweep in range(sweeps if step else 0):
                flags = 0
                if sweep == 0:
                    if sweeps > 1:
                        for entry in range(_MEMORY):
                            state[_SAVED + entry] = state[entry]
                    before = ground[step - 1]
                    for lane in range(LANES):
                        bearing, pier = accelerations(state, lane, before)
                        predict(state, lane, bearing, pier, dt)
                        flags |= deform(state, lane, bearing, pier, dt)
                else:
                    now = ground[step]
                    for lane in range(LANES):
                        bearing, pier = accelerations(state, lane, now)
                        for row in range(0, _MEMORY, LANES):
                            state[row + lane] = state[_SAVED + row + lane]
                        flags |= deform(state, lane, bearing, pier, dt)
                while flags:
                    change_branch(state, trailing_zeros(flags))
                    flags &= flags - 1

            if window == 0:
                for channel in range(len(rows)):
                    for lane in range(used):
                        results[first + lane, channel, step] = state[rows[channel] + lane]
                continue
            for channel in range(len(rows)):
                row = rows[channel] & (3 * LANES)
                for lane in range(LANES):
                    state[SQUARES + row + lane] += state[row + lane] * state[row + lane]
            left -= 1
            if left == 0:
                for channel in range(len(rows)):
                    for lane in range(used):
                        results[first + lane, channel, column] = state[
                            SQUARES + rows[channel] + lane
                        ]
                state[SQUARES:_SAVED] = 0.0
                column, left = column + 1, window
