"""Array types, records as named arrays, and random streams that depend on their key alone."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]


class Stored:
    """A dataclass that checkpoints hold as arrays.

    ``stored_as`` names the array of each field, in order. Released stores use these names, so they
    stay when a field is renamed.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    stored_as: ClassVar[tuple[str, ...]]

    def to_arrays(self) -> Arrays:
        values = (np.asarray(getattr(self, field.name)) for field in fields(self))
        return dict(zip(self.stored_as, values, strict=True))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(*unpacked(arrays, cls.stored_as))


def unpacked(arrays: Arrays, names: Sequence[str]) -> list[Any]:
    """The arrays called ``names``, with single numbers as Python's own."""
    found = (np.asarray(arrays[name]) for name in names)
    return [array if array.ndim else array.item() for array in found]


def stacked(results: Sequence[Arrays], join: Callable[..., Any] = np.stack) -> Arrays:
    """The results of a fan-out as one set of arrays, joined along a first axis."""
    return {key: join([result[key] for result in results]) for key in results[0]}


def unstacked(arrays: Arrays) -> list[Arrays]:
    """The inverse of ``stacked``."""
    return [dict(zip(arrays, row, strict=True)) for row in zip(*arrays.values(), strict=True)]


def inside(box: Array | Sequence[Array], points: Array) -> Mask:
    """Which ``points`` ``(..., d)`` lie within the lower and upper bounds ``box`` ``(2, d)``."""
    return np.all((points >= box[0]) & (points <= box[1]), axis=-1)


def stream(seed: int, *key: int | str) -> np.random.Generator:
    """The random stream of ``seed`` for a purpose, such as ``("move", stage, move)``.

    A seed has to give the same numbers in every release, so a key never changes.
    """
    words = tuple(zlib.crc32(part.encode()) if isinstance(part, str) else part for part in key)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=words))


def sobol(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """``(count, dimension)`` scrambled Sobol points, strictly inside the unit cube."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, rng=rng).random_base2(max(int(count) - 1, 0).bit_length())
    # The points are multiples of 2^-30, and 0 has no normal quantile.
    return points[:count] + 2.0**-31
