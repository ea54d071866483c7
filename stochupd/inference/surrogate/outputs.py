"""A surrogate of many outputs: a fit to their coordinates in a small basis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from stochupd.core.arrays import Array, Indices, Mask, stream
from stochupd.inference.surrogate.radial import Form, RadialFit, best_fit, squared_distances
from stochupd.inference.surrogate.runs import Runs

#: The largest basis. With no more runs or outputs than this, nothing is lost.
_MOST_VECTORS = 160
_NUMBERS_AT_ONCE = 1 << 22
#: Runs this close, as a share of each parameter's range, are one run.
_TWIN_GAP = 1e-7


@dataclass(frozen=True, eq=False)
class Basis:
    """Outputs ``(output,)`` are ``origin`` plus their scores ``(k,)`` times ``vectors``."""

    origin: Array
    vectors: Array

    @classmethod
    def of(cls, values: Array, rows: Indices, near: Indices, sizes: Indices) -> tuple[Self, Array]:
        """The basis of ``values[rows]``, and their scores. No copy of all ``values`` is made.

        Each channel, of so many ``sizes`` values, is scaled by its spread over the runs ``near``.
        """
        origin, starts = values[near[0]].copy(), np.cumsum(sizes) - sizes
        squares = np.add.reduceat(np.square(values[near] - origin).mean(axis=0), starts) / sizes
        least = 1e-9 * np.maximum.reduceat(np.abs(origin), starts) + 1e-100
        scales = np.repeat(np.maximum(np.sqrt(squares), least), sizes)
        if len(origin) <= _MOST_VECTORS:
            return cls(origin, np.diag(scales)), (values[rows] - origin) / scales
        parts = np.array_split(rows, -(-len(rows) * len(origin) // _NUMBERS_AT_ONCE))
        rng, count = stream(0, "basis"), min(len(rows), _MOST_VECTORS)
        sketch = np.zeros((count, len(origin)))
        for part in parts:  # Each run counts alike, however close to the origin (Halko 2011).
            changes = (values[part] - origin) / scales
            lengths = np.linalg.norm(changes, axis=1) + 1e-100
            sketch += rng.standard_normal((count, len(part))) / lengths @ changes
        axes = np.linalg.qr(sketch.T)[0]
        scores = np.vstack([(values[part] - origin) / scales @ axes for part in parts])
        return cls(origin, axes.T * scales), scores

    def outputs(self, scores: Array, columns: slice = slice(None)) -> Array:
        return self.origin[columns] + scores @ self.vectors[:, columns]


@dataclass(frozen=True, eq=False)
class FailedRegion:
    """Where the nearest run failed, and one of the next two as well: one alone may be a mishap."""

    metric: Callable[[Array], Array]
    centres: Array
    failed: Mask

    def holds(self, inputs: Array) -> Mask:
        squares = squared_distances(self.metric(inputs), self.centres)
        third = np.partition(squares, 2, axis=1)[:, 2:3]
        votes = (squares[:, self.failed] <= third).sum(axis=1)
        return self.failed[squares.argmin(axis=1)] & (votes >= 2)


@dataclass(frozen=True, eq=False)
class OutputSurrogate:
    """Flattened outputs from parameters, NaN where the model is expected to fail."""

    basis: Basis
    fit: Callable[[Array], Array]
    failures: FailedRegion | None = None

    def scores(self, inputs: Array) -> Array:
        scores = self.fit(inputs)
        if self.failures is not None:
            scores[self.failures.holds(inputs)] = np.nan
        return scores

    def __call__(self, inputs: Array, columns: slice = slice(None)) -> Array:
        return self.basis.outputs(self.scores(inputs), columns)


def _without_twins(inputs: Array, ranges: Array) -> tuple[Indices, Indices]:
    """One row of each set of nearly equal ``inputs``, and each row's place among those.

    A twin would give a left-out run away, and make the fit's equations singular.
    """
    cells = np.round(inputs / (_TWIN_GAP * np.where(ranges > 0, ranges, 1.0)))
    cells, firsts, places = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    # Rounding may part two twins, but only into cells that touch.
    pairs = KDTree(cells).query_pairs(1, p=np.inf, output_type="ndarray")
    touching = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(cells),) * 2)
    sets = connected_components(touching, directed=False)[1]
    return firsts[np.unique(sets, return_index=True)[1]], sets[places.ravel()]


def fit_outputs(
    runs: Runs, sizes: Indices, whole: Array, focus: Array, near: Indices, start: Form
) -> tuple[OutputSurrogate, RadialFit, Array]:
    """The surrogate, its fit, and its errors ``(near, output)`` at runs that are left out.

    ``runs.values`` are ``(run, output)``, channel after channel with ``sizes`` values each.
    ``whole`` and ``focus`` are as ``Metric`` takes them; ``near`` are the runs that matter most.
    """
    worked = runs.worked
    firsts, twins = _without_twins(runs.inputs[worked], np.ptp(whole, axis=0))
    rows = np.flatnonzero(worked)[firsts]
    basis, scores = Basis.of(runs.values, rows, near, sizes)
    places = twins[np.cumsum(worked)[near] - 1]
    fit = best_fit(runs.inputs[rows], scores, whole, focus, places, start)
    failures = None if worked.all() else FailedRegion(fit.metric, fit.metric(runs.inputs), ~worked)
    errors = basis.outputs((scores + fit.left_out)[places]) - runs.values[near]
    return OutputSurrogate(basis, fit, failures), fit, errors
