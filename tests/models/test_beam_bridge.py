import numpy as np
import pytest

from stochupd.core.errors import InputError
from stochupd.models.motions import white_noise
from stochupd.models.record import Record
from stochupd.models.structures.beam_bridge import CHANNELS, BeamBridge
from stochupd.models.tally import counting
from tests.models.opensees import ops

PARTS = {
    "ky_A": 1.1,
    "ky_E": 0.9,
    "ktheta_A": 1.2,
    "ktheta_E": 0.85,
    "ei_AB": 0.95,
    "ei_BC": 1.05,
    "ei_CD": 0.9,
    "ei_DE": 0.95,
}
MOTION = Record(np.r_[0.0, white_noise(3, 2.0, 0.02, 1.0).values], 0.02)


def run(values, **options):
    model = BeamBridge(MOTION, **{"channels": list(CHANNELS), **options})
    return model.bind(list(values))(np.array([list(values.values())]))[0]


def opensees(span, damping, substeps=40):
    """All ten degrees of freedom, by Newmark's method."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node, mass in enumerate([8e3, 16e3, 16e3, 16e3, 8e3], 1):
        ops.node(node, (node - 1) * span / 4, 0.0, "-mass", 0.0, mass, 0.0)
        ops.fix(node, 1, 0, 0)
    ops.geomTransf("Linear", 1)
    for left, name in enumerate(["ei_AB", "ei_BC", "ei_CD", "ei_DE"], 1):
        ops.element("elasticBeamColumn", left, left, left + 1, 1.0, 1e6, PARTS[name], 1)
    for node, end in ((1, "A"), (5, "E")):
        ops.node(10 + node, *ops.nodeCoord(node))
        ops.fix(10 + node, 1, 1, 1)
        ops.uniaxialMaterial("Elastic", node, 1e7 * PARTS[f"ky_{end}"])
        ops.uniaxialMaterial("Elastic", node + 1, 1e5 * PARTS[f"ktheta_{end}"])
        ops.element("zeroLength", 10 + node, 10 + node, node, "-mat", node, node + 1, "-dir", 2, 3)
    ops.timeSeries("Path", 1, "-dt", MOTION.dt, "-values", *MOTION.values, 0.0)
    ops.pattern("UniformExcitation", 1, 2, "-accel", 1)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("FullGeneral")
    ops.test("NormDispIncr", 1e-12, 20)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    ops.eigen("-fullGenLapack", 5)
    ops.modalDamping(damping)
    history = [np.zeros(len(CHANNELS))]
    for ground in MOTION.values[1:]:
        assert ops.analyze(substeps, MOTION.dt / substeps) == 0
        history.append(
            [ops.nodeAccel(node, 2) + ground for node in range(1, 6)]
            + [ops.nodeDisp(node, dof) for dof in (2, 3) for node in range(1, 6)]
            + [ops.eleForce(spring, 6) for spring in (11, 15)]
        )
    ops.wipe()
    return np.transpose(history)


@pytest.mark.parametrize(("span", "damping"), [(4.0, 0.02), (6.0, 0.1)])
def test_every_channel_agrees_with_opensees(span, damping):
    expected = opensees(span, damping)
    errors = np.abs(run(PARTS, span=span, damping=damping) - expected).max(axis=1)
    assert np.all(errors < 5e-3 * np.abs(expected).max(axis=1))


def test_the_thetas_scale_the_parts_of_table_ii():
    deck = dict.fromkeys(["ei_AB", "ei_BC", "ei_CD", "ei_DE"], 0.7)
    m1 = run({"theta1": 1.1, "theta2": 0.9, "theta3": 2.0, "theta4": 0.7})
    assert np.allclose(m1, run({"ky_A": 1.1, "ky_E": 0.9, "ktheta_A": 2, "ktheta_E": 2, **deck}))
    thetas = {"theta1": 1.1, "theta2": 2.0, "theta3": 0.9, "theta4": 0.0, "theta5": 0.7}
    parts = {"ky_A": 1.1, "ky_E": 0.9, "ktheta_A": 2.0, "ktheta_E": 0.0, **deck}
    assert np.allclose(run(thetas, model_class="M2"), run(parts))


def test_a_bridge_without_stiffness_fails_alone_and_says_why():
    with counting() as tally:
        signals = BeamBridge(MOTION).bind(["theta4"])(np.array([[1.0], [0.0], [np.nan]]))
    assert np.isfinite(signals).all(axis=(1, 2)).tolist() == [True, False, False]
    assert tally.failures[0].reason == "a stiffness is not positive"


def test_another_record_gives_its_own_response():
    model = BeamBridge(MOTION).bind(["theta1"])
    doubled = model.excited_by(Record(2 * MOTION.values[:50], MOTION.dt))
    assert np.allclose(doubled(np.ones((1, 1))), 2 * model(np.ones((1, 1)))[..., :50])


def test_a_misspelt_output_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'rotation_A'"):
        BeamBridge(MOTION, channels=["rotaton_A"])
