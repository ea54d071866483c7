"""The weights of Eq. 8, by integrating the posterior over each point's cell.

A cell is the part of the manifold that is nearer to its point than to any other, together with its
thickness. Inside it, the fit is the point's quadratic, so no model run is needed. Evaluating the
prior throughout the cell cuts it off exactly at the bounds. The weighted samples of this integral
are also what the estimates and the equally weighted draws are made from.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp

from stochupd.core.arrays import Array, Indices, Mask, inside, sobol
from stochupd.distributions.transform import StandardisedPrior
from stochupd.inference.least_squares.levenberg_marquardt import triangular_root
from stochupd.methods.manifold.branch import CELL_RADIUS, Branch
from stochupd.methods.manifold.fit import MeasureOfFit
from stochupd.methods.manifold.point import Point

_SAMPLES = 1 << 17
_FEWEST_IN_A_CELL = 8


@dataclass(frozen=True, eq=False)
class Cells:
    """Weighted samples of the posterior around one branch."""

    positions: Array
    #: Their sum estimates the integral of e^−g π over the branch.
    log_weights: Array
    #: The point that each sample belongs to.
    owners: Indices
    #: I(a): the volume of each point's cell along the manifold.
    spacing: Array

    @property
    def log_mass(self) -> float:
        return float(logsumexp(self.log_weights))


def integrate_cells(fit: MeasureOfFit, branch: Branch, rng: np.random.Generator) -> Cells:
    dimension, points = branch.dimension, branch.points
    tries = max(_SAMPLES // len(points), _FEWEST_IN_A_CELL) << dimension
    pattern = sobol(tries, dimension, rng) if dimension else np.empty((tries, 0))
    volume = np.prod(2 * CELL_RADIUS * branch.steps) / tries
    # No quadratic may promise a fit much better than any that was met.
    best = min(point.squares for point in points)
    least_squares = max(best - 2 * fit.variance(best), best / 2)
    positions, log_weights, owners, spacing = [], [], [], np.zeros(len(points))
    for index, point in enumerate(points):
        around = _surrounding(branch, index, fit.space)
        along = CELL_RADIUS * (2 * ((pattern + rng.random(dimension)) % 1) - 1)
        along = along[_in_cell(along, point, around, branch.steps)] * branch.steps
        spacing[index] = volume * len(along)
        if not point.works:
            continue
        across, log_proposal = draw_across(fit, point, len(along), rng)
        offsets = along @ point.tangents.T + across
        misfits = fit.misfit(np.maximum(point.squares_near(offsets), least_squares))
        positions.append(point.position + offsets + _lift(along, point, around))
        log_weights.append(np.log(volume) - misfits - log_proposal)
        owners.append(np.full(len(along), index))
    samples = np.concatenate(positions)
    weighed = np.concatenate(log_weights) + fit.space.log_prior(samples)
    kept = np.isfinite(weighed)
    return Cells(samples[kept], weighed[kept], np.concatenate(owners)[kept], spacing)


def draw_across(
    fit: MeasureOfFit, point: Point, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Offsets ``(count, d)`` in the normal space from Student's t, and their log densities.

    J^−N_J is such a distribution across the manifold, and Eq. 4's Gaussian when N is large.
    """
    normals, variance = point.normals, fit.variance(point.squares)
    size = normals.shape[1]
    stiffness = point.eigenvalues(fit)[point.dimension :] + 1
    gradient = point.slope / variance
    centre = -normals @ (gradient @ normals / stiffness)
    spread = np.diag(stiffness**-0.5)
    freedom = 30.0 if fit.noise_is_known else float(np.clip(fit.freedom[0] - size, 1, 30))
    lower, upper = fit.box
    if not inside(fit.box, point.position + centre):
        # Pressed against a bound, the density falls from there like an exponential.
        pressure = np.abs(gradient) * ((point.position <= lower) | (point.position >= upper))
        root = np.vstack([np.diag(np.sqrt(stiffness)), pressure[:, None] * normals / 2])
        centre, freedom = 0 * centre, min(freedom, 4.0)
        spread = np.linalg.inv(triangular_root(root))
    draws = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(freedom, (count, 1)))
    log_densities = (
        gammaln((freedom + size) / 2)
        - gammaln(freedom / 2)
        - size / 2 * np.log(freedom * np.pi)
        - np.log(np.abs(np.diag(spread))).sum()
        - (freedom + size) / 2 * np.log1p(np.square(draws).sum(axis=1))
    )
    return centre + np.sqrt(freedom) * draws @ (normals @ spread).T, log_densities


def _surrounding(branch: Branch, index: int, space: StandardisedPrior) -> list[Point]:
    """The points that can border on a cell, without those where the manifold has folded back."""
    if branch.dimension == 0:
        return []
    point = branch.points[index]
    near = branch.near(point.position, 2.1 * CELL_RADIUS)
    others = [branch.points[other] for other in near if other != index]
    if space.prior.constraints:  # A point beyond one has no cell: the prior cuts its neighbours'.
        others = [one for one in others if one.works or space.admits(one.position[None])[0]]
    offsets = np.array([other.position for other in others]).reshape(-1, len(point.position))
    offsets -= point.position
    along = offsets @ point.tangents
    level = 2 * np.square(along).sum(axis=1) > np.square(offsets).sum(axis=1)
    close = np.linalg.norm(along / branch.steps, axis=1) < 2.1 * CELL_RADIUS
    return [other for other, kept in zip(others, level & close, strict=True) if kept]


def _in_cell(along: Array, point: Point, around: list[Point], steps: Array) -> Mask:
    """Which tangent coordinates ``(n, k)``, in steps, have ``point`` as their nearest."""
    if not around:
        return np.ones(len(along), bool)
    chords = np.array([other.position for other in around]) - point.position
    sites = chords @ point.tangents
    # Sites keep their true distance, so that cells meet halfway on a curved manifold as well.
    sites *= (np.linalg.norm(chords, axis=1) / np.linalg.norm(sites, axis=1))[:, None] / steps
    return np.all(2 * along @ sites.T <= np.square(sites).sum(axis=1), axis=1)


def _lift(along: Array, point: Point, around: list[Point]) -> Array | float:
    """How far the manifold has bent away from the tangent space, ``(n, d)``.

    Its curvature is fitted to the tilt of the surrounding points' tangent spaces.
    """
    working = [other for other in around if other.works]
    if not working:
        return 0.0
    sites = (np.array([other.position for other in working]) - point.position) @ point.tangents
    tangents = np.array([other.tangents for other in working])
    tilts = point.normals.T @ tangents @ (tangents.transpose(0, 2, 1) @ point.tangents)
    curvature = np.tensordot(np.linalg.pinv(sites, rtol=0.05), tilts, 1)
    return 0.5 * np.einsum("ni,imj,nj->nm", along, curvature, along) @ point.normals.T
