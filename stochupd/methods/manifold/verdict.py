"""What the summary says of a manifold, and the doubts that go with it."""

from typing import Any

import numpy as np

from stochupd.core.arrays import Array, stream
from stochupd.methods.manifold.cells import draw_across
from stochupd.methods.manifold.exploring import Manifold
from stochupd.methods.manifold.groups import weighted_samples
from stochupd.methods.manifold.search import PERFECT_NOISE
from stochupd.methods.manifold.wording import listed, open_combinations, values_at
from stochupd.runtime.context import Context

_CHECKS = 128
#: The thickness is in doubt if the checked points' importance weights are worth less than this.
_EFFECTIVE_SHARE = 0.7
#: With fewer values to spare than this, they say little about the size of the errors.
_FEW_VALUES = 5
#: A parameter has no effect if its diagonal entry of the Hessian is below this everywhere.
_NO_EFFECT = 1e-4
#: A constraint holds the fit back if χ² would fall by more than this beyond it.
_PRESSED = 1.0
_FEWEST_EFFECTIVE = 200
_SHAPES = {1: "a curve", 2: "a surface"}


def describe(context: Context, manifold: Manifold) -> dict[str, Any]:
    """Leave notes and warnings with the ``context``, and return the method's own summary."""
    fit, parts = manifold.fit, manifold.parts
    dimension = max(part.branch.dimension for part in parts)
    main = next(part for part in parts if part.branch.dimension == dimension)
    combinations = open_combinations(fit, main.branch.points[0])
    context.note(_headline(manifold, dimension))
    if combinations:
        context.note(f"Near {values_at(fit, main.optimum.point.position)}:")
    context.note(*combinations)
    if len(parts) > 1:
        for number, (part, weight) in enumerate(zip(parts, manifold.weights, strict=True)):
            place = values_at(fit, part.optimum.point.position)
            context.note(f"Branch {number} has probability {weight:.3g}, and includes {place}.")
    for doubt in (_idle_parameters, _noise, _bounds, _joint_prior, _coverage):
        context.warn(*doubt(manifold))
    _check_thickness(context, manifold)
    least = min(point.squares for part in parts for point in part.branch.points)
    return {
        "identifiable": dimension == 0,
        "manifold_dimension": dimension,
        "branches": len(parts),
        "branch_weights": manifold.weights.tolist(),
        "manifold_points": sum(len(part.branch.points) for part in parts),
        "order": manifold.order,
        "eigenvalues": main.optimum.eigenvalues.tolist(),
        "open_combinations": combinations,
        "best_fit": max(least - fit.floor, 0.0) / fit.count,
    }


def _headline(manifold: Manifold, dimension: int) -> str:
    count, order = len(manifold.parts), f"of order R = {manifold.order:.4g}"
    if dimension == 0 and count == 1:
        return f"The data determine every parameter: globally identifiable {order}."
    if dimension == 0:
        return (
            f"{count} separate sets of parameters fit the data about equally well, each of them "
            f"sharply: locally identifiable {order}."
        )
    shape = _SHAPES.get(dimension, f"a manifold of {dimension} dimensions")
    pieces = f" in {count} separate branches" if count > 1 else ""
    return (
        f"The data do not determine the parameters (unidentifiable {order}). They leave "
        f"{dimension} combination{'s' * (dimension > 1)} of the {manifold.fit.space.size} open: "
        f"the models that fit lie along {shape}{pieces}. Predictions average over all of them."
    )


def _idle_parameters(manifold: Manifold) -> list[str]:
    fit = manifold.fit
    diagonals = [
        np.square(point.root).sum(axis=0) / fit.variance(point.squares)
        for part in manifold.parts
        for point in part.branch.points
    ]
    return [
        f"{name} has no effect on the observed outputs, so its estimate is just its prior. Check "
        "that the model uses it, or make it a constant."
        for name, effect in zip(fit.space.names, np.max(diagonals, axis=0), strict=True)
        if effect < _NO_EFFECT
    ]


def _noise(manifold: Manifold) -> list[str]:
    fit, first = manifold.fit, manifold.parts[0].branch
    if manifold.perfect:
        return [
            "the model fits the observations perfectly (J = 0): they are free of noise, or too few "
            "to reveal it. The manifold shows which models fit, but its thickness is nominal, "
            f"from a noise of {PERFECT_NOISE:.2%}. Give likelihood.sd for real intervals."
        ]
    if not fit.noise_is_known and fit.count - (fit.space.size - first.dimension) < _FEW_VALUES:
        return [
            f"{fit.count} observed values are too few to tell the size of the errors, so the "
            "intervals are wide and rough. Give likelihood.sd, or more observations."
        ]
    return []


def _bounds(manifold: Manifold) -> list[str]:
    fit, optimum = manifold.fit, manifold.parts[0].optimum
    point = optimum.point
    gradient = point.slope / fit.variance(point.squares)
    lower, upper = fit.box
    outward = np.where(gradient > 0, point.position <= lower, point.position >= upper)
    pressed = outward & (np.square(gradient) > np.abs(np.diag(optimum.hessian)) + 100)
    if not pressed.any():
        return []
    names = listed(name for name, one in zip(fit.space.names, pressed, strict=True) if one)
    return [
        f"the best fit lies on a bound of the prior of {names}, and would be better beyond it. "
        "Widen the prior, or check the model and the units."
    ]


def _joint_prior(manifold: Manifold) -> list[str]:
    """The search and the cells follow the fit alone, which a joint prior may pull away from."""
    fit, point = manifold.fit, manifold.parts[0].optimum.point
    if not fit.space.prior.blocks:
        return []
    advice = 'so the estimates are not to be trusted. Use method = "parameters".'
    stiffness = point.eigenvalues(fit) + 1
    newton = point.axes @ (point.slope @ point.axes / fit.variance(point.squares) / stiffness)
    gain = newton @ point.slope / fit.variance(point.squares)
    if gain > _PRESSED and not fit.space.admits((point.position - newton)[None])[0]:
        return [f"the best fit lies on a constraint, and would be better beyond it, {advice}"]
    if 1 / np.square(weighted_samples(manifold)[1]).sum() < _FEWEST_EFFECTIVE:
        return [f"the prior is far thinner than the manifold, or lies beside it, {advice}"]
    return []


def _coverage(manifold: Manifold) -> list[str]:
    warnings = []
    if not manifold.exhausted:
        warnings.append(
            "the global search had not settled when it ended, so there may be more branches or a "
            "better fit. Raise manifold.searches, or narrow the priors."
        )
    if not all(part.resolved for part in manifold.parts):
        warnings.append(
            "the step is too long for the manifold's curvature or for the changes of the fit "
            "along it, so the weights are rough. Give a smaller manifold.step, or leave it out "
            "and raise manifold.max_points."
        )
    return warnings


def _check_thickness(context: Context, manifold: Manifold) -> None:
    """Run the model beside the manifold, and compare with the quadratics that the weights use."""
    fit, rng = manifold.fit, stream(context.seed, "check")
    positions, foreseen = [], []
    for part, count in zip(manifold.parts, rng.multinomial(_CHECKS, manifold.weights), strict=True):
        shares = np.exp(part.cells.log_weights - part.cells.log_mass)
        for owner in rng.choice(part.cells.owners, count, p=shares):
            point = part.branch.points[owner]
            offset = draw_across(fit, point, 1, rng)[0][0]
            positions.append(point.position + offset)
            foreseen.append(max(float(point.squares_near(offset)), point.squares / 2))
    inside = np.isfinite(fit.space.log_prior(np.array(positions)))
    if not inside.any():
        return
    rows: Array = np.array(positions)[inside]
    context.report("checking the thickness")
    actual = context.step(
        "check", lambda: {"squares": context.map_rows(fit, rows, fit.model.block, "check")}
    )["squares"]
    errors = (fit.misfit(np.array(foreseen)[inside]) - fit.misfit(actual))[np.isfinite(actual)]
    if len(errors) == 0:
        return
    ratios = np.exp(errors - errors.max())
    if ratios.mean() ** 2 < _EFFECTIVE_SHARE * np.square(ratios).mean():
        context.warn(
            "across the manifold, or around the optima, the posterior is far from Gaussian, so "
            "the intervals are rough. Raise manifold.order so that more directions are traced, "
            'or use method = "parameters".'
        )
