"""Drawing the parameters of new segments (Eq. 31)."""

import numpy as np
from scipy.special import ndtri

from stochupd.core.arrays import Array, inside, sobol
from stochupd.core.errors import InputError
from stochupd.methods.hierarchical.hyper import Gaussian, square_root

_ROUNDS = 1000


def draw_parameters(
    hyper: Gaussian, box: Array, count: int, rng: np.random.Generator, *, evenly: bool = False
) -> Array:
    """``(count, d)`` rows within ``box``, from a Gaussian or an equal mixture of several.

    ``evenly`` takes Sobol points, for averages that converge sooner.
    """
    size = hyper.mean.shape[-1]
    means = hyper.mean.reshape(-1, size)
    roots = square_root(hyper.covariance.reshape(-1, size, size))
    rows = np.empty((0, size))
    for _ in range(_ROUNDS):
        scores = ndtri(sobol(count, size, rng)) if evenly else rng.standard_normal((count, size))
        if len(means) == 1:
            drawn = means + scores @ roots[0].T
        else:
            which = rng.integers(len(means), size=count)
            drawn = means[which] + np.einsum("nab,nb->na", roots[which], scores)
        rows = np.vstack([rows, drawn[inside(box, drawn)]])
        if len(rows) >= count:
            return rows[:count]
    raise InputError("the parameters' distribution lies outside their ranges. Widen the ranges.")
