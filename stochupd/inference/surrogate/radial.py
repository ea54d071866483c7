"""Radial basis functions with a polynomial tail, in a form that cross-validation chooses.

The fit is linear in the outputs, so one factorisation serves them all, and gives each run's error
when it is left out (Rippa 1999).
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stochupd.core.arrays import Array, Indices

#: A fit costs the cube of this. Of more runs, those nearest to the focus are taken.
MOST_FITTED = 1200
#: A quadratic tail needs this many runs for each of its terms.
_RUNS_A_TERM = 1.3
#: The values that each field of ``Form`` may take. Neighbours in a list are tried in turn.
_CHOICES: dict[str, list[float]] = {
    "power": [1.0, 0.0, -1.0],
    "focusing": [0.0, 0.5, 1.0],
    "length": [0.0, 2.0, 4.0, 8.0, 16.0],
    "degree": [1, 2],
    "ridge": [1e-11, 1e-7, 1e-4, 1e-2, 1.0],
}


class Form(NamedTuple):
    #: Ratio-like parameters enter by this power, 0 being the logarithm: a structure's flexibility
    #: is linear in −1. With 1, only those that span decades enter by their logarithm.
    power: float = 1.0
    #: Distances are measured in the covariance of the whole range at 0, and of the focus at 1.
    focusing: float = 0.5
    #: That of a rational quadratic kernel, in radii of the focus. 0 is the spline r³, or r⁵ with a
    #: quadratic tail.
    length: float = 0.0
    degree: int = 1
    #: Smooths outputs that are rounded or random.
    ridge: float = 1e-11

    def neighbours(self, field: str) -> Iterator["Form"]:
        choices = _CHOICES[field]
        at = choices.index(getattr(self, field))
        for other in (at + 1, at - 1):
            if 0 <= other < len(choices):
                yield self._replace(**{field: choices[other]})  # type: ignore[arg-type]


class Metric:
    """Coordinates in which the points ``focus`` lie about 1 from their mean.

    ``whole`` ``(n, d)`` covers the parameters' range, and ``focus`` ``(n, d)`` what matters of it.
    """

    def __init__(self, whole: Array, focus: Array, power: float, focusing: float) -> None:
        least, middle, most = np.quantile(whole, [0, 0.5, 1], axis=0)
        self._floor, self._unit = least / 100, np.where(middle > 0, middle, 1.0)
        decades = (least > 0) & (middle - least < 0.3 * (most - least))
        self._warped = decades | (least > 0.02 * most) & (power != 1)
        self._power = 0.0 if power == 1 else power
        spread = self._linked(whole).std(axis=0)
        spread = np.where(spread > 0, spread, 1.0)
        linked = self._linked(focus)
        self._centre = linked.mean(axis=0)
        scaled = (linked - self._centre) / spread
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
        variances = np.maximum(variances, 1e-12 * variances.max() + 1e-24)
        self._matrix = axes * variances ** (-focusing / 2) / spread[:, None]
        self._matrix /= np.sqrt(np.sum(variances ** (1 - focusing)))

    def _linked(self, points: Array) -> Array:
        ratios = np.where(self._warped, np.maximum(points, self._floor) / self._unit, 1.0)
        return np.where(
            self._warped, ratios**self._power if self._power else np.log(ratios), points
        )

    def __call__(self, points: Array) -> Array:
        return (self._linked(points) - self._centre) @ self._matrix


def squared_distances(points: Array, centres: Array) -> Array:
    """``(point, centre)``, by one matrix product."""
    squares = points @ (-2 * centres.T)
    squares += np.square(points).sum(axis=1)[:, None]
    squares += np.square(centres).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


class RadialFit:
    """``values`` ``(n, k)`` over ``inputs`` ``(n, d)``. Too few raise ``LinAlgError``."""

    def __init__(self, inputs: Array, values: Array, metric: Metric, form: Form) -> None:
        self.metric, self.form, centres = metric, form, metric(inputs)
        fitted = np.sort(np.argsort(np.square(centres).sum(axis=1))[:MOST_FITTED])
        self._centres, count = centres[fitted], len(fitted)
        tail = self._tail(self._centres)
        if count < (tail.shape[1] + 1 if form.degree == 1 else _RUNS_A_TERM * tail.shape[1]):
            raise np.linalg.LinAlgError
        kernel = self._kernel(self._centres) + form.ridge * np.eye(count)
        # Runs far from the focus have huge entries, which would drown those near it in rounding.
        scales = np.append(
            np.abs(kernel).mean(axis=1) ** -0.5, 1 / (np.median(np.abs(tail), axis=0) + 1e-12)
        )
        system = np.block([[kernel, tail], [tail.T, np.zeros((tail.shape[1],) * 2)]])
        square = np.outer(scales, scales)
        inverse = np.linalg.inv(system * square) * square
        self._weights, self._tail_weights = np.vsplit(inverse[:, :count] @ values[fitted], [count])
        #: The fit less the values ``(n, k)``, each from a fit without that run.
        self.left_out = self(inputs) - values if count < len(inputs) else np.empty(values.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.left_out[fitted] = -self._weights / inverse.diagonal()[:count, None]

    def __call__(self, inputs: Array) -> Array:
        points = self.metric(inputs)
        return self._kernel(points) @ self._weights + self._tail(points) @ self._tail_weights

    def _kernel(self, points: Array) -> Array:
        squares = squared_distances(points, self._centres)
        if self.form.length:
            squares += self.form.length**2
            return np.divide(self.form.length**2, squares, out=squares)
        cubes = np.sqrt(squares)
        cubes *= squares
        return cubes if self.form.degree == 1 else -cubes * squares

    def _tail(self, points: Array) -> Array:
        terms = [np.ones((len(points), 1)), points]
        if self.form.degree == 2:
            rows, columns = np.triu_indices(points.shape[1])
            terms.append(points[:, rows] * points[:, columns])
        return np.hstack(terms)


def best_fit(
    inputs: Array, values: Array, whole: Array, focus: Array, near: Indices, start: Form
) -> RadialFit:
    """The fit that predicts the runs ``near`` the focus best, a few changes away from ``start``."""
    errors: dict[Form, float] = {}
    best: RadialFit | None = None

    def attempt(form: Form) -> bool:
        nonlocal best
        if form in errors:
            return False
        errors[form] = np.inf
        with suppress(np.linalg.LinAlgError):
            fit = RadialFit(inputs, values, Metric(whole, focus, form.power, form.focusing), form)
            # A fit misses its own runs by less than left-out ones, unless rounding has spoilt it.
            misses = (fit.left_out[near], fit(inputs[near]) - values[near])
            sizes = np.linalg.norm(misses, axis=2).max(axis=0)
            errors[form] = float(np.nan_to_num(np.sqrt(sizes).mean(), nan=np.inf))
            # Among few runs, a small lead is chance.
            if best is None or errors[form] < (1 - 0.2 / len(near) ** 0.5) * errors[best.form]:
                best = fit
        return best is not None and best.form == form

    if not (attempt(start) or attempt(Form())):
        raise np.linalg.LinAlgError("the runs do not span the parameters")
    for field in _CHOICES:
        while best is not None and any(map(attempt, best.form.neighbours(field))):
            pass
    assert best is not None
    return best
