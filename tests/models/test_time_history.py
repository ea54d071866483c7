import numpy as np
import pytest
from scipy import signal

from stochupd.campaign.models.response import ResponseTable
from stochupd.core.errors import InputError
from stochupd.models.record import Record
from stochupd.models.structures.linear import LinearStructure, Substructures
from stochupd.models.structures.oscillator import SPRING_AND_MASS, Oscillator
from stochupd.models.tally import counting

QUANTITIES = ["displacement", "velocity", "acceleration", "relative_acceleration"]
LOWER, UPPER = np.array([[900.0, 0], [0, 0]]), 700 * np.array([[1.0, -1], [-1, 1]])
DASHPOT = np.array([[3.0, -1], [-1, 1]])
FRAME = LinearStructure(
    Substructures(np.diag([2.0, 0]), {"m": np.diag([0, 1.5])}),
    Substructures(np.zeros((2, 2)), {"a": LOWER, "b": UPPER}),
    {"m": 1.0, "a": 1.0, "b": 1.0, "c": 1.0},
    Substructures(np.zeros((2, 2)), {"c": DASHPOT}),
)
ROW, STATE = np.array([1.2, 0.8, 1.1, 0.7]), np.array([0.01, -0.02, 0.3, 0.1])


def noise(*shape):
    return Record(np.random.default_rng(0).standard_normal(shape), 0.02)


def oscillator(record, **keys):
    return ResponseTable(**keys).simulator(SPRING_AND_MASS, record, Oscillator)


@pytest.mark.parametrize("forces", [None, [2, 1]])
def test_response_equals_scipy_lsim(forces):
    record = noise(400) if forces is None else noise(400, 2)
    model = ResponseTable(quantity=QUANTITIES, forces=forces).simulator(FRAME, record)
    ours = model.bind([*"mabc", *model.initial_state])(np.r_[ROW, STATE][None])[0]
    inverse = np.diag(1 / np.array([2.0, 1.5 * 1.2]))
    restoring = -inverse @ np.hstack([0.8 * LOWER + 1.1 * UPPER, 0.7 * DASHPOT])
    driving = -np.ones((2, 1)) if forces is None else inverse[:, ::-1]
    none = 0 * driving
    system = (
        np.vstack([np.eye(4)[2:], restoring]),
        np.vstack([none, driving]),
        np.vstack([np.eye(4), restoring, restoring]),
        np.vstack([none, none, none if forces is None else driving, driving]),
    )
    expected = signal.lsim(system, record.values, model.outputs.time, STATE)[1].T
    np.testing.assert_allclose(ours, expected, atol=1e-10)


def test_free_vibration_of_the_oscillator_has_its_closed_form():
    model = oscillator(Record(np.zeros(300), 0.05), quantity="displacement")
    ours = model.bind(["frequency", "damping"], {"v0_1": 2.0})(np.array([[1.5, 0.03]]))[0, 0]
    time, circular = model.outputs.time, 3 * np.pi
    damped = circular * np.sqrt(1 - 0.03**2)
    expected = 2 / damped * np.exp(-0.03 * circular * time) * np.sin(damped * time)
    np.testing.assert_allclose(ours, expected, atol=1e-13)


def test_the_oscillator_takes_a_stiffness_in_place_of_its_frequency():
    model = oscillator(noise(200), forces=1)
    by_stiffness = model.bind(["mass", "stiffness"])(np.array([[3.0, 3 * (4 * np.pi) ** 2]]))
    np.testing.assert_allclose(by_stiffness, model.bind(["mass", "frequency"])([[3.0, 2.0]]))
    with pytest.raises(InputError, match="not both"):
        model.bind(["frequency"], {"stiffness": 1.0})


@pytest.mark.parametrize(
    ("model", "names", "row"),
    [
        (ResponseTable(quantity=QUANTITIES).simulator(FRAME, noise(300)), "mabc", ROW),
        (
            oscillator(noise(300), quantity=QUANTITIES, forces=1),
            ["frequency", "damping", "mass"],
            np.array([2.0, 0.04, 1.3]),
        ),
    ],
)
def test_sensitivities_agree_with_finite_differences(model, names, row):
    state = STATE[: len(model.initial_state)]
    signals, derivatives = model.bind(names).sensitivities(row, state)
    run, point = model.bind([*names, *model.initial_state]), np.r_[row, state]
    steps = 1e-6 * np.eye(len(point))
    differences = np.moveaxis(run(point + steps) - run(point - steps), 0, -1) / 2e-6
    np.testing.assert_allclose(signals, run(point[None])[0], atol=1e-11)
    scale = np.abs(differences).max(axis=1, keepdims=True)
    np.testing.assert_allclose(derivatives / scale, differences / scale, atol=1e-6)


def test_a_row_that_is_no_structure_fails_alone_with_its_reason():
    model = ResponseTable().simulator(FRAME, noise(50)).bind(["m", "a"])
    with counting() as tally:
        signals = model(np.array([[1, 1], [0, 1], [1, -2], [1, np.nan]]))
    assert np.isfinite(signals).all(axis=(1, 2)).tolist() == [True, False, False, False]
    for failure, word in zip(tally.failures, ["mass", "stiffness", "finite"], strict=True):
        assert word in failure.reason


@pytest.mark.parametrize(
    ("keys", "record", "message"),
    [
        ({"dofs": [3]}, noise(9), "no degree of freedom 3"),
        ({"outputs": ["velocity2"]}, noise(9), "Did you mean 'velocity_2'"),
        ({"influence": [1.0]}, noise(9), "1 entries"),
        ({"forces": [1, 2]}, noise(9), "takes 2 force"),
        ({}, None, "no excitation"),
    ],
)
def test_a_wrong_response_table_is_refused(keys, record, message):
    with pytest.raises(InputError, match=message):
        ResponseTable(**keys).simulator(FRAME, record).probed(np.ones((1, 1)))
