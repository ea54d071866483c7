import numpy as np
import pytest
from scipy import signal

from stochupd.core.errors import InputError
from stochupd.models.motions import type_ii_motion, type_ii_spectrum, white_noise

#: Not the periods at which the motion was matched.
PERIODS = np.geomspace(0.1, 4.0, 57)


def response_spectrum(record, periods):
    """Peak absolute acceleration at 5 %, exact for a record that is linear between its points."""
    peaks = []
    for omega in 2 * np.pi / periods:
        oscillator = ([0.1 * omega, omega**2], [1, 0.1 * omega, omega**2])
        numerator, denominator, _ = signal.cont2discrete(oscillator, record.dt, "foh")
        peaks.append(np.abs(signal.lfilter(numerator[0], denominator, record.values)).max())
    return np.array(peaks)


def test_target_spectrum_has_its_three_branches():
    expected = [32.24 * 0.2 ** (2 / 3), 17.5, 17.5, 23.71 * 2 ** (-5 / 3)]
    np.testing.assert_allclose(type_ii_spectrum(np.array([0.2, 0.41, 1.19, 2.0])), expected)


@pytest.mark.parametrize(
    ("seed", "duration", "dt"), [(1, 40, 0.01), (2, 40, 0.01), (3, 20, 0.002), (4, 60, 0.01)]
)
def test_motion_has_the_target_spectrum(seed, duration, dt):
    ratios = response_spectrum(type_ii_motion(seed, duration, dt), PERIODS)
    ratios /= type_ii_spectrum(PERIODS)
    assert np.abs(ratios - 1).max() < 0.15
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.05


def test_motion_starts_and_ends_at_rest():
    motion = type_ii_motion()
    velocity = np.cumsum(motion.values) * motion.dt
    displacement = np.cumsum(velocity) * motion.dt
    assert (len(motion.values), motion.values[0]) == (4001, 0)
    assert abs(velocity[-1]) < 1e-9 and abs(displacement[-1]) < 1e-9
    assert np.abs(displacement).max() < 1.0


def test_the_seed_alone_decides_the_motion():
    coarse = type_ii_motion(5, 20, 0.01).values
    np.testing.assert_allclose(type_ii_motion(5, 20, 0.001).values[::10], coarse, atol=1e-10)
    assert abs(np.corrcoef(coarse, type_ii_motion(6, 20, 0.01).values)[0, 1]) < 0.5


def test_white_noise_is_white():
    values = white_noise(1, 400, 0.01, 2.5).values
    error = len(values) ** -0.5
    assert len(values) == 40_001
    assert np.std(values) == pytest.approx(2.5, rel=4 * error)
    for lag in (1, 2, 7):
        assert abs(np.corrcoef(values[lag:], values[:-lag])[0, 1]) < 4 * error
    np.testing.assert_array_equal(values, white_noise(1, 400, 0.01, 2.5).values)


@pytest.mark.parametrize(("duration", "dt"), [(2, 0.01), (40, 0.1), (40, 1e-9), (0.01, 40)])
def test_a_motion_that_cannot_be_made_is_refused(duration, dt):
    with pytest.raises(InputError, match="duration"):
        type_ii_motion(1, duration, dt)
