"""Finding all of the manifold: search for optima, and trace a branch through each new one."""

from dataclasses import dataclass
from functools import partial
from math import gamma, pi

import numpy as np
from pydantic import Field
from scipy.special import softmax

from stochupd.core.arrays import Array, Arrays, stream
from stochupd.core.errors import InputError, RunError
from stochupd.core.limits import MAX_MANIFOLD_POINTS, MAX_MANIFOLD_SEARCHES
from stochupd.core.table import Table
from stochupd.methods.manifold.branch import Branch
from stochupd.methods.manifold.cells import Cells, integrate_cells
from stochupd.methods.manifold.fit import MeasureOfFit
from stochupd.methods.manifold.identifiability import Optimum, examine
from stochupd.methods.manifold.point import Point
from stochupd.methods.manifold.search import Search
from stochupd.methods.manifold.tracing import BranchTracer, TooManyPoints
from stochupd.methods.manifold.wording import open_combinations
from stochupd.runtime.context import Context

_ROUNDS = 12
#: The search ends after this many rounds without a better fit or a new branch; or after one, if
#: less than the share ``_UNSEEN`` of the good starts is expected to lead somewhere new.
_QUIET_ROUNDS, _UNSEEN = 2, 0.01
#: An optimum this much below the threshold, in log density, may still be thick enough to matter.
_ALLOWANCE = 3.0
#: The automatic step for each dimension of the manifold, in prior deviations.
_STEP_PER_DIMENSION = 0.12
#: A step is short enough if ``Branch.roughness`` is below these.
_SMOOTH = np.array([0.3, 0.1])
_REFINEMENTS = 8
#: A branch gains a dimension if this share of it is twice as thick as R allows.
_TOO_THICK = 0.1
_UNIFORM_WIDTH = 12**0.5


class ManifoldTable(Table):
    """Lengths are in prior standard deviations, so no key here depends on the parameters' units."""

    order: float | None = Field(None, ge=0)
    """R: a direction is open if the data leave it a deviation of more than 1/√R. Left out, it is
    a thousandth of the Hessian's largest eigenvalue, but between 100 and 2000. Below 1, it is 1."""
    threshold: float = Field(1e-3, gt=0, lt=1)
    """ε: the manifold ends where the density has fallen to this share of its peak."""
    step: float | None = Field(None, gt=0, le=2)
    """Δr, the distance between neighbouring points. Left out, it is chosen for each direction,
    and shortened until the manifold is resolved."""
    searches: int = Field(16, ge=4, le=MAX_MANIFOLD_SEARCHES)
    """Local searches from the prior in the first round of the global search; half as many in each
    later round."""
    max_points: int = Field(20_000, ge=1, le=MAX_MANIFOLD_POINTS)
    """The run stops with advice if the manifold needs more points than this."""


@dataclass(frozen=True, eq=False)
class Part:
    """A branch, with the optimum that it grew from and the posterior around it."""

    optimum: Optimum
    branch: Branch
    cells: Cells
    #: Whether the step was short enough for the branch's shape.
    resolved: bool


@dataclass(frozen=True, eq=False)
class Manifold:
    fit: MeasureOfFit
    order: float
    #: The most probable first.
    parts: list[Part]
    perfect: bool
    #: Whether the search ended because it found nothing new.
    exhausted: bool

    @property
    def weights(self) -> Array:
        return softmax([part.cells.log_mass for part in self.parts])


def explore(context: Context, fit: MeasureOfFit, settings: ManifoldTable) -> Manifold:
    search = Search(context, fit, settings.searches)
    margin = _ALLOWANCE - np.log(settings.threshold)
    atlas: _Atlas | None = None
    parts: list[Part] = []
    quiet, exhausted = 0, False
    search.extend([])
    while not exhausted and search.rounds < _ROUNDS:
        fit, before, branches = search.fit, search.best_misfit, len(parts)
        search.extend([part.optimum.point for part in parts])
        if search.fit is not fit or search.best_misfit < before - margin:
            # What was traced is now improbable, and the new fit may not be the best either.
            atlas, parts, quiet = None, [], 0
            if search.rounds < _ROUNDS:
                continue
        atlas = atlas or _Atlas(context, search.fit, settings, f"round {search.rounds}")
        optima = search.good_optima(margin)
        for position in optima:
            atlas.include(position)
        parts = atlas.probable_parts()
        quiet = quiet + 1 if len(parts) == branches else 0
        # Boender and Rinnooy Kan's estimate of the share of starts that would find a new branch.
        certain = len(parts) * (len(parts) + 1) < _UNSEEN * len(optima) * (len(optima) - 1)
        exhausted = len(optima) > 1 and quiet >= (1 if certain else _QUIET_ROUNDS)
    if atlas is None or atlas.order is None or not parts:
        raise RunError(
            "the model fails right beside its best fit, so that it has no derivatives there. "
            'Mend the model, or use method = "parameters", which needs none.'
        )
    return Manifold(search.fit, atlas.order, parts, search.perfect, exhausted)


class _Atlas:
    """The branches that are known at one level of fit."""

    def __init__(
        self, context: Context, fit: MeasureOfFit, settings: ManifoldTable, name: str
    ) -> None:
        self.fit = fit
        self.order = None if settings.order is None else max(settings.order, 1.0)
        self.parts: list[Part] = []
        self._context, self._settings, self._name = context, settings, name
        self._tracer = BranchTracer(context, fit, settings.threshold)
        self._examine = partial(examine, fit)
        self._examined: set[bytes] = set()

    def probable_parts(self) -> list[Part]:
        if not self.parts:
            return []
        weights = softmax([part.cells.log_mass for part in self.parts])
        kept = np.sum(weights >= self._settings.threshold * weights.max())
        return [self.parts[index] for index in np.argsort(-weights, kind="stable")[:kept]]

    def include(self, position: Array) -> None:
        """Trace the branch through the optimum at ``position``, unless it is known."""
        if position.tobytes() in self._examined or self._covers(position):
            return
        self._examined.add(position.tobytes())
        name = f"{self._name}, optimum {len(self._examined)}"

        def examined() -> Arrays:
            return self._context.map(self._examine, [position], "examine")[0]

        arrays = self._context.step(name, examined)
        optimum = Optimum(Point.from_arrays(arrays), arrays["hessian"])
        if not optimum.point.works or self._covers(optimum.point.position):
            return
        self.order = self.order or optimum.default_order()
        branch, resolved = self._resolve(name, optimum, self.order)
        cells = integrate_cells(self.fit, branch, stream(self._context.seed, "cells", name))
        if self.fit.space.prior.constraints and not len(cells.positions):
            raise RunError(
                "one of the best fits lies on a constraint, and would be far better beyond it. "
                'Check the constraints and the data, or use method = "parameters".'
            )
        # Where two curves cross, the manifold is wider, and the wider branch takes in the curve.
        self.parts = [
            part
            for part in self.parts
            if part.branch.dimension >= branch.dimension
            or not branch.covers(self.fit, part.optimum.point.position)
        ]
        self.parts.append(Part(optimum, branch, cells, resolved))

    def _covers(self, position: Array) -> bool:
        return any(part.branch.covers(self.fit, position) for part in self.parts)

    def _resolve(self, name: str, optimum: Optimum, order: float) -> tuple[Branch, bool]:
        """Trace a branch, again and again if it proves thicker or more curved than it began."""
        fit, automatic = self.fit, self._settings.step is None
        first = optimum.first_point(fit, optimum.dimension(fit, order))
        steps = self._first_steps(name, first)
        for _ in range(_REFINEMENTS):
            branch = self._trace(name, first, steps)
            excess = np.max(branch.roughness(fit) / _SMOOTH, axis=1)
            resolved = bool(np.all(excess <= 1))
            shortening = np.where(excess > 1, np.clip(1.2 * excess, 1.5, 4.0), 1.0)
            if automatic and not resolved and len(branch.points) * shortening.prod() < self._room():
                steps = steps / shortening
            elif _too_thick(fit, branch, order):
                first = first.with_dimension(first.dimension + 1)
                steps = self._first_steps(name, first)
            else:
                break
        return branch, resolved

    def _room(self) -> int:
        return self._settings.max_points - sum(len(part.branch.points) for part in self.parts)

    def _trace(self, name: str, first: Point, steps: Array) -> Branch:
        others = [part.branch for part in self.parts if part.branch.dimension >= first.dimension]
        # Named by its grid: a run that is resumed with more room may choose other grids.
        name = f"{name}, {first.dimension}-D cells of {np.prod(steps):.6g}"
        try:
            return self._tracer.trace(name, first, steps, others, self._room())
        except TooManyPoints:
            raise self._refusal(first, "more points") from None

    def _first_steps(self, name: str, first: Point) -> Array:
        """Δr along each tangent. Refuses steps that would clearly need too many points."""
        dimension, given = first.dimension, self._settings.step
        stiffness = np.maximum(first.eigenvalues(self.fit)[:dimension], 1e-12)
        automatic = np.minimum(_STEP_PER_DIMENSION * dimension, stiffness**-0.5)
        steps = automatic if given is None else np.full(dimension, given)
        # The size of a flat manifold: a ball along the directions in which the fit worsens.
        widths = 2 * np.sqrt(-2 * np.log(self._settings.threshold) / stiffness)
        curved = int(np.sum(widths < _UNIFORM_WIDTH))
        size = np.prod(np.minimum(widths, _UNIFORM_WIDTH))
        size *= (pi / 4) ** (curved / 2) / gamma(curved / 2 + 1)
        room = self._room()
        if size / np.prod(steps) > room >= size / np.prod(automatic):
            # The manifold may be far smaller than a flat one, so it is measured before refusing.
            pilot = self._trace(name, first, automatic)
            size = sum(pilot.interior) * np.prod(automatic)
        if (needed := size / np.prod(steps)) > room:
            raise self._refusal(first, f"about {needed:.2g} points, more")
        return steps

    def _refusal(self, first: Point, amount: str) -> InputError:
        self._context.note(*open_combinations(self.fit, first))
        settings = self._settings
        return InputError(
            f"the manifold has {first.dimension} dimension(s) and needs {amount} than the "
            f"{settings.max_points:,} that manifold.max_points allows. Raise that, give a larger "
            f"manifold.step (now {settings.step or 'automatic'}) or manifold.threshold (now "
            f"{settings.threshold:g}), or fix some parameters as constants. With many open "
            'directions, method = "parameters" is cheaper.'
        )


def _too_thick(fit: MeasureOfFit, branch: Branch, order: float) -> bool:
    """Whether a direction that was closed at the optimum opens along the branch."""
    if branch.dimension in (0, fit.space.size):
        return False
    softest = np.array([point.eigenvalues(fit)[branch.dimension] for point in branch.points])
    return bool(branch.shares(fit)[softest < order / 4].sum() > _TOO_THICK)
