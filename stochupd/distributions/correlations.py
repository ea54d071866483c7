"""Correlation matrices through partial correlations, with chosen pairs held at zero.

A matrix is built a variable at a time, as a row of its Cholesky factor. The row is orthogonal to
those of the earlier variables that it is independent of, and its remaining freedom is a partial
correlation with each of the others. Any values in (−1, 1) give a valid matrix.

Independent symmetric Beta priors on them make the matrix uniform over all that have those zeros
(LKJ(1) when there are none), if the graph of the free pairs is chordal. The Jacobian is then the
product of each diagonal entry of the factor, to the power of its variable's later neighbours.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from stochupd.core.arrays import Array

Pair = tuple[int, int]
#: Partial correlations stay this far inside ±1, where the matrix is singular.
_LARGEST = 1 - 1e-12


class Correlations:
    """The correlation matrices of ``dimension`` variables with zeros at ``independent``.

    Attributes:
        pairs: The free pairs (i, j), i < j. Columns of correlations and partials follow them.
        order: The variables in the order of the factor's rows.
        shapes: For each pair, the a of its partial correlation's Beta(a, a) prior on (−1, 1).
    """

    def __init__(self, dimension: int, independent: Iterable[Pair] = ()) -> None:
        held = {frozenset(pair) for pair in independent}
        self.pairs = [p for p in combinations(range(dimension), 2) if frozenset(p) not in held]
        self._column = {key: at for at, (i, j) in enumerate(self.pairs) for key in ((i, j), (j, i))}
        neighbours = [
            {j for j in range(dimension) if (i, j) in self._column} for i in range(dimension)
        ]
        self.order = _elimination_order(neighbours)
        self.shapes = np.empty(len(self.pairs))
        for row, _, columns in self._rows():
            degree = len(neighbours[self.order[row]])
            self.shapes[columns] = (degree + 1 - np.arange(len(columns))) / 2

    def factors(self, partials: Array) -> Array:
        """``(n, d, d)`` lower Cholesky factors, of the variables taken in `order`."""
        partials = np.clip(partials, -_LARGEST, _LARGEST)
        factors = np.zeros((len(partials), len(self.order), len(self.order)))
        for row, earlier, columns in self._rows():
            given = partials[:, columns]
            left = np.ones((len(given), len(columns) + 1))
            left[:, 1:] = np.cumprod(np.sqrt((1 - given) * (1 + given)), axis=1)
            directions = _free_directions(factors[:, earlier, :row], len(columns))
            factors[:, row, :row] = (directions * (given * left[:, :-1])[:, None]).sum(axis=2)
            factors[:, row, row] = left[:, -1]
        return factors

    def correlations(self, partials: Array) -> Array:
        """``(n, pairs)`` correlations."""
        rows = self.factors(partials)[:, np.argsort(self.order)]
        found = np.empty_like(partials)
        for column, (i, j) in enumerate(self.pairs):
            found[:, column] = (rows[:, i] * rows[:, j]).sum(axis=1)
        return found

    def partials(self, correlations: Array) -> Array:
        """The inverse of `correlations`. Raises ``LinAlgError`` unless they are feasible."""
        matrices = np.tile(np.eye(len(self.order)), (len(correlations), 1, 1))
        for (i, j), column in self._column.items():
            matrices[:, i, j] = correlations[:, column]
        factors = np.linalg.cholesky(matrices[:, self.order][:, :, self.order])
        found = np.empty_like(correlations)
        for row, earlier, columns in self._rows():
            directions = _free_directions(factors[:, earlier, :row], len(columns))
            parts = (directions * factors[:, row, :row, None]).sum(axis=1)
            left = np.cumsum(parts[:, ::-1] ** 2, axis=1)[:, ::-1] + factors[:, row, row, None] ** 2
            found[:, columns] = parts / np.sqrt(left)
        return found

    def _rows(self) -> Iterator[tuple[int, list[int], list[int]]]:
        """Each row, the earlier rows with the independent ones first, and its partials' columns."""
        for row, variable in enumerate(self.order):
            columns = [self._column.get((variable, other)) for other in self.order[:row]]
            earlier = sorted(range(row), key=[column is not None for column in columns].__getitem__)
            yield row, earlier, [column for column in columns if column is not None]


def _free_directions(rows: Array, count: int) -> Array:
    """``(n, r, count)``: the last vectors of the Gram–Schmidt basis of ``(n, r, r)`` rows."""
    size = rows.shape[1]
    if count in (0, size):
        return np.eye(size, count)[None]
    basis, triangle = np.linalg.qr(rows.transpose(0, 2, 1))
    signs = np.copysign(1, np.diagonal(triangle, axis1=1, axis2=2))
    return (basis * signs[:, None])[:, :, size - count :]


def _elimination_order(neighbours: list[set[int]]) -> list[int]:
    """An order in which each variable's later neighbours are linked, as far as the graph allows."""
    left, order = set(range(len(neighbours))), []

    def unlinked(variable: int) -> int:
        later = neighbours[variable] & left
        return sum(len(later - neighbours[other]) - 1 for other in later)

    while left:
        candidates = sorted(left)
        perfect = (variable for variable in candidates if not unlinked(variable))
        order.append(next(perfect, candidates[0]))
        left.remove(order[-1])
    return order
