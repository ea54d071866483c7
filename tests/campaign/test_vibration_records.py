import numpy as np
import pytest

import stochupd
from stochupd.commands.run import build_study
from tests.methods.hierarchical.records import DT, campaign_tables, in_columns, record, write

VALUES = record(2.0, 200)


def study(observations, **changes):
    changes = {"segments": {"count": 2}, **changes}
    return build_study(stochupd.Campaign(**campaign_tables(observations, **changes)))


def altered(rows, column, value):
    values = VALUES.copy()
    values[rows, column] = value
    return values


def test_a_record_is_trimmed_centred_and_cut():
    made = study(in_columns(VALUES, start=1.0, end=3.5, remove_mean=True), segments={"duration": 1})
    assert [(one.name, one.start, one.points) for one in made.experiments] == [
        ("record #1", 1.0, 50),
        ("record #2", 2.0, 50),
    ]
    centred = VALUES[50:176] - VALUES[50:176].mean(axis=0)
    np.testing.assert_allclose(made.experiments[1].excitation.values, centred[50:100, 0])
    np.testing.assert_allclose(made.experiments[1].values[0, 0], centred[50:100, 1])
    assert "last 26 points" in " ".join(made.notes)


def test_several_forces_and_mixed_sensors_are_matched_by_name(tmp_path):
    values = np.random.default_rng(0).standard_normal((200, 4))
    file = write(tmp_path / "rig.csv", values, "Acceleration_2,P2 [kN],displacement_1,P1 [N]")
    response = {"outputs": ["displacement_1", "acceleration_2"], "forces": [1, 2]}
    made = study(
        {"file": file, "excitation": ["P1", "P2"], "dt": DT},
        model={"builtin": "shear_building", "response": response},
        parameters={"x1": {"uniform": [0.5, 1.5]}},
    )
    np.testing.assert_allclose(
        made.experiments[0].excitation.values, values[:100, [3, 1]] * [1, 1000]
    )
    np.testing.assert_allclose(made.experiments[0].values[0], values[:100, [2, 0]].T)


def test_free_vibration_needs_no_excitation():
    made = study({"values": VALUES[:, 1], "dt": DT, "free_vibration": True})
    assert not made.experiments[0].excitation.values.any()


@pytest.mark.parametrize(
    ("observations", "changes", "message"),
    [
        (in_columns(altered(slice(150, None), 1, np.nan)), {}, "differ in length.*200 and 150"),
        (in_columns(altered(slice(150, None), 0, np.nan)), {}, "differ in length.*150 and 200"),
        (in_columns(altered(slice(150, None), slice(2), np.nan)), {}, "row 151: a gap"),
        (
            in_columns(VALUES, excitation={"values": VALUES[:190, 0], "dt": DT}),
            {},
            "differ in length.*190 and 200",
        ),
        (in_columns(VALUES, excitation={"values": VALUES[:, 0], "dt": 0.01}), {}, "sampling rate"),
        (in_columns(altered(70, 0, np.nan)), {}, "row 71: a gap in column 1"),
        (in_columns(altered(slice(5, 99), 1, np.inf)), {}, "fewer than two.*gap"),
        (in_columns(VALUES), {"likelihood": {"tails": "student"}}, "tails: the hierarchical"),
        (in_columns(VALUES), {"likelihood": {"covariance": [[1]]}}, "covariance: the hierarchical"),
        (in_columns(VALUES, likelihood={"sd": 1}), {}, "sd: the hierarchical"),
        (in_columns(VALUES, inputs={"load": 1}), {}, "excitation cannot go with inputs"),
        (in_columns(VALUES, conditions={"frequency": 2}), {}, "can have no prior"),
        (in_columns(VALUES, conditions={"u0_1": 2}), {}, "initial state is estimated"),
        (in_columns(altered(70, 1, np.nan), drop_missing=True), {}, "fewer than two.*gap"),
        (in_columns(altered(slice(None), 1, 0.2)), {}, "dead channel: column 2"),
        (in_columns(altered(slice(None), 0, 0.0)), {}, "dead channel: the excitation"),
        (in_columns(altered(slice(None), 1, np.nan)), {}, "dead channel: column 2"),
        (in_columns(altered(slice(20, None), 1, 0.0)), {}, "dead channel: displacement"),
        (in_columns(VALUES), {"segments": {"count": 20}}, "too short.*10 points.*3 unknowns"),
        (in_columns(VALUES), {"segments": {"count": 500}}, "too short"),
        (in_columns(VALUES), {"segments": None}, "a single segment"),
        (in_columns(VALUES), {"segments": {"duration": 3}}, "a single segment"),
        (in_columns(VALUES), {"segments": {"duration": 30}}, "lasts 4 s"),
        (in_columns(VALUES, end=9), {}, "no stretch"),
        (in_columns(VALUES, dt=None), {}, "no time step"),
        (in_columns(VALUES, excitation=None), {}, "which column is the excitation"),
        (in_columns(VALUES, columns=1), {}, "both excitation and response"),
        (in_columns(VALUES, excitation_units="kN"), {}, "cannot be in 'kN'"),
        (in_columns(VALUES), {"initial_state": {"u0_1": {"uniform": [0, 1]}}}, "by itself"),
        (in_columns(VALUES), {"parameters": {"frequency": 2}}, "all are constants"),
        (in_columns(VALUES), {"model": {"builtin": "spring_mass"}}, "time histories"),
    ],
)
def test_bad_input_names_its_cause(observations, changes, message):
    with pytest.raises(stochupd.InputError, match=message):
        study(observations, **changes)


def test_lost_rows_are_a_gap_in_the_times(tmp_path):
    timed = np.delete(np.column_stack([DT * np.arange(200), VALUES]), slice(80, 90), axis=0)
    file = write(tmp_path / "rig.csv", timed, "time,base,displacement")
    with pytest.raises(stochupd.InputError, match=r"line 82.*not equally spaced"):
        study({"file": file, "excitation": "base"})


def test_an_own_model_must_answer_at_the_points_of_its_excitation():
    model = {"python": lambda frequency, damping, excitation, dt: {"x": excitation[1:]}}
    with pytest.raises(stochupd.InputError, match="returned 99 points"):
        study(in_columns(VALUES), model=model)
