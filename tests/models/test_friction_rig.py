import numpy as np
import pytest

from stochupd.models.structures.friction_rig import FrictionRig, phase_lag
from stochupd.models.tally import counting


def papers_phase(friction, r):
    """Lye's Algorithm 1: the FFT of Eq. 15 against that of Eq. 19."""
    u = np.sin(np.pi / r) / (r * (1 + np.cos(np.pi / r)))
    if friction > 1 / np.sqrt((u**2 + 1 / r**4) * (1 - r**2) ** 2):
        return np.nan
    amplitude = np.sqrt(1 / (1 - r**2) ** 2 - (friction * u) ** 2)
    t = np.linspace(0, np.pi, 4096, endpoint=False)
    half = amplitude * np.cos(t) + friction * u * np.sin(t)
    half += friction * (1 - np.cos(t / r) - u * r * np.sin(t / r))
    eta = np.arctan2(-friction * u * (1 - r**2), amplitude * (1 - r**2))
    response = np.fft.fft(np.r_[half, -half])[1]
    forcing = np.fft.fft(np.cos(np.r_[t, t + np.pi] + eta))[1]
    return np.degrees(np.angle(forcing / response))


def test_the_closed_form_is_the_papers_fft_and_sticks_where_it_does():
    frictions, ratios = np.linspace(0.01, 0.9, 12), np.linspace(0.23, 2.5, 23)
    expected = [[papers_phase(friction, r) for r in ratios] for friction in frictions]
    assert 0.2 < np.isnan(expected).mean() < 0.8
    np.testing.assert_allclose(phase_lag(frictions[:, None], ratios), expected, atol=1e-4)


def test_the_phase_is_that_of_the_integrated_equation_of_motion():
    friction, r, steps = 0.4344, np.array([0.644, 1.937]), 1000
    x, v, harmonic, dt = np.zeros(2), np.zeros(2), 0, 2 * np.pi / steps
    for step in range(40 * steps):
        free = v + dt * (np.cos(step * dt) - x) / r**2
        if step >= 39 * steps:
            harmonic += x * np.exp(-1j * step * dt)
        x, v = x + dt * (v := free - dt * friction / r**2 * np.sign(free + v)), v
    np.testing.assert_allclose(phase_lag(friction, r), -np.degrees(np.angle(harmonic)), atol=0.3)


def test_resonance_has_a_finite_phase():
    at, below = phase_lag(0.3, np.array([1.0, 1 - 1e-7]))
    assert at == pytest.approx(below, abs=1e-3)


def test_sticking_is_no_failure_and_the_ratios_follow_the_natural_frequency():
    rig = FrictionRig(2.5, [2.0, 6.0], [0.644, 1.937]).bind(["friction_force", "natural_frequency"])
    with counting() as tally:
        slipping, sticking = rig(np.array([[1.086, 4.0], [2.4, 4.0]]))
    np.testing.assert_allclose(slipping, [32.599, 146.722, 0.5, 1.5], atol=1e-3)
    assert np.isnan(sticking).all()
    assert not tally.failures
