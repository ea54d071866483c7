"""Array types, and random streams that depend on their key alone."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]


def stream(seed: int, *key: int | str) -> np.random.Generator:
    """The random stream of ``seed`` for a purpose, such as ``("move", stage, move)``."""
    words = tuple(zlib.crc32(part.encode()) if isinstance(part, str) else part for part in key)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=words))


def sobol(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """``(count, dimension)`` scrambled Sobol points, strictly inside the unit cube."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, rng=rng).random_base2(max(int(count) - 1, 0).bit_length())
    # The points are multiples of 2^-30, and 0 has no normal quantile.
    return points[:count] + 2.0**-31
