"""Seeded synthetic excitations: a spectrum-compatible earthquake, and white noise."""

from collections.abc import Callable

import numpy as np

from stochupd.core.arrays import Array, Indices, stream
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_STEPS
from stochupd.models.record import Record

SPECTRUM_DAMPING = 0.05
#: The earthquake is made at this step, so that a finer one gives the same motion.
_DESIGN_DT = 0.01
_LONGEST_DT = 0.02
_DURATIONS = (10.0, 300.0)
_PERIODS = np.geomspace(0.08, 5.0, 100)
_BAND_HZ = (0.1, 15.0)
_FILTERINGS = 5
_CORRECTIONS = 25
#: Tikhonov term, relative to the diagonal: neighbouring periods need nearly the same correction.
_REGULARISATION = 0.5


def type_ii_spectrum(periods: Array) -> Array:
    """The target: peak absolute acceleration in m/s², at 5 % damping, for ``periods`` in s."""
    return np.minimum(17.5, np.minimum(32.24 * periods ** (2 / 3), 23.71 * periods ** (-5 / 3)))


def type_ii_motion(seed: int = 1, duration: float = 40.0, dt: float = _DESIGN_DT) -> Record:
    """A synthetic ground acceleration in m/s² whose response spectrum is ``type_ii_spectrum``."""
    points = _points(duration, dt)
    if not _DURATIONS[0] <= duration <= _DURATIONS[1] or dt > _LONGEST_DT:
        raise InputError(
            f"a generated type_ii motion needs a duration of {_DURATIONS[0]:g} to "
            f"{_DURATIONS[1]:g} s and a dt of at most {_LONGEST_DT:g} s to match its spectrum, "
            f"not {duration:g} s and {dt:g} s."
        )
    design_dt = max(dt, _DESIGN_DT)
    time = np.arange(_points(duration, design_dt)) * design_dt
    motion = _match_spectrum(time, stream(seed, "type_ii"))
    values = np.interp(np.arange(points) * dt, time, motion)
    return Record(values, dt, f"synthetic type II motion, seed {seed}")


def white_noise(seed: int, duration: float, dt: float, rms: float) -> Record:
    """Independent Gaussian values with mean zero and deviation ``rms``."""
    values = stream(seed, "white_noise").normal(0.0, rms, _points(duration, dt))
    return Record(values, dt, f"synthetic white noise, seed {seed}")


def _points(duration: float, dt: float) -> int:
    if not 1 <= duration / dt <= MAX_STEPS:
        raise InputError(
            f"a duration of {duration:g} s at a step of {dt:g} s is not between 1 and "
            f"{MAX_STEPS:,} steps. Both are in seconds."
        )
    return round(duration / dt) + 1


def _envelope(time: Array) -> Array:
    """Build-up, strong shaking, and an exponential decay to 1 % at the end."""
    share = time / time[-1]
    return np.minimum((share / 0.08) ** 2, 0.01 ** (np.maximum(share - 0.3, 0) / 0.7))


def _drift_remover(time: Array, envelope: Array) -> Callable[[Array], Array]:
    """A baseline correction. It removes slow polynomial trends, so the ground ends at rest."""
    degree = round(time[-1] / _PERIODS[-1]) - 1
    moments = np.polynomial.legendre.legvander(2 * time / time[-1] - 1, degree).T
    drifts = np.linalg.solve(moments * envelope @ moments.T, moments * envelope)
    return lambda motion: motion - (moments @ motion) @ drifts


def _match_spectrum(time: Array, rng: np.random.Generator) -> Array:
    """Enveloped noise, filtered toward the target spectrum and then corrected in time."""
    points, dt = len(time), time[1]
    # Long enough for the slowest oscillator to ring down before the transform wraps round.
    padded = 1 << (points + round(40.0 / dt)).bit_length()
    frequencies = np.fft.rfftfreq(padded, dt)
    tuning = frequencies * _PERIODS[:, None]
    restoring = 1 + 2j * SPECTRUM_DAMPING * tuning
    # In units of the target. The sinc is the effect of joining the points by straight lines.
    gains = restoring / (restoring - tuning**2) * np.sinc(frequencies * dt) ** 2
    gains /= type_ii_spectrum(_PERIODS)[:, None]
    envelope = _envelope(time)
    without_drift = _drift_remover(time, envelope)

    def peaks(motion: Array) -> tuple[Array, Indices]:
        responses = np.fft.irfft(gains * np.fft.rfft(motion, padded))
        at = np.abs(responses).argmax(axis=1, keepdims=True)
        return np.take_along_axis(responses, at, axis=1)[:, 0], at

    in_band = (frequencies >= _BAND_HZ[0]) & (frequencies <= _BAND_HZ[1])
    amplitudes = in_band * np.exp(2j * np.pi * rng.random(len(frequencies)))
    for _ in range(_FILTERINGS):
        motion = without_drift(envelope * np.fft.irfft(amplitudes)[:points])
        amplitudes /= np.interp(frequencies, 1 / _PERIODS[::-1], np.abs(peaks(motion)[0][::-1]))

    # Filtering stalls some 20 % from the target. Each peak is linear in the motion, though, so
    # take the least change under the envelope that brings all of them to it, with some damping.
    impulse_responses = np.fft.irfft(gains)
    for _ in range(_CORRECTIONS):
        heights, at = peaks(motion)
        slopes = np.take_along_axis(impulse_responses, at - np.arange(points), axis=1)
        wavelets = slopes * envelope
        effects = slopes @ wavelets.T
        effects += _REGULARISATION * np.diag(np.diag(effects))
        change = np.linalg.solve(effects, np.sign(heights) - heights) @ wavelets
        motion = without_drift(motion + change)
    return motion
