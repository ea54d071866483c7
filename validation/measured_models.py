"""Models of the measured column, coupons, friction rig and Silverbox, for one run each."""

import math

import numpy as np
from numba import njit

_HEIGHT, _AXIAL_LOAD, _RIGIDITY = 1.6, 744.0, 3e7 * 0.4**4 / 12
_MASS, _FRICTION_STEP = 3.0799, 1 / 250
SILVERBOX_STEP = 1 / 610.35
COLUMN_RANGES = {"crack": [0.05, 0.8], "Mp": [100, 500], "Mc": [100, 600]}
COUPON_RANGES = {"fy": [300, 700], "E": [15e4, 26e4], "b": [0, 0.05], "cR1": [0.5, 0.98]}
COUPON_RANGES |= {"cR2": [0.01, 0.3], "a1": [0, 0.1], "a3": [0, 0.1]}


@njit(cache=True)
def _peak_oriented(
    rotations: np.ndarray, stiffness: float, strength: float, hardening: float
) -> np.ndarray:
    """A bilinear spring that unloads elastically, and reloads toward its earlier peak."""
    yielding, moments = strength / stiffness, np.empty(len(rotations))
    peaks, origins, before, moment = np.full(2, yielding), np.zeros(2), 0.0, 0.0
    for point, rotation in enumerate(rotations):
        side, sign = (0, 1.0) if rotation >= before else (1, -1.0)
        if sign * moment <= 0:
            origins[side] = sign * (before - moment / stiffness)
        peaks[side] = max(peaks[side], sign * rotation)
        top = strength + hardening * (peaks[side] - yielding)
        reloading = top * (sign * rotation - origins[side]) / (peaks[side] - origins[side])
        elastic = sign * (moment + stiffness * (rotation - before))
        moment, before = sign * min(elastic, max(reloading, 0.0)), rotation
        moments[point] = moment
    return moments


def column(crack: float, Mp: float, Mc: float, displacement: np.ndarray) -> dict[str, np.ndarray]:
    """A cantilever with a yielding base spring, in kN and m. In series they act as one spring."""
    spring, shaft = 30 * _RIGIDITY * crack / _HEIGHT, _HEIGHT / (3.3 * _RIGIDITY * crack)
    hardening = (Mc - Mp) / (0.1 - Mp / spring + (Mc - Mp) * shaft)
    moments = _peak_oriented(displacement / _HEIGHT, 1 / (1 / spring + shaft), Mp, hardening)
    return {"force": (moments - _AXIAL_LOAD * displacement) / _HEIGHT}


@njit(cache=True)
def _menegotto_pinto(strains: np.ndarray, values: np.ndarray) -> np.ndarray:
    strength, modulus, ratio, first, second, compression, tension = values
    yielding, stresses = strength / modulus, np.zeros(len(strains))
    least, most, sign = -yielding, yielding, 0.0
    strain = stress = turn = turn_stress = corner = corner_stress = excursion = 0.0
    for point, target in enumerate(strains):
        if (target - strain) * sign < 0 or (sign == 0 and target != strain):
            virgin, sign = sign == 0, math.copysign(1.0, target - strain)
            turn, turn_stress, least, most = strain, stress, min(least, strain), max(most, strain)
            growth = 0.0 if virgin else tension if sign > 0 else compression
            shift = sign * (1 + growth * ((most - least) / (2 * yielding)) ** 0.8)
            corner = shift * yielding + (turn - turn_stress / modulus) / (1 - ratio)
            corner_stress = turn_stress + modulus * (corner - turn)
            excursion = abs((most if sign > 0 else least) - corner) / yielding
        if sign:
            curvature = 20 * (1 - first * excursion / (second + excursion))
            share = (target - turn) / (corner - turn)
            curve = share / (1 + abs(share) ** curvature) ** (1 / curvature)
            stress = turn_stress + (corner_stress - turn_stress) * (
                ratio * share + (1 - ratio) * curve
            )
        strain, stresses[point] = target, stress
    return stresses


def coupon(strain: np.ndarray, **values: float) -> dict[str, np.ndarray]:
    """The Giuffré–Menegotto–Pinto law with isotropic hardening, in MPa."""
    ordered = [values[name] for name in ("fy", "E", "b", "cR1", "cR2", "a1", "a3")]
    return {"stress": _menegotto_pinto(strain, np.array(ordered))}


@njit(cache=True)
def _sliding(base: np.ndarray, k: float, c: float, force: float, x: float, v: float) -> np.ndarray:
    found, step = np.full(len(base), x), _FRICTION_STEP / 8
    for point in range(1, len(base)):
        speed = (base[point] - base[point - 1]) / _FRICTION_STEP
        for part in range(8):
            free = v - step / _MASS * (
                k * (x - base[point - 1] - speed * step * part) + c * (v - speed)
            )
            v = math.copysign(max(abs(free) - step * force / _MASS, 0.0), free)
            x += step * v
        found[point] = x
    return found


def friction(
    k: float, c: float, force: float, offset: float, x0: float, v0: float, y: np.ndarray
) -> dict[str, np.ndarray]:
    """A mass that rubs against a wall, on a spring to the base ``y``. Lengths are in mm."""
    return {"x": _sliding(y, k, c, 1000 * force, x0, v0) + offset}


@njit(cache=True)
def _duffing(u: np.ndarray, m: float, d: float, a: float, b: float) -> np.ndarray:
    found, y, v, step = np.zeros(len(u)), 0.0, 0.0, SILVERBOX_STEP / 8
    for point in range(1, len(u)):
        for part in range(8):
            load = u[point - 1] + (u[point] - u[point - 1]) * (part + 0.5) / 8
            y += step / 2 * v
            v += step * (load - d * v - a * y - b * y**3) / (m + step * d / 2)
            y += step / 2 * v
        found[point] = y
    return found


def silverbox(m: float, d: float, a: float, b: float, u: np.ndarray) -> dict[str, np.ndarray]:
    """The Duffing oscillator m y″ + d y′ + a y + b y³ = u, from rest."""
    return {"y": _duffing(u, m, d, a, b)}
