"""A point of the manifold, with the shape of the fit around it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stochupd.core.arrays import Array, Stored
from stochupd.inference.least_squares.levenberg_marquardt import triangular_root
from stochupd.methods.manifold.fit import MeasureOfFit


@dataclass(frozen=True, eq=False)
class Point(Stored):
    """At ``position`` + δ the sum of squares is ``squares`` + 2 ``slope``·δ + |``root`` δ|².

    The Hessian of g is ``root``ᵀ ``root`` / σ². Its root is kept, since the eigenvalues of a thin
    manifold span more digits than a float has. Where the model fails, ``squares`` is infinite.
    """

    stored_as = ("position", "squares", "slope", "root", "tangents")

    position: Array
    squares: float
    slope: Array
    root: Array
    #: Orthonormal columns ``(d, k)``: the paper's Ψ¹ to Ψᵏ.
    tangents: Array

    @classmethod
    def at(cls, fit: MeasureOfFit, position: Array, residual: Array) -> Self:
        """The Gauss–Newton shape at ``position``, as yet without tangents."""
        if np.isfinite(fit.squares(residual)):
            jacobian = fit.jacobian(position, residual)
            if np.isfinite(jacobian).all():
                return cls.with_jacobian(fit, position, residual, jacobian)
        return cls.failed(position)

    @classmethod
    def with_jacobian(
        cls, fit: MeasureOfFit, position: Array, residual: Array, jacobian: Array
    ) -> Self:
        squares, root = float(fit.squares(residual)), triangular_root(jacobian)
        return cls(position, squares, residual @ jacobian, root, np.empty((len(position), 0)))

    @classmethod
    def failed(cls, position: Array) -> Self:
        size = len(position)
        return cls(position, np.inf, np.zeros(size), np.zeros((size, size)), np.empty((size, 0)))

    @property
    def works(self) -> bool:
        return bool(np.isfinite(self.squares))

    @property
    def dimension(self) -> int:
        return self.tangents.shape[1]

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        _, singular, axes = np.linalg.svd(self.root)
        return singular[::-1], axes[::-1].T

    @property
    def axes(self) -> Array:
        """The Hessian's eigenvectors as columns, the softest first."""
        return self._principal[1]

    @property
    def normals(self) -> Array:
        return self.axes[:, self.dimension :]

    def eigenvalues(self, fit: MeasureOfFit) -> Array:
        """Those of the Hessian of g, ascending."""
        return np.square(self._principal[0]) / fit.variance(self.squares)

    def log_thickness(self, fit: MeasureOfFit) -> float:
        """ln |B|^(−1/2) (Eq. 9). No direction is thicker than the prior is wide."""
        return -0.5 * float(np.log1p(self.eigenvalues(fit)[self.dimension :]).sum())

    def squares_near(self, offsets: Array) -> Array:
        """The sums of squares at ``position`` + ``offsets`` ``(..., d)``."""
        return self.squares + 2 * offsets @ self.slope + np.square(offsets @ self.root.T).sum(-1)

    def with_dimension(self, dimension: int) -> Self:
        return replace(self, tangents=self.axes[:, :dimension])

    def oriented_like(self, tangents: Array) -> Self:
        """This point with the basis of its tangent space that lies closest to ``tangents``.

        The paper matches signs eigenvector by eigenvector, which swaps the directions of the grid
        where two eigenvalues cross and leaves them arbitrary where both are zero.
        """
        if not self.works:
            return replace(self, tangents=tangents)
        space = self.axes[:, : tangents.shape[1]]
        left, _, right = np.linalg.svd(space.T @ tangents)
        return replace(self, tangents=space @ left @ right)
