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

#: As many as an integer has bits, since each lane's flag is one of them.
LANES = 64
(
    # The springs' memory, from which a repeated sweep must start again.
    BEARING_FORCE,
    BEARING_DISPLACEMENT,  # of the superstructure, relative to the top of the pier
    PIER_DISPLACEMENT,
    PIER_FORCE,  # its size; SIDE is its sign, and that of the slopes below
    SIDE,
    UNLOADING_SLOPE,
    RELOADING_SLOPE,  # of the line from where the force last changed sign to this side's peak
    RELOADING_INTERCEPT,
    PEAK,  # the largest displacement toward this side, and at least that of yield
    OTHER_UNLOADING_SLOPE,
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
    # Four rows: the window's sums of squares of the first four.
    SQUARES,
) = range(0, 22 * LANES, LANES)
_MEMORY = BEARING_PREDICTOR
_SAVED_MEMORY = SQUARES + 4 * LANES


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
    """The size of the pier's force, and whether it has left the yield plateau or changed sign.

    It is the least of three: the unloading line through the last point, the reloading line toward
    the earlier peak, and the yield force.
    """
    last, change = state[PIER_FORCE + lane], displacement - state[PIER_DISPLACEMENT + lane]
    unloading = last + state[UNLOADING_SLOPE + lane] * change
    reloading = state[RELOADING_INTERCEPT + lane] + state[RELOADING_SLOPE + lane] * displacement
    force = least(least(unloading, reloading), PIER_YIELD_FORCE)
    floor = PIER_YIELD_FORCE if last >= PIER_YIELD_FORCE else 0.0
    return force, force < floor


@inlined
def change_branch(state: Array, lane: int) -> None:
    """Correct a force that ``takeda_force`` has flagged, and set up the pier's next branch."""
    side, force = state[SIDE + lane], state[PIER_FORCE + lane]
    # Mirrored, so that the pier is on the positive side.
    displacement = side * state[PIER_DISPLACEMENT + lane]
    unloading = side * state[UNLOADING_SLOPE + lane]

    turning_point = displacement + (PIER_YIELD_FORCE - force) / unloading
    if turning_point > state[PEAK + lane]:  # A new peak, from which unloading is softer.
        stiffness = state[PIER_STIFFNESS + lane]
        ductility = turning_point * stiffness / PIER_YIELD_FORCE
        unloading = stiffness * ductility**-UNLOADING_EXPONENT
        force = PIER_YIELD_FORCE + unloading * (displacement - turning_point)
        state[PEAK + lane], state[UNLOADING_SLOPE + lane] = turning_point, side * unloading

    if force < 0:  # Through zero force: head for the peak of the other side.
        crossing = displacement - force / unloading
        other_peak = state[OTHER_PEAK + lane]
        reloading = PIER_YIELD_FORCE / (crossing + other_peak)
        force = least(reloading * (crossing - displacement), PIER_YIELD_FORCE)
        state[SIDE + lane] = -side
        state[RELOADING_SLOPE + lane] = -side * reloading
        state[RELOADING_INTERCEPT + lane] = reloading * crossing
        state[OTHER_PEAK + lane], state[PEAK + lane] = state[PEAK + lane], other_peak
        state[UNLOADING_SLOPE + lane] = state[OTHER_UNLOADING_SLOPE + lane]
        state[OTHER_UNLOADING_SLOPE + lane] = side * unloading
    state[PIER_FORCE + lane] = force


@inlined
def change_branches(state: Array, flags: int) -> None:
    while flags:
        change_branch(state, trailing_zeros(flags))  # type: ignore[call-arg]
        flags &= flags - 1


@inlined
def accelerations(state: Array, lane: int, ground: float) -> tuple[float, float]:
    """The equations of motion: the accelerations across the bearings, and across the pier."""
    bearing_force = state[BEARING_FORCE + lane]
    pier_force = state[SIDE + lane] * state[PIER_FORCE + lane]
    damping_force = state[DASHPOT + lane] * state[PIER_STRIDE + lane]
    on_pier = bearing_force - pier_force - damping_force - PIER_MASS * ground
    pier = on_pier * state[PIER_MOBILITY + lane]
    superstructure = bearing_force * (-1 / SUPERSTRUCTURE_MASS) - ground
    return superstructure - pier, pier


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


@inlined
def add_square(state: Array, row: int, lane: int) -> None:
    state[SQUARES + row + lane] += state[row + lane] * state[row + lane]


@inlined
def first_sweep(state: Array, ground: float, dt: float) -> int:
    """Take a step, guessing that the accelerations stay as they are. Returns the flags."""
    flags = 0
    for lane in range(LANES):
        add_square(state, BEARING_FORCE, lane)  # The usual output, and all but free here.
        bearing, pier = accelerations(state, lane, ground)
        predict(state, lane, bearing, pier, dt)
        flags |= deform(state, lane, bearing, pier, dt)
    return flags


@inlined
def further_sweep(state: Array, ground: float, dt: float) -> int:
    """Take the same step again, with the accelerations that the last sweep led to."""
    flags = 0
    for lane in range(LANES):
        bearing, pier = accelerations(state, lane, ground)
        for row in range(0, _MEMORY, LANES):
            state[row + lane] = state[_SAVED_MEMORY + row + lane]
        flags |= deform(state, lane, bearing, pier, dt)
    return flags


@inlined
def advance(state: Array, ground: Array, step: int, dt: float, sweeps: int) -> None:
    """Go from ``step`` to the next, solving Newmark's equations by fixed-point sweeps."""
    if sweeps > 1:
        for entry in range(_MEMORY):
            state[_SAVED_MEMORY + entry] = state[entry]
    change_branches(state, first_sweep(state, ground[step], dt))
    for _ in range(1, sweeps):
        change_branches(state, further_sweep(state, ground[step + 1], dt))


def at_rest(stiffnesses: Array, ground: float, dt: float) -> Array:
    """The states ``(group, entry)`` at time zero, of ``LANES`` samples each.

    ``stiffnesses`` ``(3, n)`` are of the bearings, the bearings after yield, and the pier. The last
    sample fills the spare lanes, so that every sample goes through the same instructions.
    """
    lanes = np.arange(-(-stiffnesses.shape[1] // LANES) * LANES).reshape(-1, LANES)
    bearing, post_yield, pier = stiffnesses.take(lanes, axis=1, mode="clip")
    damping = 2 * PIER_DAMPING_RATIO * np.sqrt(pier * PIER_MASS)
    yield_displacement = PIER_YIELD_FORCE / pier
    rows = {
        SIDE: 1.0,
        UNLOADING_SLOPE: pier,
        RELOADING_SLOPE: pier,
        PEAK: yield_displacement,
        OTHER_UNLOADING_SLOPE: -pier,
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
    states = np.zeros((len(pier), _SAVED_MEMORY))
    for row, values in rows.items():
        states[:, row : row + LANES] = values
    return states


@kernel(fastmath={"contract"})
def integrate(
    states: Array, ground: Array, dt: float, sweeps: int, rows: Indices, window: int, results: Array
) -> None:
    """Shake ``states`` by ``ground`` ``(time + 1,)``; fill ``results`` ``(n, len(rows), ...)``.

    ``rows`` are among the state's first four. The results are their values at every step if
    ``window`` is 0, and otherwise their sums of squares over each ``window`` steps.
    """
    spare = np.empty(_SAVED_MEMORY + _MEMORY + 8)
    state = spare[(-spare.ctypes.data % 64) // 8 :]  # A vector must not straddle cache lines.
    steps = max(window, 1)
    other_squares = False
    for row in rows:
        other_squares |= window > 0 and row != BEARING_FORCE
    for group in range(len(states)):
        samples = results[group * LANES : (group + 1) * LANES]
        for entry in range(_SAVED_MEMORY):
            state[entry] = states[group, entry]
        for column in range(results.shape[2]):
            for channel in range(0 if window else len(rows)):
                for lane in range(len(samples)):
                    sign = state[SIDE + lane] if rows[channel] == PIER_FORCE else 1.0
                    samples[lane, channel, column] = sign * state[rows[channel] + lane]
            for step in range(column * steps, (column + 1) * steps):
                if other_squares:
                    for lane in range(LANES):
                        add_square(state, BEARING_DISPLACEMENT, lane)
                        add_square(state, PIER_DISPLACEMENT, lane)
                        add_square(state, PIER_FORCE, lane)
                advance(state, ground, step, dt, sweeps)
            if window:
                for channel in range(len(rows)):
                    for lane in range(len(samples)):
                        samples[lane, channel, column] = state[SQUARES + rows[channel] + lane]
                state[SQUARES:_SAVED_MEMORY] = 0.0
