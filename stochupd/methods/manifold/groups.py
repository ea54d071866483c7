"""The store's groups ``manifold`` and ``branches``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array
from stochupd.methods.manifold.exploring import Manifold, Part
from stochupd.methods.manifold.fit import MeasureOfFit

_SCALED = {"units": "prior standard deviations"}


def _coordinates(fit: MeasureOfFit, units: Mapping[str, str]) -> dict[str, Any]:
    names = list(fit.space.names)
    return {"parameter": names, "units": ("parameter", [units[name] for name in names])}


def manifold_dataset(manifold: Manifold, units: Mapping[str, str]) -> xr.Dataset:
    """The set A with its weights (Eq. 7). Points are counted from 0, and −1 stands for none."""
    fit, parts = manifold.fit, manifold.parts
    slots = 2 * max(part.branch.dimension for part in parts)
    firsts = np.cumsum([0, *(len(part.branch.points) for part in parts)])
    pieces = [
        _points(fit, part, number, firsts[number], weight, slots)
        for number, (part, weight) in enumerate(zip(parts, manifold.weights, strict=True))
    ]
    dataset = xr.concat(pieces, "point").assign_coords(
        point=np.arange(firsts[-1]), **_coordinates(fit, units)
    )
    if slots == 0:
        return dataset.drop_vars("neighbours")
    return dataset.assign_coords(slot=[f"{i // 2 + 1}{'-+'[i % 2]}" for i in range(slots)])


def _points(
    fit: MeasureOfFit, part: Part, number: int, first: int, weight: float, slots: int
) -> xr.Dataset:
    branch, cells = part.branch, part.cells
    count = len(branch.points)
    links = np.full((count, slots + 1), -1)
    links[:, 0], links[:, 1 : 1 + 2 * branch.dimension] = branch.parents, branch.neighbours()
    links[links >= 0] += first
    masses = np.bincount(cells.owners, np.exp(cells.log_weights - cells.log_mass), count)
    squares = np.array([point.squares if point.works else np.nan for point in branch.points])
    thickness = [point.log_thickness(fit) if point.works else np.nan for point in branch.points]
    return xr.Dataset(
        {
            "parameters": (("point", "parameter"), fit.space.parameters(branch.positions)),
            "weight": ("point", weight * masses),
            "branch": ("point", np.full(count, number)),
            "parent": ("point", links[:, 0]),
            "neighbours": (("point", "slot"), links[:, 1:]),
            "interior": ("point", np.array(branch.interior)),
            "fit": ("point", (squares - fit.floor) / fit.count),
            "log_prior": ("point", fit.space.log_prior(branch.positions)),
            "log_thickness": ("point", np.array(thickness)),
            "spacing": ("point", cells.spacing),
        }
    )


def branches_dataset(manifold: Manifold, units: Mapping[str, str]) -> xr.Dataset:
    """Each branch's optimum and A_N there. For isolated optima, that is Eq. 4's mixture."""
    fit, parts = manifold.fit, manifold.parts
    size = fit.space.size
    positions = np.array([part.optimum.point.position for part in parts])
    rates = np.array([fit.space.rates(position) for position in positions])
    scaling = rates[:, :, None] * rates[:, None, :]
    hessians = np.array([part.optimum.hessian for part in parts])
    eigenvalues, eigenvectors = np.linalg.eigh(hessians)
    steps = np.full((len(parts), size), np.nan)
    covariances = np.full_like(hessians, np.nan)
    for number, part in enumerate(parts):
        steps[number, : part.branch.dimension] = part.branch.steps
        if part.branch.dimension == 0:
            covariances[number] = np.linalg.inv(part.optimum.hessian)
    matrix = ("branch", "parameter", "other_parameter")
    return xr.Dataset(
        {
            "weight": ("branch", manifold.weights),
            "dimension": ("branch", [part.branch.dimension for part in parts]),
            "optimum": (("branch", "parameter"), fit.space.parameters(positions)),
            "hessian": (matrix, hessians / scaling),
            "covariance": (matrix, covariances * scaling),
            "eigenvalues": (("branch", "direction"), eigenvalues),
            "eigenvectors": (("branch", "parameter", "direction"), eigenvectors, _SCALED),
            "step": (("branch", "direction"), steps, _SCALED),
        },
        coords={
            "branch": np.arange(len(parts)),
            "direction": np.arange(1, size + 1),
            "other_parameter": list(fit.space.names),
            **_coordinates(fit, units),
        },
        attrs={"order": manifold.order},
    )


def weighted_samples(manifold: Manifold) -> tuple[Array, Array]:
    """Parameters ``(n, d)`` in and around all branches, and their weights, which sum to one."""
    cells = [part.cells for part in manifold.parts]
    log_weights = np.concatenate([one.log_weights for one in cells])
    weights = np.exp(log_weights - log_weights.max())
    positions = np.concatenate([one.positions for one in cells])
    return manifold.fit.space.parameters(positions), weights / weights.sum()
