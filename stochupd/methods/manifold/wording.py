"""What the data leave open, in plain words."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import qr

from stochupd.core.arrays import Array
from stochupd.core.wording import values_text
from stochupd.methods.manifold.fit import MeasureOfFit
from stochupd.methods.manifold.point import Point

#: A parameter that moves by less than this share of the leading one is not named.
_MINOR = 0.05
#: Below this eigenvalue, the data say less about a direction than the prior does.
_FLAT = 1.0
#: The move that illustrates a flat direction, in prior deviations.
_ILLUSTRATION = 0.1


def listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def values_at(fit: MeasureOfFit, position: Array) -> str:
    return values_text(fit.space.names, fit.space.parameters(position), 4)


def open_combinations(fit: MeasureOfFit, point: Point) -> list[str]:
    """A sentence for each direction of the manifold at ``point``."""
    eigenvalues = point.eigenvalues(fit)[: point.dimension]
    flat = int(np.sum(eigenvalues < _FLAT))
    sentences = [
        f"{_move(fit, point, _ILLUSTRATION * direction)}, and the fit stays the same."
        for direction in _simplest_basis(point.axes[:, :flat]).T
    ]
    sentences += [
        f"{_move(fit, point, point.axes[:, index] / np.sqrt(eigenvalues[index]))}, "
        "within one standard deviation."
        for index in range(flat, point.dimension)
    ]
    return [f"Left open: {sentence}" for sentence in sentences]


def _simplest_basis(directions: Array) -> Array:
    """Unit vectors of the same span, each of which has a parameter that the others leave alone."""
    if directions.shape[1] == 0:
        return directions
    leading = np.sort(qr(directions.T, pivoting=True)[2][: directions.shape[1]])
    basis = directions @ np.linalg.inv(directions[leading])
    return basis / np.linalg.norm(basis, axis=0)


def _move(fit: MeasureOfFit, point: Point, move: Array) -> str:
    order = np.argsort(-np.abs(move), kind="stable")
    leader, *followers = order[np.abs(move[order]) >= _MINOR * abs(move[order[0]])]
    changes = np.sign(move[leader]) * move * fit.space.rates(point.position)
    names = fit.space.names
    alone = f"{names[leader]} can rise by {changes[leader]:.2g}"
    if not followers:
        return f"{alone} on its own"
    return f"{alone} if " + listed(
        f"{names[one]} {'rises' if changes[one] > 0 else 'falls'} by {abs(changes[one]):.2g}"
        for one in followers
    )
