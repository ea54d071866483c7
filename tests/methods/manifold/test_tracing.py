from dataclasses import replace

import numpy as np
import pytest

from stochupd.commands.campaign import tables_of
from stochupd.methods.manifold.point import Point
from stochupd.methods.manifold.tracing import BranchTracer
from tests.methods.manifold.problems import SQUARE, campaign, noisy
from validation.known_manifolds import KNOWN
from validation.manifold import means_and_deviations

CUBE = {name: {"uniform": [-1, 1]} for name in "abc"}
#: Points 1 to 13 across, and X−, X+, Y−, Y+ down. 0 is an empty place.
TABLE_I = [
    [2, 6, 1, 7, 8, 0, 0, 0, 3, 4, 5, 0, 0],
    [3, 1, 9, 10, 11, 2, 4, 5, 0, 0, 0, 0, 0],
    [4, 7, 10, 12, 1, 0, 0, 2, 0, 0, 3, 0, 5],
    [5, 8, 11, 1, 13, 0, 2, 0, 0, 3, 0, 4, 0],
]


def trace_from_the_centre(context, function, observed, step):
    study = tables_of(campaign(function, observed, CUBE, likelihood={"sd": 1.0})).study()
    fit = study.measure_of_fit(study.experiments)
    centre = np.zeros(3)
    first = Point.at(fit, centre, fit.residuals(centre[None])[0]).with_dimension(2)
    return fit, BranchTracer(context, fit, 1e-3).trace("test", first, np.full(2, step), [], 1000)


def test_the_first_13_points_of_a_flat_manifold_have_the_neighbours_of_table_i(context):
    _, branch = trace_from_the_centre(context, lambda a, b, c: 1e3 * (a + 2 * b - c), [[0.0]], 0.3)
    links = branch.neighbours()[:13] + 1
    assert np.where(links <= 13, links, 0).T.tolist() == TABLE_I
    assert [parent + 1 for parent in branch.parents[:13]] == [0, 1, 1, 1, 1, 2, 2, 2, 3, 3, 3, 4, 5]


def test_the_grid_keeps_its_orientation_where_tangent_eigenvalues_cross(context):
    def outputs(a, b, c):
        return np.column_stack([a + 2 * a**3, 1.5 * b, 1e3 * c])

    fit, branch = trace_from_the_centre(context, outputs, [[0.0, 0.0, 0.0]], 0.3)
    softest = {int(np.abs(point.axes[:, 0]).argmax()) for point in branch.points}
    assert softest == {0, 1}
    for point in branch.points:
        assert np.allclose(point.tangents, branch.points[0].tangents, atol=1e-6)
    assert np.abs(fit.space.parameters(branch.positions)).max() <= 1


@pytest.mark.parametrize("name", KNOWN)
def test_known_manifolds_have_their_dimension_and_the_moments_of_quadrature(solve, name):
    known = KNOWN[name]
    result = solve(known.campaign())
    summary, points = result.summary(), result.tree["manifold"]
    assert (summary["manifold_dimension"], summary["branches"]) == (known.dimension, 1)
    assert summary["warnings"] == []
    exact_means, exact_variances = known.moments()
    means, deviations = means_and_deviations(summary)
    assert means == pytest.approx(exact_means, rel=0.02)
    assert deviations**2 == pytest.approx(exact_variances, rel=0.02)

    values, weights = points["parameters"].to_numpy(), points["weight"].to_numpy()
    assert weights @ values == pytest.approx(exact_means, rel=0.02)
    assert weights @ np.square(values - exact_means) == pytest.approx(exact_variances, rel=0.02)
    assert np.isfinite(points["log_prior"]).all()
    links = points["neighbours"].to_numpy()
    assert all(point in links[other] for point, row in enumerate(links) for other in row[row >= 0])


def test_a_circle_is_gone_round_once_and_closed(solve):
    points = solve(KNOWN["circle"].campaign()).tree["manifold"]
    x, y = points["parameters"].to_numpy().T
    links, place = points["neighbours"].to_numpy(), (x - 2) + 1j * (y - 3)
    assert (links >= 0).all()
    assert abs(np.angle(place[links[:, 1]] / place).sum()) == pytest.approx(2 * np.pi)


@pytest.mark.parametrize(
    ("change", "branches"),
    [
        ({"value": 0.05, "noise": 0.005}, 1),
        ({"noise": 1e-5}, 1),
        ({"priors": {"x": ("uniform", 0, 5), "y": ("uniform", 2.3, 3.5)}}, 2),
        ({"priors": {"x": ("loguniform", 0.1, 50), "y": ("uniform", 2, 3.99)}, "noise": 0.2}, 1),
    ],
    ids=["far smaller than the step", "thin", "cut into two arcs", "grazing a bound"],
)
def test_the_defaults_cope_with_awkward_circles(solve, change, branches):
    known = replace(KNOWN["circle"], **change)
    summary = solve(known.campaign()).summary()
    assert (summary["manifold_dimension"], summary["branches"]) == (1, branches)
    assert means_and_deviations(summary)[1] ** 2 == pytest.approx(known.moments()[1], rel=0.02)


def test_weights_are_the_product_of_the_four_factors_of_eq_8(solve):
    points = solve(KNOWN["mass-stiffness line"].campaign()).tree["manifold"]
    inner = (points["neighbours"] >= 0).all("slot").to_numpy()
    logs = -199 / 2 * np.log(points["fit"]) + points["log_prior"] + points["log_thickness"]
    ratios = (points["weight"] / np.exp(logs - logs.max()) / points["spacing"]).to_numpy()[inner]
    assert np.ptp(points["log_thickness"].to_numpy()) > 0.5
    assert ratios == pytest.approx(ratios.mean(), rel=0.03)


def test_draws_have_the_manifolds_thickness(solve):
    observed = noisy(1.2, 0.05)
    draws = solve(campaign(lambda a, b: a / b, observed, SQUARE)).tree["posterior"]
    ratio = (draws["a"] / draws["b"]).to_numpy()
    # Student's t with 98 degrees of freedom; 4,000 draws give its deviation to about 1 %.
    assert ratio.std() == pytest.approx(observed.std() / np.sqrt(96), rel=0.05)
