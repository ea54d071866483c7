import numpy as np
import pytest
from scipy import linalg, signal
from scipy.stats import special_ortho_group

from stochupd.campaign.file import validate
from stochupd.campaign.models.choice import model_class
from stochupd.core.errors import InputError
from stochupd.models.structures.linear import LinearStructure, Substructures
from stochupd.models.structures.modal import ModalSimulator
from stochupd.models.tally import counting

FRAME = {"masses": [5.63, 6.03, 4.66], "stiffnesses": [20.88e3, 22.37e3, 24.21e3]}
NOISE = {"generated": "white_noise", "duration": 2, "dt": 0.005}


def builtin(name, **keys):
    return validate(model_class(name), {"builtin": name, **keys}, None, "model").simulator()


def hertz(eigenvalues):
    return np.sqrt(eigenvalues) / (2 * np.pi)


def general_model(size):
    """A model whose parameters are the entries of K's lower triangle, and then of M's."""
    sums = []
    for kind in "km":
        terms = {}
        for row, column in zip(*np.tril_indices(size), strict=True):
            terms[f"{kind}{row}{column}"] = term = np.zeros((size, size))
            term[row, column] = term[column, row] = 1
        sums.append(Substructures(np.zeros((size, size)), terms))
    nominal = {name: float(name[1] == name[2]) for one in sums for name in one.terms}
    model = ModalSimulator(LinearStructure(sums[1], sums[0], nominal), size).bind(list(nominal))
    lower = (slice(None), *np.tril_indices(size))
    return lambda stiffness, mass: model(np.hstack([stiffness[lower], mass[lower]]))


def test_published_frequencies():
    spring_mass = builtin("spring_mass").bind(["k1", "k2", "k3"])
    np.testing.assert_allclose(
        spring_mass([[4, 5, 6]])[0], [0.484921, 0.92528, 1.235383], atol=1e-6
    )
    assert spring_mass.outputs.channels == ("f1", "f2", "f3")
    frame = builtin("shear_building", **FRAME).bind(["x1"])
    np.testing.assert_allclose(frame([[1]])[0], [4.545, 13.023, 18.210], atol=1e-3)


def test_the_default_building_by_its_characteristic_equation():
    k1, k2, m1, m2 = 29.7e6 * 1.3, 29.7e6 * 0.65, 16_531, 16_131
    roots = np.sort(np.roots([m1 * m2, -(m1 * k2 + m2 * (k1 + k2)), k1 * k2]))
    model = builtin("shear_building").bind(["x1", "x2"])
    np.testing.assert_allclose(model([[1.3, 0.65]])[0], hertz(roots), rtol=1e-14)


@pytest.mark.parametrize("floors", [1, 2, 3, 4, 12, 60])
def test_a_uniform_building_has_its_closed_form_modes(floors):
    modes = min(floors, 3)
    keys = {"masses": [2.0] * floors, "stiffnesses": [800.0] * floors, "modes": modes}
    angles = (2 * np.arange(1, modes + 1) - 1) * np.pi / (2 * floors + 1)
    frequencies = 40 * np.sin(angles / 2) / (2 * np.pi)
    model = builtin("shear_building", **keys).bind(["x1"])
    np.testing.assert_allclose(model([[1]])[0], frequencies, rtol=1e-11)
    if floors == 1:
        return
    shapes = np.sin(np.outer(angles, [floors, 1]))  # Positive at floor 1, the last sensor.
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    model = builtin("shear_building", **keys, sensors=[floors, 1]).bind(["x1"])
    assert model.outputs.channels[modes : modes + 3] == (
        f"phi1_{floors}",
        "phi1_1",
        f"phi2_{floors}",
    )
    np.testing.assert_allclose(model([[1]])[0], [*frequencies, *shapes.ravel()], rtol=1e-10)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_full_matrices_agree_with_lapack(size):
    factors = np.random.default_rng(size).normal(size=(2, 300, size, size + 3))
    stiffness, mass = factors @ factors.swapaxes(2, 3)
    stiffness *= 1e9
    exact = np.array([linalg.eigvalsh(k, m) for k, m in zip(stiffness, mass, strict=True)])
    np.testing.assert_allclose(general_model(size)(stiffness, mass), hertz(exact), rtol=1e-10)


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-8, 1e-11, 1e-15, 0])
def test_close_and_repeated_eigenvalues_keep_every_digit(gap):
    """The trigonometric solution of the cubic is off by 1e-8 here."""
    spectra = [[1, 1 + gap], [1, 1 + gap, 3], [1, 3, 3 + gap], [2, 2 + gap, 2 + 3 * gap]]
    for spectrum in spectra:
        size = len(spectrum)
        turns = special_ortho_group.rvs(size, size=200, random_state=1)
        turns[0] = np.eye(size)
        stiffness = turns * spectrum @ turns.swapaxes(1, 2)
        found = general_model(size)(stiffness, np.tile(np.eye(size), (200, 1, 1)))
        assert np.abs(found / hertz(spectrum) - 1).max() < 4e-15
        assert (np.diff(found) >= 0).all()


@pytest.mark.parametrize(("floors", "sensors"), [(2, None), (3, None), (3, [1, 3]), (45, [1, 2])])
@pytest.mark.filterwarnings("error")
def test_rows_are_independent_and_bad_ones_fail(floors, sensors):
    keys = {"masses": [1.0] * floors, "stiffnesses": [1e3] * floors, "sensors": sensors}
    model = builtin("shear_building", **keys, modes=2).bind(["x1", "x2"])
    rows = np.random.default_rng(1).uniform(0.5, 1.5, (70, 2))
    rows[[5, 6, 66]] = [[-0.1, 1], [np.nan, 1], [1, np.inf]]
    with counting() as tally:
        together = model(rows)
    assert np.flatnonzero(np.isnan(together[:, 0])).tolist() == [5, 6, 66]
    assert all("not positive definite" in failure.reason for failure in tally.failures)
    np.testing.assert_array_equal(np.vstack([model(row[None]) for row in rows]), together)
    assert model(rows[:0]).shape == (0, together.shape[1])


@pytest.mark.parametrize("mass", [0.0, -0.5])
def test_a_mass_must_be_positive(mass):
    assert np.isnan(builtin("spring_mass").bind(["m2"])([[mass]])).all()


def test_time_histories_have_the_modal_damping_of_eq_39():
    """Under the nominal stiffness the modes are uncoupled, each with 2 ξ c (2π f) as its damper."""
    ratios, frequencies, factors = [0.0239, 0.0087, 0.0065], [4.23, 12.78, 18.65], [1.5, 0.5, 3]
    model = builtin(
        "shear_building",
        **FRAME,
        response={"quantity": "displacement", "dofs": 3},
        ground_motion=NOISE,
        damping_ratios=ratios,
        damping_frequencies=frequencies,
    ).bind(["c1", "c2", "c3"])
    k1, k2, k3 = FRAME["stiffnesses"]
    stiffness = [[k1 + k2, -k2, 0], [-k2, k2 + k3, -k3], [0, -k3, k3]]
    eigenvalues, shapes = linalg.eigh(stiffness, np.diag(FRAME["masses"]))
    dampers = 4 * np.pi * np.prod([ratios, frequencies, factors], axis=0)
    exact = 0
    for eigenvalue, damper, shape in zip(eigenvalues, dampers, shapes.T, strict=True):
        mode = ([-shape @ FRAME["masses"] * shape[2]], [1, damper, eigenvalue])
        exact += signal.lsim(mode, model.excitation.values, model.outputs.time)[1]
    np.testing.assert_allclose(model([factors])[0, 0], exact, atol=1e-9 * np.abs(exact).max())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"masses": [1, 2, 3]}, "3 masses but 2 stiffnesses"),
        ({"masses": [1, -2]}, "greater than 0"),
        ({"modes": 3}, "only 2 elastic modes"),
        ({"sensors": [1, 3]}, "no degree of freedom 3"),
        ({"sensors": [2, 2]}, "twice"),
        ({"ground_motion": NOISE}, r"Add a \[model.response\]"),
        ({"response": {}, "modes": 1}, "modes is for modes"),
        ({"response": {}, "damping_ratios": [0.02]}, "has 1 entries"),
        ({"response": {}, "damping_ratios": 2}, "less than 1"),
        ({"response": {}, "force": NOISE}, "where the force acts"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        builtin("shear_building", **keys)
