"""Newton's method on the log posterior, from several starts that share each batch."""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from stochupd.core.arrays import Array, Mask

_MOST_STEPS = 12
#: The multiples of Newton's step that are tried.
_LENGTHS = np.array([0.01, 0.05, 0.2, 0.5, 1, 2, 4])
#: A climb ends when a step adds less than this to the log density.
_LEAST_GAIN = 0.1


class Peak(NamedTuple):
    """A Gaussian with the log density ``height`` at ``centre`` ``(d,)``.

    It has the standard ``deviations`` ``(d,)`` along the orthonormal rows of ``axes`` ``(d, d)``.
    """

    centre: Array
    height: float
    deviations: Array
    axes: Array

    @classmethod
    def of_root(cls, centre: Array, height: float, root: Array) -> Self:
        """With the covariance ``root.T @ root``, but no wider than the prior's spread of 1."""
        _, deviations, axes = np.linalg.svd(root, full_matrices=False)
        return cls(centre, height, np.clip(deviations, 1e-14, 1), axes)

    @property
    def root(self) -> Array:
        return self.deviations[:, None] * self.axes

    @property
    def log_mass(self) -> float:
        """Laplace's approximation."""
        return float(self.height + np.log(np.sqrt(2 * np.pi) * self.deviations).sum())

    def log_density(self, points: Array) -> Array:
        whitened = (points - self.centre) @ self.axes.T / self.deviations
        return self.height - np.square(whitened).sum(axis=-1) / 2

    def holds(self, points: Array) -> Mask:
        """Which ``points`` lie in the ellipsoid with 99.9 % of the mass."""
        return self.height - self.log_density(points) < chdtri(len(self.centre), 1e-3) / 2


#: Yields points ``(n, d)``, is sent their log densities, and returns any new peak.
Climb = Generator[Array, Array, Peak | None]


def step_cost(dimension: int) -> int:
    """The evaluations of one step of one climb."""
    return (dimension + 1) * (dimension + 2) // 2 + len(_LENGTHS)


def climb(peak: Peak, box: Array, known: Sequence[Peak]) -> Climb:
    """Climb from a guess at a ``peak`` within ``box`` ``(2, d)``, unless to a ``known`` one.

    The differences span a standard deviation, so that kinks and slight noise do little harm.
    """
    dimension = len(peak.centre)
    identity, (rows, columns) = np.eye(dimension), np.triu_indices(dimension, 1)
    stencil = np.vstack([0 * identity[0], identity, -identity, identity[rows] + identity[columns]])
    span, measured = 1.0, False
    for _ in range(_MOST_STEPS):
        reach = np.abs(stencil @ peak.root).max(axis=0)
        span = min(span, (np.ptp(box, axis=0) / reach).min() / 4)
        middle = np.clip(peak.centre, box[0] + span * reach, box[1] - span * reach)
        values = yield middle + span * stencil @ peak.root
        if not (values > -1e100).all():  # Part of the stencil has zero likelihood.
            span /= 4
            continue
        ahead, behind, across = np.split(values[1:] - values[0], [dimension, 2 * dimension])
        hessian = np.diag(ahead + behind)
        hessian[columns, rows] = across - ahead[rows] - ahead[columns]
        curvatures, directions = np.linalg.eigh(hessian / span**2)
        # By their absolute values, the step goes uphill where the density is not log-concave.
        scaled = directions / np.sqrt(np.maximum(np.abs(curvatures), 0.01))
        step = middle - peak.centre + (ahead - behind) / (2 * span) @ scaled @ scaled.T @ peak.root
        trials = np.clip(peak.centre + _LENGTHS[:, None] * step, *box)
        heights = yield trials
        gain = heights.max() - peak.height
        centre, height = (trials[heights.argmax()], heights.max()) if gain > 0 else peak[:2]
        peak, measured = Peak.of_root(centre, height, scaled.T @ peak.root), True
        if any(one.holds(centre) and height < one.log_density(centre) + 1 for one in known):
            return None
        if gain < _LEAST_GAIN:
            break
        span = min(2 * span, 1)
    return peak if measured else None


def climb_together(
    climbs: Sequence[Climb], log_density: Callable[[Array], Array], peaks: list[Peak], budget: float
) -> None:
    """Add to ``peaks`` where ``climbs`` end. The last are given up as the ``budget`` runs out."""
    asked = {one: next(one) for one in climbs}
    while asked:
        ends = np.cumsum([len(points) for points in asked.values()])
        if ends[-1] > budget:
            asked.popitem()
            continue
        budget -= ends[-1]
        answers = np.split(log_density(np.vstack(list(asked.values()))), ends[:-1])
        for one, values in zip(list(asked), answers, strict=True):
            try:
                asked[one] = one.send(values)
            except StopIteration as end:
                del asked[one]
                peaks += [end.value] if end.value else []
