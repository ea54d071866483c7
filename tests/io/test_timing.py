import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochupd.io.timing import UnevenTimes, resample, time_step
from stochupd.io.units import find_unit


@given(
    st.sampled_from([50, 60, 100, 128, 200, 256, 300, 400, 512, 1024, 2048]),
    st.integers(3, 7),
    st.integers(600, 5000),
    st.sampled_from([0.0, 0.25, 1000.0]),
)
def test_the_rate_is_recovered_from_rounded_stamps(rate, decimals, points, start):
    stamps = np.round(start + np.arange(points) / rate, decimals)
    assert time_step(stamps) == pytest.approx(1 / rate, rel=1e-12)


@pytest.mark.parametrize("rows", [1_000, 120_000, 1_200_000])
@pytest.mark.parametrize("dt", [0.01, 0.001, 0.005])
def test_long_records_have_their_step_but_no_row_may_be_lost(rows, dt):
    written, summed = np.round(dt * np.arange(rows), 3), np.cumsum(np.full(rows, dt))
    for stamps in (written, summed, 1.7e9 + written):
        assert time_step(stamps) == dt
        for lost in (1, rows // 2, rows - 2):
            with pytest.raises(UnevenTimes) as raised:
                time_step(np.delete(stamps, lost))
            assert raised.value.position == lost


def test_stamps_in_single_precision_or_with_jitter():
    exact = np.arange(20_000) * 0.005
    jitter = np.random.default_rng(0).uniform(-2e-4, 2e-4, len(exact))
    assert time_step(exact.astype("float32").astype(float)) == 0.005
    assert time_step(exact + jitter) == 0.005
    assert time_step(np.cumsum(np.full(20_000, 0.005))) == 0.005


@given(st.sampled_from([100, 128, 256]), st.integers(3, 6), st.integers(1, 998), st.booleans())
def test_a_lost_or_repeated_row_is_found(rate, decimals, row, lost):
    stamps = np.round(np.arange(1000) / rate, decimals)
    with pytest.raises(UnevenTimes) as caught:
        time_step(np.delete(stamps, row) if lost else np.insert(stamps, row, stamps[row]))
    assert caught.value.position == row + (not lost)


def test_steps_that_change_or_wander_are_refused():
    changing = np.cumsum([0.01] * 500 + [0.02] * 500)
    gappy = np.delete(np.arange(1000), np.random.default_rng(0).choice(1000, 60)) * 0.01
    for stamps in (changing, gappy, np.zeros(9), -np.arange(9.0)):
        with pytest.raises(UnevenTimes):
            time_step(stamps)


@pytest.mark.parametrize("new_dt", [0.01, 0.0137])
def test_going_down_keeps_low_frequencies_and_removes_those_that_would_alias(new_dt):
    time, new_time = np.arange(10_001) * 0.001, np.arange(int(10 / new_dt)) * new_dt
    low, high = (2 * np.pi * share / new_dt for share in (0.2, 0.55))
    found = resample(
        np.sin(low * time) + np.sin(high * time), 0.001, new_time, new_dt, smooth=False
    )
    assert np.abs(found - np.sin(low * new_time))[:-30].max() < 1e-3


def test_going_up_joins_records_by_lines_and_measurements_smoothly():
    time, new_time = np.arange(201) * 0.01, np.arange(2001) * 0.001
    values = np.sin(60 * time)
    joined = resample(values, 0.01, new_time, 0.001, smooth=False)
    assert joined == pytest.approx(np.interp(new_time, time, values), abs=1e-12)
    smooth = resample(values[None], 0.01, new_time, 0.001, smooth=True)
    assert smooth[0] == pytest.approx(np.sin(60 * new_time), abs=1e-3)


@pytest.mark.parametrize(
    ("spellings", "factor"),
    [
        (["G", "g's"], 9.80665),
        (["Gal", "gals", "cm/s^2", "CM/SEC/SEC", "cm/sec2", "cm/s**2", "cm s-2"], 0.01),
        (["m/s²", "m/s/s", "m·s⁻²", "m/sec^2"], 1),
        (["in/sec2", "inch/s2"], 0.0254),
    ],
)
def test_spellings_of_accelerations(spellings, factor):
    assert {find_unit(one) for one in spellings} == {("acceleration", factor)}
